"""What the estimator returns."""

from dataclasses import dataclass, field

from pfl_sim.model.geometry import Floats, Indices


@dataclass
class Diagnostics:
    """Counts of the work done on one frame."""

    steps: int = 0  # the most in a flow
    flows: int = 0
    diverged: int = 0
    samples: int = 0  # random points drawn; every flow of a sensor weights the same ones
    bp_iterations: int = 0  # the most that any sensor took
    passes: int = 0  # over the sensors
    ess_total: float = 0.0
    updates: int = 0  # importance-sampling updates that had any weight
    cut_short: bool = False  # whether a search had more to try than its bound on time allows
    crowded: bool = False  # whether the measurements are so dense that many sources may be ghosts, or missing

    @property
    def ess(self) -> float:
        """The mean effective sample size of an update."""
        return self.ess_total / self.updates if self.updates else 0.0


@dataclass(frozen=True, eq=False)
class Estimate:
    """The declared sources of one frame."""

    positions: Floats  # (sources, 3)
    covariances: Floats  # (sources, 3, 3)
    existence: Floats  # (sources,)
    diagnostics: Diagnostics = field(default_factory=Diagnostics)
    # The rest is from PFL-R alone.
    picks: Indices | None = None  # (sources, sensors): places among all the sorted delays, or -1
    rivals: Floats | None = None  # (sources, 3): a distant position that fits nearly as well, or NaN
    log_evidence: float = 0.0  # for these sources, against everything being clutter
    log_evidences: Floats | None = None  # (sources,): each one's part of it

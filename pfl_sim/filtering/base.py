"""What a filter is, and the loop that takes one through time."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from pfl_sim.filtering.model import Parts, at_step
from pfl_sim.filtering.observation import Observation
from pfl_sim.inference.methods import ScheduleSettings
from pfl_sim.model.geometry import Floats

_KEPT_BYTES = 30 * 2**20  # just under the most that glibc will keep
AUTO_SCHEDULE = ScheduleSettings(steps="auto", evaluate_at="end")


class Estimate(NamedTuple):
    """What a filter believes after one step, and how the step went."""

    mean: Floats
    covariance: Floats
    log_evidence: float = np.nan  # log p(z_k | z_1, ..., z_(k-1)), where the filter has it
    ess: float = np.nan  # the effective sample size before any resampling, where there are weights
    diverged: int = 0  # flows that ended in no proposal, and so got no weight
    inflation: float = 1.0  # the largest factor that the filter has put on the process noise


class Filter(Protocol):
    """A filter holds settings only. Its steps are pure: they change nothing but the generator."""

    def largest_array(self, model: Parts) -> int:
        """How many numbers it holds."""

    def start(self, model: Parts, rng: np.random.Generator) -> Any:
        """The state that stands for the prior."""

    def step(self, state: Any, observation: Observation, rng: np.random.Generator) -> tuple[Any, Estimate]:
        """Predict, and update with one measurement."""


class Lost(ArithmeticError):
    """The filter has no belief left to go on with."""


def _keep_freed_memory() -> None:
    """Have glibc reuse each step's arrays, where it would return their pages to the system and fault them in again.

    It keeps freed blocks up to the size of the largest so far. This one is never touched, and so costs no memory.
    """
    np.empty(_KEPT_BYTES, np.uint8)


def estimates(method: Filter, model: Parts, measurements: Floats, rng: np.random.Generator) -> Iterator[Estimate]:
    """The estimate after each measurement.

    Raises:
        Lost: at the first step that leaves no finite estimate.
    """
    _keep_freed_memory()
    state = method.start(model, rng)
    for step, value in enumerate(measurements, 1):
        # Overflow is how a filter diverges. That shows in its result, which is checked.
        with at_step(step), np.errstate(all="ignore"):
            state, estimate = method.step(state, Observation(model, step, value), rng)
            if not (np.isfinite(estimate.mean).all() and np.isfinite(estimate.covariance).all()):
                raise Lost("the estimate is not finite")
        yield estimate

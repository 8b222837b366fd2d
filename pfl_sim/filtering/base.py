"""What a filter is."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from pfl_sim.filtering.model import Parts
from pfl_sim.filtering.observation import Observation
from pfl_sim.flow.moments import Moments
from pfl_sim.inference.methods import ScheduleSettings
from pfl_sim.model.geometry import Floats

AUTO_SCHEDULE = ScheduleSettings(steps="auto", evaluate_at="end")


class Estimate(NamedTuple):
    """What a filter believes after one step, and how the step went."""

    mean: Floats
    covariance: Floats
    log_evidence: float = np.nan  # log p(z_k | z_1, ..., z_(k-1)), where the filter has it
    ess: float = np.nan  # the effective sample size before any resampling, where there are weights
    diverged: int = 0  # flows that ended in no proposal, and so got no weight
    inflation: float = 1.0  # the largest factor that has been put on the process noise
    # The rest is for the test of the innovations, `adapt` and smoothing, from a filter that has it at hand.
    heaviest: Moments | None = None  # its heaviest kernel, since a mean may lie between the modes
    plausible: Floats | None = None  # a state that it holds likely, for the same reason
    predicted: Moments | None = None  # before the measurement
    misfit: float | None = None  # the normalized innovation squared; infinite if its weights have collapsed
    draws: Callable[[int, np.random.Generator], Floats] | None = None  # so many points of the belief, for smoothing
    assumed: Parts | None = None  # the model with the noise that `adapt` put in force

    def for_keeping(self) -> "Estimate":
        """Without what would keep a step's points in memory."""
        return self if self.draws is None and self.assumed is None else Estimate(*self[:6])


def no_estimate(model: Parts) -> Estimate:
    """That of a filter which has broken down."""
    return Estimate(np.full(model.f.size, np.nan), np.full((model.f.size,) * 2, np.nan))


@dataclass(frozen=True)
class Filter(ABC):
    """A filter holds settings only, as its fields. Its steps are pure: they change nothing but the generator."""

    adapt: bool = False  # see `inflation.py`
    sigma_points: ClassVar[bool] = False  # whether it predicts by those, so that it is smoothed by them too

    @abstractmethod
    def largest_array(self, model: Parts) -> int:
        """How many numbers it holds."""

    @abstractmethod
    def start(self, model: Parts, rng: np.random.Generator) -> Any:
        """The state that stands for the prior."""

    @abstractmethod
    def step(self, state: Any, observation: Observation, rng: np.random.Generator) -> tuple[Any, Estimate]:
        """Predict, and update with one measurement."""


class Lost(ArithmeticError):
    """The filter has no belief left to go on with."""

"""The `scenario` section of an arrivals config. docs/config.md explains the keys."""

import math
from typing import Annotated, Any

import numpy as np
from pydantic import Field, model_validator

from pfl_sim import limits
from pfl_sim.model.geometry import Floats
from pfl_sim.model.settings import Point
from pfl_sim.problems.tdoa.scenario import Placement
from pfl_sim.validation import invalid

Seconds = Annotated[float, Field(ge=1e-18, le=1e9)]
SHORTEST_ECHO, LONGEST_ECHO = 1 / 256, 16.0  # in crossings of the array: the ends of the model's ECHO_SCALES


class ArrivalScenario(Placement):
    """`noise_std` is that of one arrival, and `p_d` and `clutter_mean` are for one receiver."""

    window: Annotated[float, Field(ge=0, le=1e9)] | None = None
    wrong_share: float = Field(default=0.0, ge=0, le=0.9)
    wrong_width: Seconds | None = None
    echoes: float = Field(default=0.0, ge=0, le=limits.MEASUREMENTS_PER_SENSOR)
    echo_lag: Seconds | None = None
    hearing_range: Annotated[float, Field(gt=0, le=limits.COORDINATE)] | None = None
    hearing_falloff: float = Field(default=4.0, gt=0, le=20)
    # No estimator is told of these.
    speed_error: float = Field(default=0.0, ge=-0.5, le=0.5)
    wind: Point = (0.0, 0.0, 0.0)
    drift: float = Field(default=0.0, ge=0, le=0.01)
    elapsed: float = Field(default=0.0, ge=0, le=1e9)

    @model_validator(mode="before")
    @classmethod
    def _has_no_pairs(cls, given: Any) -> Any:
        if not isinstance(given, dict) or "sensors" not in given:
            return given
        if str(given["sensors"]).lower() != "all":
            raise invalid("arrival times have no pairs, since each receiver is a sensor; leave this out", "sensors")
        return {key: value for key, value in given.items() if key != "sensors"}

    @model_validator(mode="after")
    def _can_be_solved(self) -> "ArrivalScenario":
        places, unknowns = len(set(self.receivers.values())), self.region.build().dimension + 1
        if places < unknowns or self.crossing * self.speed < limits.SHORTEST_BASELINE:
            needed = f"a position in this region and an emission time need {unknowns}"
            raise invalid(f"they are in {places} different places, and {needed}", "receivers")
        if self.window and self.window > limits.RANGE_TO_NOISE * self.noise_std:
            raise invalid(f"should be at most {limits.RANGE_TO_NOISE:g} times noise_std", "window")
        if math.hypot(*self.wind) > self.true_speed / 2:
            raise invalid(f"should be at most half the speed, or {self.true_speed / 2:g} m/s", "wind")
        if self.drift * self.elapsed > LONGEST_ECHO * self.crossing:
            raise invalid(f"with this drift it puts clocks more than {LONGEST_ECHO:g} crossings off", "elapsed")
        shortest, longest = SHORTEST_ECHO * self.crossing, LONGEST_ECHO * self.crossing
        if self.echo_lag and not shortest <= self.echo_lag <= longest:
            bounds = f"{1.01 * shortest:.3g} to {0.99 * longest:.3g} s"
            raise invalid(f"should be from {bounds} with this array and speed, got {self.echo_lag:g}", "echo_lag")
        return self

    @property
    def crossing(self) -> float:
        """The seconds that sound takes between the two farthest receivers."""
        points = np.array(list(self.receivers.values()))
        return math.sqrt(((points[:, None] - points) ** 2).sum(axis=-1).max()) / self.speed

    @property
    def true_speed(self) -> float:
        return self.speed * (1 + self.speed_error)

    @property
    def clock_gains(self) -> Floats:
        """The seconds that each receiver's clock gains in a second."""
        return np.linspace(-self.drift, self.drift, len(self.receivers))

    @property
    def emission_window(self) -> float:
        return self.crossing if self.window is None else self.window

    @property
    def most_arrivals(self) -> float:
        """The mean number at a receiver that hears every source."""
        return self.source_count * (1 + self.echoes) + self.clutter_mean

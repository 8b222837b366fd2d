"""The validated numbers of a setup and of its scoring, shared by scenarios and by `locate`."""

from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from pfl_sim import limits
from pfl_sim.model.geometry import Floats, Indices, Region, Setup
from pfl_sim.model.propagation import Propagation
from pfl_sim.validation import Coordinate, Settings, invalid

_THINNEST = 1e-9  # m


def _exactly(count: int, what: str) -> BeforeValidator:
    def check(given: Any) -> Any:
        if not isinstance(given, list | tuple) or len(given) != count:
            raise invalid(f"should be {what}")
        return given

    return BeforeValidator(check)


def _ordered(bounds: tuple[float, float]) -> tuple[float, float]:
    if bounds[0] > bounds[1]:
        raise invalid(f"the lower bound {bounds[0]:g} is above the upper bound {bounds[1]:g}")
    if 0 < bounds[1] - bounds[0] < _THINNEST:
        raise invalid("the bounds are less than a nanometre apart; make them equal to fix this coordinate")
    return bounds


Point = Annotated[tuple[Coordinate, Coordinate, Coordinate], _exactly(3, "three numbers, [x, y, z]")]
Pair = Annotated[tuple[str, str], _exactly(2, "two receivers' names, [a, b]")]
Bounds = Annotated[tuple[Coordinate, Coordinate], _exactly(2, "two numbers, [lower, upper]"), AfterValidator(_ordered)]


Speed = Annotated[float, Field(ge=1e-3, le=1e10)]
NoiseStd = Annotated[float, Field(ge=1e-18, le=1e6)]
DetectionProbability = Annotated[float, Field(ge=1e-6, le=1)]
ClutterMean = Annotated[float, Field(ge=0, le=limits.MEASUREMENTS_PER_SENSOR)]


class RegionSettings(Settings):
    x: Bounds = (-1000.0, 1000.0)
    y: Bounds = (-1000.0, 1000.0)
    z: Bounds = (-1000.0, 1000.0)

    @model_validator(mode="after")
    def _not_a_point(self) -> "RegionSettings":
        if not self.build().dimension:
            raise invalid("all three coordinates are fixed, which leaves nothing to estimate")
        return self

    def build(self) -> Region:
        lower, upper = zip(self.x, self.y, self.z, strict=True)
        return Region(np.array(lower), np.array(upper))


class Conditions(Settings):
    """Everything of a setup but the array. The defaults are the paper's."""

    region: RegionSettings = RegionSettings()
    speed: Speed = 1500.0
    noise_std: NoiseStd = 0.5e-3
    p_d: DetectionProbability = 0.95
    clutter_mean: ClutterMean = 1.0

    def setup_with(self, receivers: Floats, pairs: Indices) -> Setup:
        region = self.region.build()
        return Setup(receivers, pairs, region, Propagation(self.speed), self.noise_std, self.p_d, self.clutter_mean)


class OspaSettings(Settings):
    cutoff: float = Field(default=30.0, gt=0, le=limits.COORDINATE)
    order: float = Field(default=1.0, ge=1, le=100)


def noise_fault(setup: Setup) -> str | None:
    """Why the noise cannot be computed with, if so."""
    if setup.reach <= limits.RANGE_TO_NOISE * setup.range_std:
        return None
    return (
        f"is {setup.range_std:g} m of range, too fine for ranges of {setup.reach:g} m; "
        f"the limit of their ratio is {limits.RANGE_TO_NOISE:g}"
    )

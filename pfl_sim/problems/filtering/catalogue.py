"""What a config and a report know of each benchmark. The models themselves are in `benchmarks`."""

import math
from typing import Annotated, NamedTuple

from pydantic import AfterValidator, Field

from pfl_sim.experiment.problem import Measure
from pfl_sim.validation import Count, Settings, invalid

MOST_STEPS = 100_000
OWN_STEPS = 50  # of a user's model, unless the config says
OWN_MEASURE = Measure("error", "RMSE")


def _square(dimension: int) -> int:
    if math.isqrt(dimension) ** 2 != dimension:
        raise invalid(f"should be a square, such as 64 or 144, since the sensors form a grid; got {dimension}")
    return dimension


_Dimension = Annotated[Count, Field(ge=1, le=2500), AfterValidator(_square)]
_Noise = Annotated[float, Field(ge=1e-6, le=1e6)]


class _Acoustic(Settings):
    noise: _Noise = 0.1


class _SensorGrid(Settings):
    noise: _Noise = 1.0
    dimension: _Dimension = 64


class _Counts(Settings):
    dimension: _Dimension = 144


class _Bearings(Settings):
    noise: float = Field(default=0.05, ge=1e-6, le=30)  # degrees


class _Lorenz63(Settings):
    noise: _Noise = math.sqrt(2)


class _Lorenz96(Settings):
    noise: _Noise = math.sqrt(0.5)


class Benchmark(NamedTuple):
    parameters: type[Settings]
    steps: int
    measure: Measure
    lost_rule: str = ""
    most_steps: int = MOST_STEPS


BENCHMARKS = {
    # Longer paths almost never stay within the area.
    "acoustic": Benchmark(_Acoustic, 40, Measure("error", "OMAT", "m"), most_steps=150),
    "sensor-grid": Benchmark(_SensorGrid, 10, Measure("error", "MSE", "", "limit_error", "Kalman filter")),
    "counts": Benchmark(_Counts, 10, Measure("error", "MSE"), "its MSE is above the root of the dimension"),
    "bearings": Benchmark(_Bearings, 15, Measure("error", "RMSE", "m"), "its RMSE is above 100 m"),
    "lorenz63": Benchmark(_Lorenz63, 1000, Measure("error", "RMSE")),
    "lorenz96": Benchmark(_Lorenz96, 500, Measure("error", "RMSE")),
}

"""What a case of moving sources is given, and what a run of it records. docs/tracking.md explains the fields."""

from dataclasses import replace
from typing import Annotated, Any

from pydantic import Field, NonNegativeFloat, NonNegativeInt, field_validator, model_validator

from pfl_sim import limits
from pfl_sim.experiment.problem import Measure, Record
from pfl_sim.inference.methods import Kind, Method
from pfl_sim.model.settings import OspaSettings
from pfl_sim.problems.tdoa.case import TdoaCase
from pfl_sim.problems.tdoa.scenario import Scenario
from pfl_sim.validation import Count, invalid

_MOST_FRAMES = 100_000
_MOST_DELAYS = 20_000_000  # in a run, which is held in memory
_ROUNDING = 1 + 1e-9


class MovingScenario(Scenario):
    sources: int = 5
    crossings: Count = Field(default=1, ge=0)
    frames: Count = Field(default=120, ge=1, le=_MOST_FRAMES)
    frame_period: float = Field(default=1.0, ge=1e-9, le=1e9)
    speed_std: float = Field(default=2.0, ge=1e-9, le=limits.COORDINATE)
    acceleration_std: float = Field(default=0.2, ge=0, le=limits.COORDINATE)

    @field_validator("sources", mode="before")
    @classmethod
    def _a_count(cls, given: Any) -> Any:
        if isinstance(given, list | tuple):
            raise invalid("should be a count; moving sources are drawn anew for each run")
        return given

    @model_validator(mode="after")
    def _within_limit(self) -> "MovingScenario":
        delays = self.frames * len(self.pairs) * (1 + self.sources + self.clutter_mean)
        if delays > _MOST_DELAYS:
            raise invalid(f"a run would have some {delays:.2g} delays; the limit is {_MOST_DELAYS:g}", "frames")
        return self


class TrackingMethod(Method):
    """A method of the TDOA problem, and how the tracker around it runs."""

    causal: bool = False
    fit_motion: bool = False

    @classmethod
    def kinds(cls) -> dict[str, Kind]:
        more = {"causal": False, "fit_motion": False}
        return {name: replace(kind, defaults=kind.defaults | more) for name, kind in super().kinds().items()}


class TrackOspaSettings(OspaSettings):
    cutoff: float = Field(default=5.0, gt=0, le=limits.COORDINATE)
    order: float = Field(default=1.0, ge=1, le=20)


class MovingCase(TdoaCase):
    scenario: MovingScenario = MovingScenario()
    method: TrackingMethod
    ospa: TrackOspaSettings = TrackOspaSettings()

    @property
    def measure(self) -> Measure:
        return Measure("ospa", "OSPA", "m", "limit_ospa", "known-association smoother")


Series = list[NonNegativeFloat]
ROW_SIZE = 5  # label, frame, x, y, z
Row = Annotated[list[float], Field(min_length=ROW_SIZE, max_length=ROW_SIZE)]


class MovingRecord(Record):
    ospa: NonNegativeFloat
    seconds: NonNegativeFloat
    limit_ospa: NonNegativeFloat
    filter_ospa: NonNegativeFloat
    gospa: NonNegativeFloat
    gospa_position: NonNegativeFloat
    gospa_missed: NonNegativeFloat
    gospa_false: NonNegativeFloat
    gospa_switches: NonNegativeFloat
    limit_gospa: NonNegativeFloat
    filter_gospa: NonNegativeFloat
    n_true: NonNegativeInt
    n_tracks: NonNegativeInt
    followed: NonNegativeInt
    false_tracks: NonNegativeInt
    intervals: NonNegativeInt
    covered: NonNegativeInt
    acceleration_std: NonNegativeFloat
    times: list[float]
    series: dict[str, Series]
    truth: list[Row]
    tracks: list[Row]

    def fits(self, case: MovingCase) -> bool:
        return (
            max(self.ospa, self.limit_ospa, self.filter_ospa) <= case.ospa.cutoff * _ROUNDING
            and self.followed <= self.n_true == case.scenario.sources
            and self.followed + self.false_tracks <= self.n_tracks
            and self.covered <= self.intervals
            and set(self.series) == set(SERIES)
            and all(len(values) == len(self.times) for values in self.series.values())
        )


GOSPA_PARTS = ("gospa_position", "gospa_missed", "gospa_false", "gospa_switches")
SERIES = ("ospa", "limit_ospa", "filter_ospa", "gospa", *GOSPA_PARTS, "limit_gospa", "filter_gospa")

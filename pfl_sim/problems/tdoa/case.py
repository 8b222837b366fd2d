"""What a case of the TDOA problem is given, and what a run of it records. docs/commands.md explains the fields."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, NonNegativeFloat, NonNegativeInt

from pfl_sim.errors import InputError
from pfl_sim.experiment.problem import Case, Measure, Record
from pfl_sim.inference.methods import Method
from pfl_sim.model.settings import OspaSettings
from pfl_sim.problems.tdoa.receiver_files import read_receiver_files
from pfl_sim.problems.tdoa.scenario import Scenario
from pfl_sim.validation import invalid

_ROUNDING = 1 + 1e-9
Position = Annotated[list[float], Field(min_length=3, max_length=3)]


class TdoaCase(Case):
    scenario: Scenario = Scenario()
    method: Method
    ospa: OspaSettings = OspaSettings()

    @property
    def measure(self) -> Measure:
        return Measure("ospa", "OSPA", "m", "limit_ospa", "known-association limit")

    def check(self) -> None:
        try:
            self.method.check_load(self.scenario.source_count + self.scenario.clutter_mean)
        except InputError as error:
            raise invalid(f"sources and clutter_mean give {error}", "scenario") from None

    @staticmethod
    def read_files(data: dict[str, Any], folder: Path) -> None:
        read_receiver_files(data, folder)

    def identity(self) -> dict[str, Any]:
        identity = super().identity()
        identity["scenario"]["sensors"] = [list(pair) for pair in self.scenario.pairs]
        return identity


class TdoaRecord(Record):
    ospa: NonNegativeFloat
    n_true: NonNegativeInt
    n_estimated: NonNegativeInt
    seconds: NonNegativeFloat
    ospa_position: NonNegativeFloat
    ospa_cardinality: NonNegativeFloat
    missed: NonNegativeInt
    false: NonNegativeInt
    limit_ospa: NonNegativeFloat
    crb_rms: NonNegativeFloat
    intervals: NonNegativeInt
    covered: NonNegativeInt
    steps: NonNegativeInt
    flows: NonNegativeInt
    diverged: NonNegativeInt
    samples_drawn: NonNegativeInt
    ess: NonNegativeFloat
    bp_iterations: NonNegativeInt
    passes: NonNegativeInt
    crowded: bool = False
    truth: list[Position]
    estimates: list[Position]
    existence: list[Annotated[float, Field(ge=0, le=_ROUNDING)]]
    covariances: list[Annotated[list[float], Field(min_length=6, max_length=6)]]

    def fits(self, case: TdoaCase) -> bool:
        distances = (self.ospa, self.ospa_position, self.ospa_cardinality, self.limit_ospa, self.crb_rms)
        return (
            max(distances) <= case.ospa.cutoff * _ROUNDING
            and abs(self.ospa_position + self.ospa_cardinality - self.ospa) <= 1e-6 * case.ospa.cutoff
            and self.missed <= self.n_true == len(self.truth) == case.scenario.source_count
            and self.false <= self.n_estimated == len(self.estimates) == len(self.existence) == len(self.covariances)
            and self.covered <= self.intervals <= 3 * self.n_true
            and self.diverged <= self.flows
        )

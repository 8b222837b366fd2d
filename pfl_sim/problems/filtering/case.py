"""What a case of the filtering problem is given, and what a run of it records. docs/filters.md explains the fields."""

from typing import Annotated, Any

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveInt, ValidationError, model_validator

from pfl_sim import registry
from pfl_sim.errors import quoted, suggestion
from pfl_sim.experiment.problem import Case, Measure, Record
from pfl_sim.filtering.methods import FilterMethod
from pfl_sim.problems.filtering.catalogue import BENCHMARKS, MOST_STEPS, OWN_MEASURE, OWN_STEPS, Benchmark
from pfl_sim.validation import Count, Settings, explain, invalid

Series = list[NonNegativeFloat | None]


class FilteringScenario(Settings):
    model: str = "sensor-grid"
    steps: Annotated[Count, Field(ge=1, le=MOST_STEPS)] | None = None  # None: the model's own number
    parameters: dict[str, Any] = Field(default={})
    scored: Annotated[list[Annotated[Count, Field(ge=0)]], Field(min_length=1)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _fill_parameters(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        name, own = given.get("model", cls.model_fields["model"].default), registry.entries("model")
        if not isinstance(name, str):
            return given
        if name in own:
            return {**given, "parameters": own[name].parameters(given.get("parameters"))}
        known = name.strip().lower().replace("_", "-")
        if known not in BENCHMARKS:
            hint = suggestion(name, [*BENCHMARKS, *own])
            raise invalid(f"unknown model {quoted(name)}; {hint} ({registry.ABSENT})", "model")
        try:
            parameters = BENCHMARKS[known].parameters.model_validate(given.get("parameters") or {})
        except ValidationError as error:
            key, _, message = explain(error, lambda path: ".".join(map(str, path))).partition(": ")
            raise invalid(message, "parameters", *filter(None, [key])) from None
        return {**given, "model": known, "parameters": parameters.model_dump()}

    @model_validator(mode="after")
    def _suits_the_benchmark(self) -> "FilteringScenario":
        if self.benchmark and self.length > self.benchmark.most_steps:
            raise invalid(f"should be at most {self.benchmark.most_steps} for {self.model}", "steps")
        if self.benchmark and self.scored:
            raise invalid(f"is for your own models; {self.model} has its published measure", "scored")
        return self

    def __hash__(self) -> int:
        return hash(self.model)

    @property
    def benchmark(self) -> Benchmark | None:
        """None for a user's model, even one that has taken a benchmark's name."""
        return None if self.model in registry.entries("model") else BENCHMARKS.get(self.model)

    @property
    def length(self) -> int:
        return self.steps or (self.benchmark.steps if self.benchmark else OWN_STEPS)


class FilteringCase(Case):
    scenario: FilteringScenario = FilteringScenario()
    method: FilterMethod

    @property
    def measure(self) -> Measure:
        return self.scenario.benchmark.measure if self.scenario.benchmark else OWN_MEASURE

    @staticmethod
    def label_of(method: Any, without: frozenset[str] = frozenset()) -> str:
        plain = method.name in ("PFL-M", "EnKF") and method.samples == method.kind.defaults["samples"]
        return Case.label_of(method, without | {"samples"} if plain else without)


class FilteringRecord(Record):
    error: NonNegativeFloat | None
    seconds: NonNegativeFloat
    lost: bool
    lost_at: PositiveInt | None
    raw_error: NonNegativeFloat | None
    limit_error: NonNegativeFloat | None
    dimension: PositiveInt
    ess: NonNegativeFloat | None
    nees: NonNegativeFloat | None
    nees_inside: Annotated[float, Field(ge=0, le=1)] | None
    log_evidence: float | None
    diverged: NonNegativeInt
    inflation: Annotated[float, Field(ge=1)]
    inconsistent: bool | None = None  # None if the innovations were not tested: a user's method, or an old record
    inconsistent_at: PositiveInt | None = None
    error_by_step: Series
    ess_by_step: Series
    nees_by_step: Series

    def fits(self, case: FilteringCase) -> bool:
        return (
            len(self.error_by_step) == len(self.ess_by_step) == len(self.nees_by_step) == case.scenario.length
            and self.lost == (self.error is None)
            and (self.lost or (self.error == self.raw_error and self.lost_at is None))
        )

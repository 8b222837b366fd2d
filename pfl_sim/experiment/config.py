"""The schema of a config, and the cases that it asks for. docs/config.md explains every key."""

from typing import Annotated, Any

from pydantic import Field, field_validator, model_validator

from pfl_sim import limits
from pfl_sim.errors import InputError
from pfl_sim.experiment.scenario import Scenario
from pfl_sim.inference.methods import Method
from pfl_sim.model.settings import OspaSettings
from pfl_sim.validation import Count, Settings, invalid

Runs = Annotated[Count, Field(ge=1, le=limits.RUNS)]
Seed = Annotated[Count, Field(ge=0, lt=2**128)]


class Sweep(Settings):
    key: str
    values: list[Any] = Field(min_length=1, max_length=limits.CASES)


class Config(Settings):
    scenario: Scenario = Scenario()
    method: Method | None = None
    methods: Annotated[list[Method], Field(min_length=1, max_length=limits.CASES)] | None = None
    ospa: OspaSettings = OspaSettings()
    runs: Runs = 100
    seed: Seed = 1
    sweep: Sweep | None = None

    @field_validator("scenario", "ospa", mode="before")
    @classmethod
    def _empty_section(cls, given: Any) -> Any:
        return {} if given is None else given

    @model_validator(mode="after")
    def _has_methods_that_can_run(self) -> "Config":
        if (self.method is None) == (self.methods is None):
            raise invalid("give either `method`, as in `method: {name: PFL-OS}`, or a list of `methods`", "method")
        try:
            for method in self.all_methods:
                method.check_load(self.scenario.source_count + self.scenario.clutter_mean)
        except InputError as error:
            raise invalid(f"sources and clutter_mean give {error}", "scenario") from None
        return self

    @property
    def all_methods(self) -> list[Method]:
        return [self.method] if self.method else self.methods or []

    def resolved(self) -> dict[str, Any]:
        """Plain data with every default filled in, which validates to the same experiment."""
        methods = [method.effective_settings() for method in self.all_methods]
        data = self.model_dump(mode="json", exclude={"method", "methods"}, exclude_none=True)
        chosen = {"method": methods[0]} if self.method else {"methods": methods}
        return {"scenario": data.pop("scenario"), **chosen, **data}


class Case(Settings):
    """One method with its settings on one scenario: a row of the summary."""

    label: str
    scenario: Scenario
    method: Method
    ospa: OspaSettings
    seed: Seed
    runs: Runs
    series: str  # the label without the swept key
    sweep_value: str | None = None  # None where no sweep affects the case

    def stored(self) -> dict[str, Any]:
        return {**self.model_dump(mode="json"), "method": self.method.effective_settings()}

    def identity(self) -> dict[str, Any]:
        """Everything that decides the numbers of a run."""
        scenario = {**self.scenario.model_dump(mode="json"), "sensors": [list(pair) for pair in self.scenario.pairs]}
        method = {key: value for key, value in self.method.effective_settings().items() if key != "label"}
        return {"scenario": scenario, "method": method, "ospa": self.ospa.model_dump(), "seed": self.seed}

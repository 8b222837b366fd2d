"""The schema of a config. The keys here are every problem's; the problem's `Case` brings the others."""

from functools import cache
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Field, create_model, model_validator

from pfl_sim import limits
from pfl_sim.errors import quoted, suggestion
from pfl_sim.experiment.problem import DEFAULT_PROBLEM, DEFAULT_READING, Case, Problem, Runs, Seed, find_problem
from pfl_sim.validation import Settings, invalid


class Sweep(Settings):
    key: str
    values: list[Any] = Field(min_length=1, max_length=limits.CASES)


class Config(Settings):
    problem: str = DEFAULT_PROBLEM
    reading: str = DEFAULT_READING
    scenario: Any = None
    method: Any = None
    methods: Any = None
    runs: Runs = 100
    seed: Seed = 1
    sweep: Sweep | None = None

    if TYPE_CHECKING:

        def __getattr__(self, section: str) -> Any: ...

    @model_validator(mode="before")
    @classmethod
    def _fill_in(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        problem = find_problem(given.get("problem"))
        empty: dict[str, Any] = {name: {} for name in problem.case.sections() if given.get(name) is None}
        reading = _reading_name(given.get("reading"), problem)
        return problem.readings[reading].applied({**given, **empty, "problem": problem.name, "reading": reading})

    @model_validator(mode="after")
    def _has_methods_that_can_run(self) -> "Config":
        if (self.method is None) == (self.methods is None):
            raise invalid("give either `method`, as in `method: {name: PFL-OS}`, or a list of `methods`", "method")
        for method in self.all_methods:
            self.case(method, "").check()
        return self

    @property
    def all_methods(self) -> list[Any]:
        return [self.method] if self.method else self.methods or []

    def case(self, method: Any, label: str, **sweep: Any) -> Case:
        kind = find_problem(self.problem).case
        shared = {name: getattr(self, name) for name in (*kind.sections(), "seed")}
        shared["runs"] = min(self.runs, method.effective_settings().get("max_runs", self.runs))
        return kind.model_construct(label=label, method=method, **shared, **{"series": label, **sweep})

    def resolved(self) -> dict[str, Any]:
        """Plain data with every default filled in, which validates to the same experiment."""
        methods = [
            each.effective_settings() | (each.idle_settings() if self.sweep else {}) for each in self.all_methods
        ]
        data = self.model_dump(mode="json", exclude={"method", "methods", *([] if self.sweep else ["sweep"])})
        chosen = {"method": methods[0]} if self.method else {"methods": methods}
        scenario, *others = ({name: data.pop(name)} for name in find_problem(self.problem).case.sections())
        reading = {} if data.pop("reading") == DEFAULT_READING else {"reading": self.reading}
        parts = [{"problem": data.pop("problem")}, reading, scenario, chosen, *others, data]
        return {key: value for part in parts for key, value in part.items()}


def _reading_name(given: Any, problem: Problem) -> str:
    name = DEFAULT_READING if given is None else str(given).strip().lower()
    if name in problem.readings:
        return name
    if len(problem.readings) == 1:
        raise invalid(f"the problem {problem.name} has only the default reading, got {quoted(given)}", "reading")
    raise invalid(f"unknown reading {quoted(given)}; {suggestion(name, problem.readings)}", "reading")


@cache
def config_type(problem: Problem) -> type[Config]:
    fields = problem.case.model_fields
    method: Any = fields["method"].annotation
    several: Any = Annotated[list[method], Field(min_length=1, max_length=limits.CASES)]
    sections: dict[str, Any] = {name: (fields[name].annotation, fields[name]) for name in problem.case.sections()}
    return create_model(
        "Config", __base__=Config, method=(method | None, None), methods=(several | None, None), **sections
    )

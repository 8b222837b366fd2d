"""The seam between a study and what is studied.

A problem is a folder of `pfl_sim/problems`, which a config chooses by `problem: NAME`. It holds:

    __init__.py   PROBLEM, with the problem's `Case` and `Record`. Read with the config, so it imports nothing heavy.
    trial.py      The functions of `Trial`.
    tables.py     The functions of `Tables`.
    figures.py    FIGURES: for each file's name, a function from `Results` to a `Chart` or None. The first Chart leads.

The last three are imported when they are first needed.
"""

import pkgutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property
from importlib import import_module
from pathlib import Path
from types import NoneType, UnionType
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple, Protocol, Union, get_args, get_origin

from pydantic import BaseModel, ConfigDict, Field

from pfl_sim import limits
from pfl_sim.errors import InputError, quoted, suggestion
from pfl_sim.experiment.labels import method_label
from pfl_sim.experiment.readings import Reading
from pfl_sim.registry import Key
from pfl_sim.validation import Count, Settings
from pfl_sim.version import __version__, code_digest

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd

DEFAULT_PROBLEM, DEFAULT_READING = "tdoa", "default"  # of a config that names none
_PROBLEMS = "pfl_sim.problems"

Runs = Annotated[Count, Field(ge=1, le=limits.RUNS)]
Seed = Annotated[Count, Field(ge=0, lt=2**128)]


class Measure(NamedTuple):
    """The error by which methods are ranked. A run that has none is lost."""

    column: str  # of the record
    name: str
    unit: str = ""
    limit_column: str | None = None  # the error, on the same scene, that no method is expected to beat
    limit_name: str = ""

    def with_unit(self, words: str) -> str:
        return f"{words} ({self.unit})" if self.unit else words


class Case(Settings):
    """One method with its settings on one scenario: a row of the summary.

    A problem's subclass gives `scenario` and `method` their types. Any field that it adds is one more section of the
    config, and a default that it gives is the config's.
    """

    label: str
    scenario: Any
    method: Any
    seed: Seed
    runs: Runs
    series: str  # the label without the swept key
    sweep_value: str | None = None  # None where no sweep affects the case

    @property
    def measure(self) -> Measure:
        raise NotImplementedError

    @property
    def plugin_keys(self) -> set[Key]:
        """Its method's and its model's, either of which a plugin may have added."""
        return {Key.of("method", self.method.name), Key.of("model", getattr(self.scenario, "model", ""))}

    def check(self) -> None:
        """Raise `validation.invalid(message, *key)` if sections that are each valid do not go together."""

    @staticmethod
    def label_of(method: Any, without: frozenset[str] = frozenset()) -> str:
        """A method's label, leaving out the settings named."""
        return method_label(method, without)

    @staticmethod
    def read_files(data: dict[str, Any], folder: Path) -> None:
        """Replace each file's name in a config's raw data by its content, so that a resolved config stands alone."""

    @classmethod
    def sections(cls) -> list[str]:
        """The scenario, and the sections that the problem adds."""
        return ["scenario", *(name for name in cls.model_fields if name not in Case.model_fields)]

    def stored(self) -> dict[str, Any]:
        return {**self.model_dump(mode="json"), "method": self.method.effective_settings()}

    def identity(self) -> dict[str, Any]:
        """Everything that decides the numbers of a run."""
        settings = self.method.effective_settings()
        method = {key: value for key, value in settings.items() if key not in ("label", "max_runs")}
        sections = self.model_dump(mode="json", include=set(self.sections()))
        return {"scenario": sections.pop("scenario"), "method": method, **sections, "seed": self.seed}


class Record(BaseModel):
    """What a line of records.jsonl must hold to be believed.

    A problem's subclass adds `seconds` and every field that `Trial.score` returns, with its bounds. Those that are
    single values are the columns of runs.csv, in their order here. NaN and infinity are stored as None.
    """

    model_config = ConfigDict(strict=True, allow_inf_nan=False)

    label: str
    run: int = Field(ge=0, lt=limits.RUNS)

    def fits(self, case: Any) -> bool:
        """Whether the fields agree with each other and with the case."""
        return True


class Scene(NamedTuple):
    truth: Any  # for `score` alone
    measurements: Any  # with all else that an estimator may know, such as the model


class Trial(Protocol):
    """One run is `score(case, scene, estimate(scene.measurements, ...))`. Only `estimate` is timed."""

    def warm_up(self, case: Any) -> None:
        """Compile what the case will use. Called once for each case in each process."""

    def draw(self, scenario: Any, rng: "np.random.Generator") -> Scene: ...

    def estimate(self, measurements: Any, method: Any, rng: "np.random.Generator") -> Any: ...

    def score(self, case: Any, scene: Scene, found: Any) -> dict[str, Any]:
        """The fields of the record, other than `label`, `run` and `seconds`."""


class Tables(Protocol):
    """`results` is a `Results`, and a table is a `report.markup.Table`.

    A problem may add `overview(folders)`: from each folder's name and results, a table to lead the report, or None.
    """

    def summary_row(self, case: Any, runs: "pd.DataFrame", common: dict[str, Any]) -> dict[str, Any]:
        """The case's row of summary.csv, given the columns that every problem has."""

    def findings(self, results: Any) -> str:
        """The sentence that the report begins with."""

    def headline_tables(self, results: Any) -> list[Any]:
        """What `run` prints."""

    def all_tables(self, results: Any) -> list[Any]: ...


@dataclass(frozen=True)
class Problem:
    name: str
    case: type[Case]
    record: type[Record]
    readings: Mapping[str, Reading] = field(default_factory=lambda: {DEFAULT_READING: Reading()}, compare=False)

    @cached_property
    def trial(self) -> Trial:
        return self._part("trial")

    @cached_property
    def tables(self) -> Tables:
        return self._part("tables")

    @cached_property
    def figures(self) -> Mapping[str, Callable[[Any], Any]]:
        return self._part("figures").FIGURES

    def _part(self, name: str) -> Any:
        return import_module(f"{_PROBLEMS}.{self.name}.{name}")

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """Of runs.csv."""
        return tuple(name for name, each in self.record.model_fields.items() if _is_single(each.annotation))

    @property
    def numerical_modules(self) -> tuple[str, ...]:
        """With what they import, these are all the code that can change a run's numbers."""
        return "pfl_sim.experiment.trial", f"{_PROBLEMS}.{self.name}.trial"

    @property
    def version(self) -> str:
        """What results are stamped with: runs are only ever pooled under one such value."""
        return f"{__version__}+{code_digest(*self.numerical_modules)}"


def _is_single(annotation: Any) -> bool:
    if get_origin(annotation) in (Union, UnionType):
        return all(map(_is_single, get_args(annotation)))
    if get_origin(annotation) is Annotated:
        return _is_single(get_args(annotation)[0])
    return annotation in (int, float, bool, str, NoneType)


@cache
def problem_names() -> list[str]:
    return [module.name for module in pkgutil.iter_modules(import_module(_PROBLEMS).__path__) if module.ispkg]


def find_problem(name: Any = None) -> Problem:
    wanted = DEFAULT_PROBLEM if name is None else name
    if not isinstance(wanted, str) or wanted.strip().lower() not in problem_names():
        hint = suggestion(wanted if isinstance(wanted, str) else "", problem_names())
        raise InputError(f"unknown problem {quoted(name)}; {hint}")
    return import_module(f"{_PROBLEMS}.{wanted.strip().lower()}").PROBLEM


def problem_of(case: Case) -> Problem:
    return find_problem(type(case).__module__.removeprefix(f"{_PROBLEMS}.").partition(".")[0])

"""Reads a results folder. docs/commands.md describes the format.

`manifest.json` says what was asked for, and `records.jsonl` has one line for each finished run.
Everything else in the folder is derived from those two.
"""

import gzip
import json
import zlib
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import BaseModel, Field

from pfl_sim import registry
from pfl_sim.errors import InputError, quoted
from pfl_sim.experiment.problem import Case, Problem, find_problem, problem_names, problem_of

FORMAT = 2
MANIFEST, RECORDS = "manifest.json", "records.jsonl"
PACKED_RECORDS = f"{RECORDS}.gz"  # as gzip leaves them
_LARGEST_COUNT = 2**63 - 1  # what a data frame holds as a whole number
_LONGEST_RUN = 1e9  # s


class PluginStamp(BaseModel):
    """A user's function as a folder remembers it: enough to report without it, and to notice a change."""

    role: registry.Role
    name: str
    defaults: dict[str, registry.Parameter]
    source: str
    digest: str

    @property
    def key(self) -> registry.Key:
        return registry.Key.of(self.role, self.name)


class _Environment(BaseModel):
    processor: str
    packages: dict[str, str]


class _StoredManifest(BaseModel):
    version: str
    problem: str
    cases: list[dict[str, Any]] = Field(min_length=1)
    sweep_key: str | None
    environments: list[_Environment]
    plugins: list[PluginStamp] = []


def _stand_ins(plugins: list[PluginStamp]) -> AbstractContextManager[None]:
    return registry.using(registry.Entry(each.name, None, each.defaults, each.role) for each in plugins)


@dataclass(frozen=True)
class Manifest:
    version: str
    problem: Problem
    cases: list[Case]
    sweep_key: str | None
    environments: list[dict[str, Any]]  # every processor and set of packages that contributed runs
    plugins: list[PluginStamp]

    def stand_ins(self) -> AbstractContextManager[None]:
        """Within this block the cases know their plugins' names and settings, and no plugin's code can run."""
        return _stand_ins(self.plugins)

    def to_json(self) -> str:
        data = {"format": FORMAT, **vars(self), "problem": self.problem.name}
        data["cases"] = [case.stored() for case in self.cases]
        data["plugins"] = [plugin.model_dump() for plugin in self.plugins]
        return json.dumps(data, ensure_ascii=False) + "\n"


def _migrated(data: dict[str, Any]) -> dict[str, Any]:
    """A manifest of any earlier format, as one of the present format."""
    if data["format"] == 1:
        data = {**data, "problem": "tdoa"}  # there was no other
    return data


def read_manifest(folder: Path) -> Manifest:
    path = folder / MANIFEST
    try:
        data = json.loads(path.read_bytes())
        if (found := int(data["format"])) > FORMAT:
            lacking = f"has format {quoted(found)}, and this pflsim reads up to {FORMAT}"
        elif (stored := _StoredManifest.model_validate(_migrated(data))).problem not in problem_names():
            lacking = f"has the problem {quoted(stored.problem)}, which this pflsim does not know"
        else:
            problem = find_problem(stored.problem)
            with _stand_ins(stored.plugins):
                cases = [problem.case.model_validate(case) for case in stored.cases]
            if len({case.label for case in cases}) < len(cases):
                raise ValueError("a label is repeated")
            return Manifest(stored.version, problem, cases, stored.sweep_key, data["environments"], stored.plugins)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
        raise InputError(f"{path}: is damaged, or is not a manifest of pflsim's") from None
    raise InputError(f"{path}: {lacking}; upgrade pflsim")


def records_file(folder: Path) -> Path:
    """The packed records count only where there are no plain ones."""
    plain, packed = folder / RECORDS, folder / PACKED_RECORDS
    return packed if packed.is_file() and not plain.exists() else plain


def read_records(folder: Path, cases: list[Case], damaged: list[int] | None = None) -> Iterator[dict[str, Any]]:
    """Each believable record of the manifest's `cases`, once. Any other line's run counts as not done.

    The numbers of those lines are added to `damaged`, but not that of a last one that is still being written.
    """
    path, problem = records_file(folder), problem_of(cases[0])
    by_label, seen = {case.label: case for case in cases}, {case.label: set[int]() for case in cases}
    try:
        with (gzip.open if path.name == PACKED_RECORDS else open)(path, "rb") as file:
            for number, line in enumerate(file, 1):
                if not line.endswith(b"\n"):
                    break
                record = _believed(line, problem, by_label)
                if record is None and damaged is not None:
                    damaged.append(number)
                if record is not None and record["run"] not in seen[record["label"]]:
                    seen[record["label"]].add(record["run"])
                    yield record
    except FileNotFoundError:
        return
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise InputError(f"{path}: is damaged, and cannot be unpacked") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None


def _believed(line: bytes, problem: Problem, cases: dict[str, Case]) -> dict[str, Any] | None:
    try:
        record = json.loads(line)
        case = cases[record["label"]]
        if not (problem.record.model_validate(record).fits(case) and record["run"] < case.runs):
            return None
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
        return None
    counts = (value for value in run_row(problem, record) if isinstance(value, int))
    return record if max(counts) <= _LARGEST_COUNT and record["seconds"] <= _LONGEST_RUN else None


def run_row(problem: Problem, record: dict[str, Any]) -> tuple[Any, ...]:
    """A record's row of runs.csv."""
    return tuple(record.get(column) for column in problem.columns)


def find_folders(root: Path) -> list[Path]:
    """`root` if it is a results folder, or else all those below it, the nearest first."""
    if (root / MANIFEST).is_file():
        return [root]
    folders = [path.parent for path in root.rglob(MANIFEST) if records_file(path.parent).is_file()]
    return sorted(folders, key=lambda folder: (len(folder.parts), folder))

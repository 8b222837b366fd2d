"""Reads a results folder. docs/results.md describes the format.

`manifest.json` says what was asked for, and `records.jsonl` has one line for each finished run.
Everything else in the folder is derived from those two.
"""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pfl_sim.errors import InputError
from pfl_sim.experiment.config import Case

FORMAT = 1
MANIFEST, RECORDS = "manifest.json", "records.jsonl"

RUN_COLUMNS = (
    "label", "run", "ospa", "n_true", "n_estimated", "seconds", "ospa_position", "ospa_cardinality",
    "missed", "false", "limit_ospa", "crb_rms", "intervals", "covered", "steps", "flows", "diverged",
    "samples_drawn", "ess", "bp_iterations", "passes",
)  # fmt: skip
_LISTS = ("truth", "estimates", "existence", "covariances")


@dataclass(frozen=True)
class Manifest:
    version: str
    cases: list[Case]
    sweep_key: str | None
    environments: list[dict[str, Any]]  # every processor and set of packages that contributed runs

    def to_json(self) -> str:
        data = {"format": FORMAT, **vars(self), "cases": [case.stored() for case in self.cases]}
        return json.dumps(data, ensure_ascii=False) + "\n"


def read_manifest(folder: Path) -> Manifest:
    path = folder / MANIFEST
    try:
        data = json.loads(path.read_bytes())
        found = int(data["format"])
        if found <= FORMAT:
            cases = [Case.model_validate(case) for case in data["cases"]]
            return Manifest(str(data["version"]), cases, data["sweep_key"], list(data["environments"]))
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InputError(f"{path}: is damaged, or is not a manifest of pflsim's") from None
    raise InputError(f"{path}: has format {found}, and this pflsim reads up to {FORMAT}; upgrade pflsim")


def read_records(folder: Path, cases: list[Case]) -> Iterator[dict[str, Any]]:
    """Each whole record once. A torn or damaged line is passed over, so its run counts as not done."""
    path, seen = folder / RECORDS, {case.label: set[int]() for case in cases}
    if not path.exists():
        return
    with path.open("rb") as file:
        for line in file:
            try:
                record = json.loads(line)
                whole = line.endswith(b"\n") and _is_whole(record) and record["run"] not in seen[record["label"]]
            except (ValueError, KeyError, TypeError):
                continue
            if whole:
                seen[record["label"]].add(record["run"])
                yield record


def run_row(record: dict[str, Any]) -> tuple[Any, ...]:
    """A record's row of runs.csv."""
    return tuple(record[column] for column in RUN_COLUMNS)


def _is_whole(record: Any) -> bool:
    numbers = all(isinstance(record[column], int | float) for column in RUN_COLUMNS[1:])
    return numbers and all(isinstance(record[name], list) for name in _LISTS)


def find_folders(root: Path) -> list[Path]:
    """`root` if it is a results folder, or else all those below it, the nearest first."""
    if (root / MANIFEST).is_file():
        return [root]
    folders = [path.parent for path in root.rglob(MANIFEST) if (path.parent / RECORDS).is_file()]
    return sorted(folders, key=lambda folder: (len(folder.parts), folder))

"""Records pflsim's outputs, so that a move or a rename can be shown to change none of them.

    python -m benchmarks.freeze BEFORE [PATTERN]                    # record, on the old commit
    python -m benchmarks.freeze AFTER [PATTERN] --against BEFORE    # record and compare, on the new one

PATTERN is a regular expression that selects cases by name. The public recordings are left out where they are absent.
"""

import re
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import click
import numpy as np
import pandas as pd

import pfl_sim
from benchmarks.field_sets import LABELLED, UNLABELLED, FieldSet
from benchmarks.recorded import RECORDINGS, data_folder, measure

_ROOT = Path(__file__).parents[1]
_RUNS = 2
_TRACKED = ("room_track", "towed_tag")


def _study(config: str) -> pd.DataFrame:
    runs = pfl_sim.run(config, runs=_RUNS).runs
    return runs.drop(columns=[column for column in runs if "seconds" in column])


def _table(command: str, *tables: object, **options: object) -> pd.DataFrame:
    result = getattr(pfl_sim, command)(*tables, **options)
    return result.sources if command == "locate" else result.tracks


def _field(command: str, recordings: list[FieldSet]) -> pd.DataFrame:
    parts = [part for recording in recordings for part in recording.parts()]
    return pd.concat(_table(command, p.arrivals, p.receivers, speed=p.speed, region=p.region) for p in parts)


def _cases() -> Iterator[tuple[str, Callable[[], pd.DataFrame]]]:
    park, room = _ROOT / "examples/park", _ROOT / "examples/room"
    for command in ("locate", "track"):
        yield f"{command}-park", partial(_table, command, park / "calls.csv", park / "recorders.csv", speed=340)
    yield "locate-room", partial(_table, "locate", room / "tdoas.csv", room / "receivers.csv", speed=343)
    if data_folder().exists():
        for name, recordings in (LABELLED | {"unlabelled_gunshots": UNLABELLED}).items():
            for command in ("locate", "track") if name in _TRACKED else ("locate",):
                yield f"{command}-{name}", partial(_field, command, recordings)
        for name in RECORDINGS:
            yield f"locate-{name.replace('/', '-')}", lambda name=name: measure(name).sources
    for config in sorted((_ROOT / "configs").glob("*.yaml")):
        yield f"study-{config.stem}", partial(_study, config.stem)


def _difference(old: pd.DataFrame, new: pd.DataFrame) -> str:
    """Empty if every old column is as it was, to rounding."""
    if len(old) != len(new):
        return f"{len(old)} rows became {len(new)}"

    def same(column: str) -> bool:
        if old[column].dtype.kind == new[column].dtype.kind == "f":
            return np.allclose(old[column], new[column], rtol=1e-7, atol=1e-12, equal_nan=True)
        return old[column].equals(new[column])

    return ", ".join(column for column in old if column not in new or not same(column))


@click.command(help=__doc__)
@click.argument("folder", type=click.Path(path_type=Path))
@click.argument("pattern", default="")
@click.option("--against", type=click.Path(exists=True, path_type=Path))
def main(folder: Path, pattern: str, against: Path | None) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", pfl_sim.InputWarning)
    changed = False
    for name, compute in _cases():
        if re.search(pattern, name):
            file = f"{name}.csv"
            compute().to_csv(folder / file, index=False)
            verdict = "recorded"
            if against and (against / file).exists():
                difference = _difference(pd.read_csv(against / file), pd.read_csv(folder / file))
                changed |= bool(difference)
                verdict = f"DIFFERS: {difference}" if difference else "the same"
            print(f"{name}: {verdict}", flush=True)
    sys.exit(changed)


if __name__ == "__main__":
    main()

"""A table with a row for each step of a filter: its measurements, and perhaps its time and known inputs."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pfl_sim.errors import InputError, quoted, suggestion, warn
from pfl_sim.files.cells import is_number
from pfl_sim.files.grid import COMPLETE, EXACT, Grid
from pfl_sim.files.headings import TIME_WORDS, Layout, Placement, is_heading, plain_name
from pfl_sim.files.reader import read_grid
from pfl_sim.files.table import WIDE_PREFIX, Table, make_table
from pfl_sim.files.times import TimeKind, read_times
from pfl_sim.model.geometry import Floats

_TIME_HEADINGS = TIME_WORDS | {"seconds"}
_LABELS = ("", "step", "k", "index", "date", "year")  # headings of columns that only name a row
_DEGREES = re.compile(r"(\b|_)deg(rees?)?\b|°", re.IGNORECASE)


class Wanted(NamedTuple):
    """What the model measures, and the headings that the user gave."""

    size: int
    angles: Sequence[int]
    timed: bool  # whether the model has a use for times
    columns: Sequence[str]
    time: str | None
    inputs: Sequence[str]

    def rank(self, cells: list[str]) -> float:
        named = [cell for cell in cells if cell]
        numbered = named == list(map(str, range(len(named)))) and len(named) == self.size  # as pandas writes an array
        if not numbered and any(is_number(cell) or re.search("[,;\t]", cell) for cell in named):
            return 0.0
        if cells == ["time"]:  # which would let a file with no header pass as a list of times
            return 0.0
        if self.columns:
            return EXACT if any(is_heading(cell, each) for cell in named for each in self.columns) else COMPLETE
        spare = sum(not _names_rows(cell) for cell in named) - len(self.inputs)
        if spare != self.size:
            return COMPLETE - 1 / (1 + len(named))
        # One cell alone may be a title, and a comment may have any number.
        return EXACT if len(named) > 1 and not cells[0].startswith("# ") else COMPLETE


class Series(NamedTuple):
    headings: list[str]  # of the measurements
    measurements: Floats  # NaN for an empty cell
    inputs: Floats | None
    times: Floats | None  # in seconds; timestamps count from the first
    labels: tuple[str, list[str]] | None  # the heading and the cells of the column that names the rows


def _names_rows(heading: str) -> bool:
    return plain_name(heading)[0] in _TIME_HEADINGS or plain_name(heading)[0] in _LABELS


def _place(grid: Grid, chosen: str, option: str) -> int:
    exact = [at for at, heading in enumerate(grid.headings) if heading == chosen]
    places = exact or [at for at, heading in enumerate(grid.headings) if is_heading(heading, chosen)]
    if len(places) != 1:
        cause = "several columns fit it" if places else f"no such column; {suggestion(chosen, grid.headings)}"
        raise InputError(f"{grid.header_place}: {option} {quoted(chosen)}: {cause}")
    return places[0]


def read_series(path: Path, wanted: Wanted, encoding: str | None, sheet: str | None) -> Series:
    grid = read_grid(path, wanted.rank, encoding, sheet)
    if not (grid.headings and wanted.rank(grid.headings)):
        raise InputError(f"{path}: needs a header that names its columns, and under it a row for each step")
    inputs = [_place(grid, each, "--inputs") for each in wanted.inputs]
    time = None if wanted.time is None else _place(grid, wanted.time, "--time")
    free = [at for at in range(len(grid.headings)) if at not in (time, *inputs)]
    measured = [_place(grid, each, "--columns") for each in wanted.columns]
    measured = measured or [at for at in free if not _names_rows(grid.headings[at])]
    if len(measured) != wanted.size:
        raise InputError(
            f"{grid.header_place}: the model measures {wanted.size} at each step, but the columns are "
            f"{quoted([grid.headings[at] for at in measured])}; name them in its order with --columns A,B,..."
        )
    labels = [at for at in free if at not in measured and grid.headings[at] and _names_rows(grid.headings[at])]
    clocks = [at for at in labels if plain_name(grid.headings[at])[0] in _TIME_HEADINGS]
    if time is None and len(clocks) > 1 and wanted.timed:
        raise InputError(f"{grid.header_place}: has several columns of times; choose one with --time")
    time = next(iter(clocks), None) if time is None else time

    # Prefixed, so that no heading is taken for a column of another kind of table.
    names = {at: WIDE_PREFIX + (grid.headings[at] or str(at)) for at in (*measured, *inputs)}
    if len(set(names.values())) < len(measured) + len(inputs):
        raise InputError(f"{grid.header_place}: a column or its heading is used twice")
    places = {name: at for at, name in names.items()}
    dates = {name: at for at in labels if (name := plain_name(grid.headings[at])[0]) == "date"}
    extras = {} if time is None else {"time": time, **dates}
    table = make_table(grid, Placement(Layout((), tuple(places), tuple(extras)), places | extras))
    if not len(table):
        raise InputError(f"{path}: has a header, but no rows")

    largest = np.sqrt(np.finfo(float).max)
    values = np.column_stack([table.numbers(names[at], largest, may_be_empty=True) for at in measured])
    if np.isnan(values).all():
        raise InputError(f"{path}: has no measurement; all the cells are empty")
    for entry in wanted.angles:
        if _DEGREES.search(f"{grid.headings[measured[entry]]} {table.units.get(names[measured[entry]], '')}"):
            values[:, entry] = np.radians(values[:, entry])
    known = np.column_stack([table.numbers(names[at], largest) for at in inputs]) if inputs else None
    label = next(iter(labels), None) if time is None else time
    if label is None and not inputs:
        values = _with_empty_rows(values, table)
    times = None if time is None else _times(table, wanted.timed)
    named = None if label is None else (grid.headings[label], table.cells_at(label))
    return Series([grid.headings[at] for at in measured], values, known, times, named)


def _with_empty_rows(values: Floats, table: Table) -> Floats:
    """Where nothing names the rows, an empty one is a step with no measurement."""
    steps = np.array(table.lines) - table.lines[0]
    if steps[-1] < len(values):
        return values
    line = table.lines[int(np.argmax(np.diff(steps) > 1))] + 1
    warn(f"{table.source}, {table.row_word} {line}: has no values, and each such row is taken as a step with a gap")
    whole = np.full((steps[-1] + 1, values.shape[1]), np.nan)
    whole[steps] = values
    return whole


def _times(table: Table, needed: bool) -> Floats:
    times = read_times(table, "time")
    if not times.given.all():
        raise table.cell_fault(int(times.given.argmin()), "time", "is not a time")
    seconds = times.whole - (0 if times.kind is TimeKind.SECONDS else times.whole[0]) + times.fraction
    steps = np.diff(seconds)
    if (steps < 0).any():
        raise table.cell_fault(int(np.argmax(steps < 0)) + 1, "time", "is before the row above; sort the rows by time")
    if not needed and len(steps) and np.ptp(steps) > steps.min() / 2:
        warn(f"{table.source}: the times are uneven, but the model takes no dt, so each row counts as one equal step")
    return seconds

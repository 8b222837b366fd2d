"""Reads `locate`'s three tables, from files or in the forms that Python users have them. See docs/formats.md."""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from pfl_sim.errors import InputError, quoted, suggestion
from pfl_sim.files.arrivals import ArrivalRows, read_arrivals
from pfl_sim.files.crs import Crs
from pfl_sim.files.delays import DelayRows, read_delays
from pfl_sim.files.grid import BARE, Grid, cell_text, grid_from_columns
from pfl_sim.files.headings import COLUMN_NAMES, Choices, Layout, Match, chosen_places
from pfl_sim.files.ignored import selected, warn_of_ignored, without_second_views
from pfl_sim.files.layouts import (
    ARRIVALS,
    GEOGRAPHIC_RECEIVERS,
    GEOGRAPHIC_TRUTH,
    ONE_RECEIVER,
    RECEIVERS,
    TDOAS,
    TRUTH,
    Expected,
)
from pfl_sim.files.names import NameIndex
from pfl_sim.files.positions import Receivers, read_receivers
from pfl_sim.files.reader import read_grid
from pfl_sim.files.several import joined
from pfl_sim.files.summer_time import named_zone
from pfl_sim.files.table import Table
from pfl_sim.files.truth import Truth, read_truth
from pfl_sim.files.units import asked_unit
from pfl_sim.files.workbook import is_sheet

__all__ = ["ArrivalRows", "DelayRows", "Inputs", "ReadOptions", "Receivers", "Truth", "parse_columns", "read_inputs"]

# An array's columns, by how many it has.
_ARRAYS = {
    RECEIVERS: {2: ("x", "y"), 3: ("x", "y", "z"), 4: RECEIVERS.columns},
    TDOAS: {2: ARRIVALS.required, 3: TDOAS.required, 4: TDOAS.columns},
    TRUTH: {2: ("x", "y"), 3: ("x", "y", "z"), 4: TRUTH.columns},
}


ReadTable = Callable[[Any, str, Expected], Table]  # from what the user gave, its name in messages, and its kind


@dataclass(frozen=True)
class ReadOptions:
    encoding: str | None = None
    unit: str | float | None = None  # of delays and of arrival times
    flip_sign: bool = False
    # Our name for a column, and the user's heading; several if the tables differ, and "" if there is no such column.
    columns: Mapping[str, str | Sequence[str] | None] = field(default_factory=dict)
    sheet: str | None = None
    select: Mapping[str, Any] = field(default_factory=dict)  # a heading, and the value or values of the rows to use
    crs: Any = None  # of x and y
    timezone: str | None = None  # of timestamps that state none


@dataclass(frozen=True, eq=False)
class Inputs:
    receivers: Receivers
    measurements: DelayRows | ArrivalRows
    truth: Truth | None


def parse_columns(
    options: Iterable[str], form: str = "--column: should be NAME=HEADING, as in frame=Shot"
) -> dict[str, list[str]]:
    """`ReadOptions.columns` from the values of `--column`, or `ReadOptions.select` from those of `--select`."""
    columns: dict[str, list[str]] = {}
    for option in options:
        name, equals, heading = option.partition("=")
        if not equals:
            raise InputError(f"{form}; got {quoted(option)}")
        columns.setdefault(name.strip(), []).append(heading.strip())
    return columns


def read_inputs(measurements: Any, receivers: Any, truth: Any, options: ReadOptions, speed: float) -> Inputs:
    """Each table is a path, a data frame, a mapping or an array; the measurements also a list of paths or data frames.

    `speed` turns lengths of path into seconds. Measurements that must first be made, as from audio, are a function
    of the receivers and of a `ReadTable` for any table of its own.
    """
    unit, choices, zone = asked_unit(options.unit, speed), _choices(options.columns), named_zone(options.timezone)
    select = _texts(options.select, "select: should map headings to values, as in {'phase': 'P'}")
    crs, tables = None if options.crs is None else Crs.named(options.crs), list[Table]()

    def read(given: Any, name: str, layouts: tuple[Layout, ...], names: NameIndex | None = None) -> Table:
        expected, taken = (
            Expected(layouts, choices, names),
            [table.grid for table in tables if not names or table is tables[0]],
        )
        tables.append(expected.table(_as_grid(given, name, expected, options, taken)))
        return tables[-1]

    def ready(table: Table) -> Table:
        return replace(selected(table, select), zone=zone, beside=tables)

    array = read_receivers(ready(read(receivers, "receivers", (RECEIVERS, GEOGRAPHIC_RECEIVERS))), crs)
    _check_names(choices, array.names)
    layouts = (GEOGRAPHIC_TRUTH, TRUTH) if array.geographic and not crs else (TRUTH, GEOGRAPHIC_TRUTH)
    if callable(measurements):
        if truth is not None:
            read(truth, "truth", layouts)  # so that a fault in it does not wait for the audio

        def read_own(given: Any, name: str, expected: Expected) -> Table:
            tables.append(expected.table(_as_grid(given, name, expected, options)))
            return ready(tables[-1])

        measurements = measurements(array, read_own)
    parts, index = _parts(measurements), NameIndex(array.distinct)
    if len(parts) == 1:
        table = without_second_views(read(parts[0], "tdoas", (TDOAS, ARRIVALS), index))
    else:
        each = [read(part, f"tdoas[{n}]", (TDOAS, ARRIVALS, ONE_RECEIVER), index) for n, part in enumerate(parts)]
        paths = [Path(part) if isinstance(part, str | os.PathLike) else None for part in parts]
        table = joined(list(map(without_second_views, each)), paths, index)
        if "file" in choices.get("frame", ()) and "frame" not in table.columns:
            table.use("frame", len(table.grid.headings) - 1)
            table.placement.matches["frame"] = Match.CHOSEN
        tables.append(table)
    known = None if truth is None else read(truth, "truth", layouts)
    _check_options_were_used(tables, choices, options.sheet, select)
    table = ready(table)
    rows: DelayRows | ArrivalRows
    if table.layout is TDOAS:
        rows = read_delays(table, array, unit, speed, options.flip_sign)
    elif options.flip_sign:
        raise InputError(f"--flip-sign: is for delays, and {table.source} holds arrival times")
    else:
        rows = read_arrivals(table, array, unit, speed)
    for each_table in (array.table, table):
        warn_of_ignored(each_table, list(select))
    return Inputs(array, rows, None if known is None else read_truth(ready(known), rows, array))


def _parts(measurements: Any) -> list[Any]:
    """The tables of measurements. A list of rows is one table."""
    if not isinstance(measurements, list | tuple) or not measurements:
        return [measurements]
    if not all(isinstance(part, str | os.PathLike) or hasattr(part, "columns") for part in measurements):
        return [measurements]
    paths = [Path(part).resolve() for part in measurements if isinstance(part, str | os.PathLike)]
    for path in (path for path, count in Counter(paths).items() if count > 1):
        raise InputError(f"{path}: is given twice")
    return list(measurements)


def _texts(given: Any, form: str) -> dict[str, list[str]]:
    if not isinstance(given, Mapping):
        raise InputError(f"{form}; got {quoted(given)}")
    return {
        str(key): [cell_text(value) for value in (own if isinstance(own, list | tuple | set) else [own])]
        for key, own in given.items()
    }


def _choices(columns: Mapping[str, Any]) -> Choices:
    texts = _texts(columns, "columns: should map our names to headings, as in {'frame': 'Shot'}")
    return {name.lower() if name.lower() in COLUMN_NAMES else name: headings for name, headings in texts.items()}


def _check_names(choices: Choices, receivers: list[str]) -> None:
    for name in choices:
        if name not in COLUMN_NAMES and name not in receivers:
            raise InputError(f"--column: there is no column {quoted(name)} to name; {suggestion(name, COLUMN_NAMES)}")


def _check_options_were_used(tables: list[Table], choices: Choices, sheet: str | None, select: Iterable[str]) -> None:
    in_use = [table.heading(column) for table in tables for column in table.placement.chosen]
    everything = [heading for table in tables for heading in table.grid.headings if heading]
    for name, headings in choices.items():
        for heading in filter(None, headings):
            if not chosen_places(everything, [heading]):
                raise InputError(f"--column {name}: no table has {quoted(heading)}; {suggestion(heading, everything)}")
            if not chosen_places(in_use, [heading]):
                raise InputError(f"--column {name}: the table that has {quoted(heading)} has no use for it as {name}")
    for heading in select:
        if not chosen_places(everything, [heading]):
            raise InputError(f"--select: no table has {quoted(heading)}; {suggestion(heading, everything)}")
    if sheet is not None and not any(is_sheet(table.grid.sheet or "", sheet) for table in tables):
        raise InputError(f"--sheet: no workbook has a sheet {quoted(sheet)} with the columns of one of the tables")


def _as_grid(given: Any, name: str, expected: Expected, options: ReadOptions, taken: Sequence[Grid] = ()) -> Grid:
    if isinstance(given, str | os.PathLike):
        return read_grid(Path(given), expected.rank, options.encoding, options.sheet, taken)
    if hasattr(given, "columns"):
        return grid_from_columns(name, _data_frame_columns(given, name))
    if fields := getattr(getattr(given, "dtype", None), "names", None):
        return grid_from_columns(name, {heading: given[heading] for heading in fields})
    if not set(expected.layouts) & _ARRAYS.keys():
        return grid_from_columns(name, given if isinstance(given, Mapping) else {})
    layout, names = next(layout for layout in expected.layouts if layout in _ARRAYS), None
    if isinstance(given, Mapping):
        if layout is not RECEIVERS or "receiver" in given or expected.rank(list(map(str, given))) >= BARE:
            return grid_from_columns(name, given)
        names, given = list(given), list(given.values())
    rows = _as_array(given)
    if not rows.size:
        rows = rows.reshape(0, 3)
    if rows.ndim != 2 or rows.shape[1] not in _ARRAYS[layout]:
        raise InputError(f"{name}: an array needs the columns {', '.join(layout.columns)}; the first is optional")
    columns: dict[str, Any] = dict(zip(_ARRAYS[layout][rows.shape[1]], rows.T, strict=True))
    if layout is RECEIVERS:
        columns.setdefault("receiver", names or range(len(rows)))
    return grid_from_columns(name, columns)


def _as_array(given: Any) -> Any:
    """With None for each masked entry."""
    if isinstance(given, list | tuple) and any(map(np.ma.isMaskedArray, given)):
        given = [row.tolist() if np.ma.isMaskedArray(row) else row for row in given]
    rows = np.asarray(given, dtype=object)
    return np.where(np.ma.getmaskarray(given), np.array(None), rows) if np.ma.isMaskedArray(given) else rows


def _data_frame_columns(frame: Any, name: str) -> dict[Any, list[Any]]:
    if levels := [level for level in frame.index.names if level is not None and level not in frame.columns]:
        frame = frame.reset_index(levels)
    if not frame.columns.is_unique:
        raise InputError(f"{name}: a column's name appears twice")
    return {heading: frame[heading].tolist() for heading in frame.columns}

"""Tables of named columns, whose cells are checked with their place at hand."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pfl_sim import limits
from pfl_sim.errors import InputError, quoted, suggestion
from pfl_sim.files.cells import decimal_marks, parse_number, unguard
from pfl_sim.model.geometry import Floats

_EMPTY = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-"}
UNITS = ("s", "ms", "us", "µs", "ns", "samples", "m", "cm", "mm", "km", "ft")
_WITH_UNIT = re.compile(rf"(.*?)\s*(?:[(\[]\s*(.*?)\s*[)\]]|[_ /]({'|'.join(UNITS)}))")


@dataclass(frozen=True)
class Layout:
    """The columns that a kind of table has. `frame` is the only optional one."""

    names: tuple[str, ...]
    numbers: tuple[str, ...]

    @property
    def columns(self) -> tuple[str, ...]:
        return self.names + self.numbers

    @property
    def required(self) -> tuple[str, ...]:
        return tuple(column for column in self.columns if column != "frame")


@dataclass
class Table:
    """The wanted columns as text, with each row's place for messages."""

    source: str
    layout: Layout
    columns: dict[str, list[str]]
    lines: Sequence[int]
    units: dict[str, str] = field(default_factory=dict)  # as the header states them
    delimiter: str = ","
    row_word: str = "line"
    frame_values: dict[str, Any] = field(default_factory=dict)  # what each frame's name was in memory

    def __len__(self) -> int:
        return len(self.lines)

    def fault(self, row: int, message: str) -> InputError:
        return InputError(f"{self.source}, {self.row_word} {self.lines[row]}: {message}")

    def names(self, column: str) -> list[str]:
        cells = self.columns[column]
        cleaned = {cell: unguard(cell) for cell in dict.fromkeys(cells)}
        for cell in cleaned:
            if not cell:
                raise self.fault(cells.index(cell), f"{column} is empty")
            if len(cell) > limits.NAME_LENGTH:
                raise self.fault(cells.index(cell), f"{column} is longer than {limits.NAME_LENGTH} characters")
        return [cleaned[cell] for cell in cells]

    def numbers(self, column: str, largest: float, may_be_empty: bool = False) -> Floats:
        """A column's values; an empty cell, if allowed, is NaN."""
        values = np.full(len(self), np.nan)
        for row, cell in enumerate(self.columns[column]):
            if may_be_empty and cell.lower() in _EMPTY:
                continue
            try:
                values[row] = value = parse_number(cell, self._decimal_marks)
            except ValueError as error:
                raise self.fault(row, f"{column} {quoted(cell)} {error}" if cell else f"{column} is empty") from None
            if abs(value) > largest:
                raise self.fault(row, f"{column} {quoted(cell)} is beyond the limit of {largest:g}")
        return values

    @cached_property
    def _decimal_marks(self) -> set[str]:
        marks = decimal_marks(cell for column in self.layout.numbers for cell in self.columns[column])
        # Semicolons are what spreadsheets use where the comma is the decimal mark.
        return marks or {"," if self.delimiter == ";" else "."}


def column_name(heading: str) -> tuple[str, str | None]:
    """The name that a heading stands for, and the unit in it: `TDOA (ms)` is tdoa, in ms."""
    heading, unit = heading.strip().lstrip("#").strip().lower()[:100], None
    if match := _WITH_UNIT.fullmatch(heading):
        heading, unit = match[1], match[2] or match[3]
    return re.sub(r"[\s.-]+", "_", re.sub(r"^receiver(?=[ab]$)", "receiver_", heading)), unit


def missing_column(headings: Sequence[str], layout: Layout, place: str) -> InputError:
    names = [column_name(heading)[0] for heading in headings]
    missing = [column for column in layout.required if column not in names]
    hint = ""
    if {"lat", "latitude"} & set(names):
        hint = "; latitude and longitude in degrees must be projected to metres first"
    return InputError(
        f"{place}: no column {', '.join(missing)} in {quoted(', '.join(headings))}; "
        f"the header needs {', '.join(layout.required)}{hint}"
    )


def place_columns(headings: Sequence[str], layout: Layout, place: str) -> tuple[dict[str, int], dict[str, str]]:
    places, units = {}, {}
    for index, (name, unit) in enumerate(map(column_name, headings)):
        if name in places:
            raise InputError(f"{place}: the column {name} appears twice")
        if name in layout.columns:
            places[name] = index
            if unit:
                units[name] = unit
    if not set(layout.required) <= set(places):
        raise missing_column(headings, layout, place)
    if "frame" in layout.columns and "frame" not in places:
        # Taking a misspelt frame column for an extra one would silently merge all frames.
        for heading in headings:
            name = column_name(heading)[0]
            if name.startswith("frame") or (suggestion(name, ["frame"]).startswith("did") and name != "name"):
                raise InputError(f"{place}: is {quoted(heading)} the frame column? Name it frame, or remove it")
    return places, units


def table_from_columns(source: str, layout: Layout, given: Mapping[Any, Any]) -> Table:
    """A table from a data frame, or any mapping of headings to columns. Rows count from 0."""
    headings = list(given)
    places, units = place_columns([str(heading) for heading in headings], layout, source)
    lengths = {len(given[headings[place]]) for place in places.values()}
    if len(lengths) > 1 or max(lengths) > limits.TABLE_ROWS:
        raise InputError(f"{source}: the columns need one length, of at most {limits.TABLE_ROWS:,} rows")
    columns = {name: [cell_text(value) for value in given[headings[place]]] for name, place in places.items()}
    frames = dict(zip(columns["frame"], given[headings[places["frame"]]], strict=True)) if "frame" in places else {}
    return Table(source, layout, columns, range(lengths.pop()), units, row_word="row", frame_values=frames)


def cell_text(value: Any) -> str:
    """A value as a cell. A whole float reads as an integer, since arrays hold receivers' numbers so."""
    if isinstance(value, float | np.floating):
        number = float(value)
        return "" if math.isnan(number) else str(int(number)) if number.is_integer() else repr(number)
    return "" if value is None or str(value) in ("<NA>", "NaT") else str(value).strip()

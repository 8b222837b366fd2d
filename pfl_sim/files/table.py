"""Tables of named columns, whose cells are checked with their place at hand."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import tzinfo
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from pfl_sim import limits
from pfl_sim.errors import InputError, quoted
from pfl_sim.files.cells import EMPTY, decimal_marks, parse_number, unguard
from pfl_sim.files.grid import UNCOMPUTED, Duration, Grid
from pfl_sim.files.headings import Layout, Match, Placement, plain_name, tie_fault
from pfl_sim.files.units import DURATIONS, SECONDS_IN, SPELLINGS
from pfl_sim.model.geometry import Floats, Mask

# A wide table's columns are named after receivers, which may be called anything, even `frame`.
WIDE_PREFIX = "\0"


@dataclass
class Table:
    """The wanted columns as text, with each row's place for messages."""

    grid: Grid
    placement: Placement
    columns: dict[str, list[str]]
    lines: Sequence[int]
    units: dict[str, str]  # as the header states them
    first_row: int = 0  # of the grid: 1 after a row of units
    left_out: Counter[str] = field(default_factory=Counter)  # how many rows are not used, by the reason
    zone: tzinfo | None = None  # of its timestamps that state none, if the user says
    beside: Sequence["Table"] = ()  # the tables read with it, whose dates may settle the order of its own

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def source(self) -> str:
        return self.grid.source

    @property
    def row_word(self) -> str:
        return self.grid.row_word

    @property
    def layout(self) -> Layout:
        return self.placement.layout

    @cached_property
    def frame_values(self) -> dict[str, Any]:
        """What each frame's name was in memory."""
        if "frame" not in self.columns or not self.grid.in_memory:
            return {}
        return dict(zip(self.columns["frame"], self.values("frame"), strict=True))

    def values(self, column: str) -> list[Any]:
        """A column as it was given, which from a file is text."""
        return list(self.grid.columns[self.placement.places[column]])[self.first_row :]

    def heading(self, column: str) -> str:
        return self.grid.headings[self.placement.places[column]]

    def has(self, column: str) -> bool:
        """Whether an extra column is there. Two that fit it are a fault only now that it is needed."""
        if rivals := self.placement.ties.get(column):
            raise tie_fault(column, [self.grid.headings[place] for place in rivals], self.grid.header_place)
        return column in self.columns

    def spare_places(self) -> list[int]:
        """The grid's columns that are not in use."""
        used, length = set(self.placement.places.values()), len(self) + self.first_row
        return [at for at in range(len(self.grid.headings)) if at not in used and self.grid.length(at) == length]

    def cells_at(self, place: int) -> list[str]:
        return self.grid.text(place)[self.first_row :]

    def use(self, column: str, place: int) -> None:
        self.placement.places[column], self.columns[column] = place, self.cells_at(place)

    def drop(self, column: str) -> None:
        del self.placement.places[column], self.columns[column]

    def keeping(self, rows: Mask, reason: str) -> "Table":
        """With only these rows. The others are counted under `reason`."""
        if rows.all():
            return self
        grid, keep = self.grid, rows.tolist()
        in_grid = [True] * self.first_row + keep
        cells = [
            list(compress(column, in_grid)) if grid.length(place) == len(in_grid) else None
            for place, column in enumerate(grid.columns)
        ]
        return replace(
            self,
            grid=replace(grid, columns=cells, files=list(compress(grid.files, keep))),
            columns={column: list(compress(own, keep)) for column, own in self.columns.items()},
            lines=list(compress(self.lines, keep)),
            left_out=self.left_out + Counter({reason: keep.count(False)}),
        )

    def place(self, row: int) -> str:
        return f"{self.grid.files[row] if self.grid.files else self.source}, {self.row_word} {self.lines[row]}"

    def fault(self, row: int, message: str) -> InputError:
        return InputError(f"{self.place(row)}: {message}")

    def cell_fault(self, row: int, column: str, cause: object) -> InputError:
        cell, name = self.columns[column][row], column.removeprefix(WIDE_PREFIX)
        return self.fault(row, f"{name} {quoted(cell)} {cause}" if cell else f"{name} is empty")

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
        values, marks = np.full(len(self), np.nan), self.decimal_marks(column)
        for row, cell in enumerate(self.columns[column]):
            if may_be_empty and cell.lower() in EMPTY:
                continue
            try:
                values[row] = value = parse_number(cell, marks)
            except ValueError as error:
                raise self.cell_fault(row, column, error) from None
            if abs(value) > largest:
                raise self.cell_fault(row, column, f"is beyond the limit of {largest:g}")
        return values

    def decimal_marks(self, column: str) -> set[str]:
        own = decimal_marks(self.columns[column]) if column in self.layout.extras else set()
        # Semicolons are what spreadsheets use where the comma is the decimal mark.
        return own or self._shared_marks or {"," if self.grid.delimiter == ";" else "."}

    @cached_property
    def _shared_marks(self) -> set[str]:
        return decimal_marks(cell for column in _measured(self.placement) for cell in self.columns[column])


def _measured(placement: Placement) -> list[str]:
    return [column for column in placement.places if column not in placement.layout.names + placement.layout.extras]


def _weigh_usual_frames(grid: Grid, placement: Placement) -> None:
    """A `message` that is mostly empty holds notes, and a constant `event` gives way to a `shot` that varies."""
    places = placement.ties.pop("frame", None) or [placement.places.pop("frame")]
    columns = {place: grid.text(place) for place in places if grid.length(place) >= 0}
    filled = [place for place, cells in columns.items() if 2 * cells.count("") <= len(cells)]
    rivals = [place for place in filled if len(set(columns[place])) > 1] or filled[:1]
    if len(rivals) > 1:
        placement.ties["frame"] = rivals
    elif rivals:
        placement.places["frame"] = rivals[0]
    else:
        del placement.matches["frame"]


def make_table(grid: Grid, placement: Placement) -> Table:
    layout, places = placement.layout, placement.places
    if placement.matches.get("frame") is Match.USUAL:
        _weigh_usual_frames(grid, placement)
    for column, rivals in placement.ties.items():
        if column not in layout.extras:
            raise tie_fault(column, [grid.headings[place] for place in rivals], grid.header_place)
    lengths = {grid.length(place) for column, place in places.items() if column not in layout.extras}
    if len(lengths) > 1 or not 0 <= max(lengths) <= limits.TABLE_ROWS:
        raise InputError(f"{grid.source}: the columns need one length, of at most {limits.TABLE_ROWS:,} rows")
    length = lengths.pop()
    for column in layout.extras:
        if column in places and grid.length(places[column]) != length:
            del places[column]
    columns = {column: grid.text(place) for column, place in places.items()}
    units = {column: unit for column, place in places.items() if (unit := plain_name(grid.headings[place])[1])}
    lines = range(length) if grid.in_memory else grid.lines
    for column, cells in columns.items():
        if grid.sheet and UNCOMPUTED in cells:
            raise InputError(
                f"{grid.source}, row {lines[cells.index(UNCOMPUTED)]}: {quoted(grid.headings[places[column]])} is a "
                "formula with no stored value; open the workbook in a spreadsheet and save it"
            )
    table = _without_row_of_units(Table(grid, placement, columns, lines, units))
    if grid.sheet or grid.in_memory:
        _put_durations_in_seconds(table)
    return table


def _put_durations_in_seconds(table: Table) -> None:
    for column, cells in table.columns.items():
        if Duration not in set(map(type, cells)):
            continue
        if SECONDS_IN.get(table.units.get(column, "s")) != 1:
            for row, cell in enumerate(cells):
                if not isinstance(cell, Duration) and cell.lower() not in EMPTY:
                    raise table.cell_fault(row, column, "is a plain number among durations; write all in one way")
        table.units[column] = DURATIONS


def _without_row_of_units(table: Table) -> Table:
    """If the first row holds units and no values, the table with those units and without that row."""
    under = {column: cells[0].strip("()[] ").lower() for column, cells in table.columns.items() if cells}
    stated = {under.get(column, "") for column in _measured(table.placement)} - EMPTY
    if not stated or not stated <= SPELLINGS:
        return table
    units = table.units | {column: unit for column, unit in under.items() if unit in SPELLINGS}
    columns = {column: cells[1:] for column, cells in table.columns.items()}
    return replace(table, columns=columns, lines=table.lines[1:], units=units, first_row=1)

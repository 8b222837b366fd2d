"""A header and the cells under it, wherever they came from and before any has a meaning."""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from dataclasses import dataclass
from datetime import timedelta
from decimal import Decimal
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from pfl_sim import limits
from pfl_sim.errors import InputError, warn
from pfl_sim.files.cells import EMPTY

TITLE_LINES = 100
MOST_CELLS = 100_000_000

# How well a row would do as the header. Below BARE, it is the share of the needed columns that the row names.
Rank = Callable[[list[str]], float]
BARE = 1.0  # only receivers' names, as a row of data might have too
COMPLETE = 2.0
EXACT = 3.0

UNCOMPUTED = "\0formula"  # stands for a workbook's formula that has no stored value

_CHUNK = 2_000
_VALUE = re.compile(r"[+\u2212-]?[.,]?\d[\d\s.,:/eETZ+-]*")  # a number, a date or a time


class Duration(str):
    """A cell that was a span of time. It is in seconds, whatever its heading says."""


@dataclass(frozen=True, eq=False)
class Grid:
    source: str
    header_place: str  # for messages
    headings: list[str]
    columns: list[Any]  # text, unless `in_memory`
    lines: Sequence[int] = ()
    delimiter: str = ","
    row_word: str = "line"
    in_memory: bool = False
    sheet: str | None = None
    files: Sequence[str] = ()  # each row's, if the grid was joined from several

    def text(self, place: int) -> list[str]:
        return list(map(cell_text, self.columns[place])) if self.in_memory else self.columns[place]

    def length(self, place: int) -> int:
        """How many cells a column has, or -1 if what a mapping holds there is no column."""
        column = self.columns[place]
        return len(column) if isinstance(column, Sized) and getattr(column, "ndim", None) != 0 else -1


class Header(NamedTuple):
    rank: float  # -1 if every row is empty
    line: int
    headings: list[str]


def find_header(rows: Iterable[list[str]], rank: Rank) -> Header:
    """The first of the best rows."""
    best = Header(-1.0, 1, [])
    widest = 0
    for line, cells in enumerate(islice(rows, TITLE_LINES), start=1):
        if not (width := sum(map(bool, cells))):
            continue
        value = rank(cells)
        if value == BARE and width <= widest:
            continue
        if value > best.rank:
            best = Header(value, line, cells)
        if value == EXACT:
            break
        if not cells[0].startswith("#"):
            widest = max(widest, width)
    return best


def gather(
    rows: Iterable[tuple[int, list[str]]], header: list[str], source: str, too_wide: Callable[[int, int], None]
) -> tuple[list[list[str]], list[int]]:
    """The columns under a header, and each row's line. Comments, empty rows and repeated headers are left out."""
    width, hidden = len(header), list[tuple[int, list[str]]]()

    def data(rows: Iterable[tuple[int, list[str]]], remarks: bool) -> Iterator[list[str]]:
        for line, cells in rows:
            if not any(cells) or cells[:width] == header:
                continue
            if cells[0][:1] in "#-`" and remarks and _is_remark(cells, width):
                if 2 * sum(map(bool, cells)) > width and not any(cells[width:]) and _has_values(cells):
                    hidden.append((line, cells))
                continue
            if len(cells) != width:
                if any(cells[width:]):
                    too_wide(line, len(cells))
                cells = (cells + [""] * width)[:width]
            lines.append(line)
            yield cells
        if remarks and not lines:  # no table is all comments, so these are names such as `# 1`
            yield from data(hidden, remarks=False)
        elif remarks and hidden:
            warn(
                f"{source}: {len(hidden)} rows of values begin with '# ', and are left out as comments "
                f"(the first is line {hidden[0][0]})"
            )

    columns: list[list[str]] = [[] for _ in header]
    lines, remaining = list[int](), data(rows, remarks=True)
    while chunk := list(islice(remaining, _CHUNK)):
        if len(lines) > limits.TABLE_ROWS or len(lines) * width > MOST_CELLS:
            raise InputError(f"{source}: has more than the limit of {limits.TABLE_ROWS:,} rows or {MOST_CELLS:,} cells")
        # Names repeat on every row: one string for each keeps a long file small.
        shared: dict[str, str] = {}
        for column, cells in zip(columns, zip(*chunk, strict=True), strict=True):
            column.extend(map(shared.setdefault, cells, cells))
    return columns, lines


def _is_remark(cells: list[str], width: int) -> bool:
    """A comment, a rule of dashes, or the fence around a pasted table. `#1` and `#N/A` are cells like any other."""
    if not cells[0].startswith("#"):
        return cells[0].startswith("```") or not "".join(cells).strip("-")
    if cells[0][1:2] in ("", " "):
        return True
    is_cell = cells[0][1:].isdecimal() or cells[0].lower() in EMPTY
    return not (is_cell or _has_values(cells) or (len(cells) >= width and any(cells[1:])))


def _has_values(cells: list[str]) -> bool:
    return any(map(_VALUE.fullmatch, cells[1:]))


def grid_from_columns(source: str, given: Mapping[Any, Any]) -> Grid:
    """From any mapping of headings to columns. Rows count from 0."""
    headings = [cell_text(heading) for heading in given]
    return Grid(source, source, headings, list(given.values()), row_word="row", in_memory=True)


def cell_text(value: Any) -> str:
    """A value as a cell. A whole float reads as an integer, since arrays hold receivers' numbers so."""
    if isinstance(value, str):
        text = value
    elif isinstance(value, float | np.floating):
        number = float(value)
        return "" if math.isnan(number) else str(int(number)) if number.is_integer() else repr(number)
    elif isinstance(value, timedelta | np.timedelta64):
        span = np.timedelta64(getattr(value, "asm8", value), "ns")  # pandas keeps its nanoseconds in asm8
        return "" if np.isnat(span) else Duration(f"{Decimal(int(span.astype(np.int64))).scaleb(-9):f}")
    else:
        text = "" if value is None or value is np.ma.masked else str(value)
    return "" if text in ("<NA>", "NaT") else text.strip()

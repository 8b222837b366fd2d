"""A header and the cells under it, wherever they came from and before any has a meaning."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from dataclasses import dataclass
from datetime import timedelta
from decimal import Decimal
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from pfl_sim import limits
from pfl_sim.errors import InputError

TITLE_LINES = 100
MOST_CELLS = 100_000_000

# How well a row would do as the header. Below BARE, it is the share of the needed columns that the row names.
Rank = Callable[[list[str]], float]
BARE = 1.0  # only receivers' names, as a row of data might have too
COMPLETE = 2.0
EXACT = 3.0

UNCOMPUTED = "\0formula"  # stands for a workbook's formula that has no stored value

_CHUNK = 2_000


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
    width = len(header)

    def data() -> Iterator[list[str]]:
        for line, cells in rows:
            if not any(cells) or cells[:width] == header:
                continue
            if cells[0][:1] in "#-`" and _is_remark(cells, width):
                continue
            if len(cells) != width:
                if any(cells[width:]):
                    too_wide(line, len(cells))
                cells = (cells + [""] * width)[:width]
            lines.append(line)
            yield cells

    columns: list[list[str]] = [[] for _ in header]
    lines, remaining = list[int](), data()
    while chunk := list(islice(remaining, _CHUNK)):
        if len(lines) > limits.TABLE_ROWS or len(lines) * width > MOST_CELLS:
            raise InputError(f"{source}: has more than the limit of {limits.TABLE_ROWS:,} rows or {MOST_CELLS:,} cells")
        # Names repeat on every row: one string for each keeps a long file small.
        shared: dict[str, str] = {}
        for column, cells in zip(columns, zip(*chunk, strict=True), strict=True):
            column.extend(map(shared.setdefault, cells, cells))
    return columns, lines


def _is_remark(cells: list[str], width: int) -> bool:
    """A comment, a rule of dashes, or the fence around a pasted table."""
    if cells[0].startswith("#"):
        return cells[0][1:2] in ("", " ") or len(cells) < width
    return cells[0].startswith("```") or not "".join(cells).strip("-")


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
        return "" if np.isnat(span) else f"{Decimal(int(span.astype(np.int64))).scaleb(-9):f}"
    else:
        text = "" if value is None else str(value)
    return "" if text in ("<NA>", "NaT") else text.strip()

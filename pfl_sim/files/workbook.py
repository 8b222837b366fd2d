"""Reads a table from an .xlsx workbook."""

import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime, timedelta
from functools import partial
from itertools import islice, repeat
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pfl_sim.errors import InputError, printable, quoted, warn
from pfl_sim.files.grid import BARE, UNCOMPUTED, Grid, Rank, cell_text, find_header, gather

MOST_UNPACKED_BYTES = 300_000_000
_MOST_ROWS = 1_048_576  # a sheet's own limit
_MOST_CELLS = 20_000_000  # empty ones included
_MOST_SHEETS = 200
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >]")
_ELAPSED = re.compile(r"\[(h+|m+|s+)\]", re.IGNORECASE)  # in a cell's format, as in [ss].000
_MICROSECONDS_A_DAY = 86_400_000_000
_FIRST_DATE = 366  # days; nothing was recorded in 1900, so a smaller number is a time of day that has run on


def workbook_grid(data: bytes, path: Path, rank: Rank, sheet: str | None, taken: Sequence[Grid]) -> Grid:
    """From `sheet` if that has the columns, and otherwise from the first sheet that has them and is not `taken`."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MOST_UNPACKED_BYTES:
                raise InputError(f"{path}: unpacks to more than {MOST_UNPACKED_BYTES / 1e6:g} MB; save it as CSV")
            parts = (archive.read(name) for name in archive.namelist() if name.endswith(".xml"))
            has_formulas = any(_FORMULA.search(part) for part in parts)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions, which are not read
            values, formulas = _open(data, values=True), _open(data, values=False) if has_formulas else None
            return _read(values, path, partial(_rows, formulas=formulas, path=path), rank, sheet, taken)
    except (InputError, Warning):
        raise
    except Exception as error:  # a damaged workbook fails in the zip, XML or cell readers, each in its own way
        cause = printable(str(error))[:100] or type(error).__name__
        raise InputError(
            f"{path}: is not an .xlsx workbook, or is damaged ({cause}); save it again, or as CSV"
        ) from None


def is_sheet(title: str, asked: str | None) -> bool:
    return asked is not None and title.strip().casefold() == str(asked).strip().casefold()


def _open(data: bytes, values: bool) -> Any:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values, keep_links=False)
    # openpyxl would round dates to the millisecond. Without this list it leaves them as numbers.
    book._date_formats = set()
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs state a wrong size, which would cut the table short
    return book


class _Header(NamedTuple):
    sheet: Any
    rank: float
    line: int
    headings: list[str]

    def is_like(self, headings: list[str]) -> bool:
        return list(filter(None, self.headings)) == list(filter(None, headings))


def _read(
    book: Any,
    path: Path,
    rows_of: Callable[[Any], Iterator[list[str]]],
    rank: Rank,
    asked: str | None,
    taken: Sequence[Grid],
) -> Grid:
    sheets = sorted(book.worksheets[:_MOST_SHEETS], key=lambda sheet: sheet.sheet_state != "visible")
    found = [_Header(sheet, *find_header(rows_of(sheet), rank)) for sheet in sheets]
    # A list of receivers has the columns of a truth, too.
    free = [at for at in found if not any(grid.sheet == at.sheet.title and at.is_like(grid.headings) for grid in taken)]
    if not free:
        raise InputError(f"{path}: has no sheet left for this table; each table needs one of its own")
    fitting = [at for at in free if at.rank >= BARE]
    named = [at for at in fitting if is_sheet(at.sheet.title, asked)]
    sheet, _, header_line, header = (named or fitting or [max(free, key=lambda at: at.rank)])[0]
    while header and not header[-1]:
        header.pop()
    source = f"{path}, sheet {quoted(sheet.title)}"
    columns: list[list[str]] = [[] for _ in header]
    lines: list[int] = []
    if fitting:
        rows = islice(enumerate(rows_of(sheet), start=1), header_line, None)
        # A cell cannot spill into the next as it can in CSV, so whatever stands beside the table is a note.
        columns, lines = gather(rows, header, source, too_wide=lambda line, cells: None)
    if not named and (twins := [at.sheet.title for at in fitting[1:] if at.is_like(header)]):
        warn(f"{source}: was read, and {quoted(twins[0])} with the same columns was not; --sheet chooses")
    return Grid(source, f"{source}, row {header_line}", header, columns, lines, row_word="row", sheet=sheet.title)


def _rows(sheet: Any, formulas: Any, path: Path) -> Iterator[list[str]]:
    """`formulas` is the workbook as it was typed, if it has any."""
    typed_rows, cells = formulas[sheet.title].iter_rows() if formulas else repeat(()), 0
    for count, (row, typed) in enumerate(zip(sheet.iter_rows(), typed_rows, strict=False), start=1):
        cells += len(row)
        if count > _MOST_ROWS or cells > _MOST_CELLS:
            raise InputError(f"{path}: has more than {_MOST_ROWS:,} rows or {_MOST_CELLS:,} cells; save it as CSV")
        texts = [_text(cell, sheet.parent.epoch) for cell in row]
        for place, cell in enumerate(typed):
            if cell.data_type == "f" and row[place].value is None and row[place].data_type == "n":
                texts[place] = UNCOMPUTED
        yield texts


def _text(cell: Any, epoch: datetime) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, str):
        return unicodedata.normalize("NFC", value).strip()
    if cell.data_type == "n" and cell.is_date and abs(value) < 1e5:  # days; nanoseconds overflow beyond it
        if value < 0 or _ELAPSED.search(cell.number_format):
            return cell_text(np.timedelta64(round(value * _MICROSECONDS_A_DAY * 1000), "ns"))
        return _date_text(value, epoch)
    return cell_text(value)


def _date_text(days: float, epoch: datetime) -> str:
    whole, part = divmod(days, 1)
    microseconds = round(part * _MICROSECONDS_A_DAY)
    # A date's 15 digits reach to about 10 µs, so one that near a millisecond was typed as that millisecond.
    if whole >= _FIRST_DATE and abs(microseconds - round(microseconds, -3)) <= 5:
        microseconds = round(microseconds, -3)
    span = timedelta(days=whole, microseconds=microseconds)
    moment = epoch + span
    if span.days >= _FIRST_DATE:
        return moment.isoformat(sep=" ")
    return f"{24 * span.days + moment.hour:02}{moment.time().isoformat()[2:]}"

"""Reads CSV as people and spreadsheets save it. docs/formats.md lists the accepted forms."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from pfl_sim import limits
from pfl_sim.errors import InputError
from pfl_sim.files.grid import BARE, TITLE_LINES, Grid, Header, Rank, find_header, gather

_DELIMITERS = (",", ";", "\t", "|")


def csv_grid(text: str, path: Path, rank: Rank) -> Grid:
    """The cells under the line that `rank` likes best; only that line, if it is no header either."""
    if text.count("\n") > limits.TABLE_ROWS + TITLE_LINES:
        raise InputError(f"{path}: has more than the limit of {limits.TABLE_ROWS:,} rows")
    (value, header_line, header), delimiter = _find_header(text, rank)
    if value < BARE and (labels := _label_track(text, path, rank)):
        return labels
    while header and not header[-1]:
        header.pop()
    place = f"{path}, line {header_line}"
    if value < BARE:
        return Grid(str(path), place, header, [[] for _ in header])

    def too_wide(line: int, cells: int) -> None:
        hint = " (a decimal comma needs semicolons between the columns)" if delimiter == "," else ""
        raise InputError(f"{path}, line {line}: has {cells} cells, and the header {len(header)}{hint}")

    columns, lines = gather(_rows(text, delimiter, header_line, path), header, str(path), too_wide)
    return Grid(str(path), place, header, columns, lines, delimiter)


def _label_track(text: str, path: Path, rank: Rank) -> Grid | None:
    """A receiver's own file may have no header: one time a line, or Audacity's start, end and label between tabs."""
    if rank(["time"]) < BARE or not re.match(r"\s*(\d+([.,]\d+)?(\t[\d.,]+\t.*)?(\n|$)|$)", text):
        return None
    # A line that begins with a backslash has the frequencies of the label above it.
    rows = {line: row for line, row in enumerate(text.split("\n"), start=1) if row.strip() and row[0] != "\\"}
    times = [row.partition("\t")[0].strip() for row in rows.values()]
    return Grid(str(path), str(path), ["time"], [times], list(rows), "\t")


def _split(lines: Iterable[str], delimiter: str, strict: bool) -> Any:
    if delimiter == " ":
        lines = (line.strip().replace("\t", " ") for line in lines)
    # Space after a closing quote is harmless, but the strict reader refuses it.
    padding = re.compile(rf'(?<=[^{re.escape(delimiter)} ]") +(?={re.escape(delimiter)}|$)')
    if delimiter != " ":
        lines = (padding.sub("", line) if '" ' in line else line for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _rows(text: str, delimiter: str, skip: int, path: Path) -> Iterator[tuple[int, list[str]]]:
    stream = io.StringIO(text)
    for _ in range(skip):
        stream.readline()
    reader, line = _split(stream, delimiter, strict=True), skip + 1
    try:
        for cells in reader:
            yield line, [cell.strip() for cell in cells]
            line = skip + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: broken quotes or an overlong cell ({error})") from None


def _find_header(text: str, rank: Rank) -> tuple[Header, str]:
    """The best header that any delimiter gives, and that delimiter."""
    lines = text[:1_000_000].split("\n", TITLE_LINES)[:TITLE_LINES]

    def header_with(delimiter: str) -> Header:
        rows: Iterator[list[str]] = (next(_split([line[:100_000]], delimiter, strict=False), []) for line in lines)
        return find_header(([cell.strip() for cell in row] for row in rows), rank)

    found = {delimiter: header_with(delimiter) for delimiter in _DELIMITERS}
    best = max(found, key=lambda each: (found[each].rank, -found[each].line, len(found[each].headings)))
    # Spaces come last, or a title that lists the columns would pass for the header.
    if found[best].rank <= BARE and (spaced := header_with(" ")).rank > found[best].rank:
        return spaced, " "
    return found[best], best

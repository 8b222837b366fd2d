"""Reads CSV as people and spreadsheets save it. docs/commands.md lists the accepted forms."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from pfl_sim import limits
from pfl_sim.errors import InputError
from pfl_sim.files.table import UNITS, Layout, Table, column_name, missing_column, place_columns
from pfl_sim.files.text import read_text

_DELIMITERS = (",", ";", "\t", "|", " ")
_TITLE_LINES = 100


def read_table(path: Path, layout: Layout, encoding: str | None = None) -> Table:
    text = read_text(path, limits.TABLE_BYTES, encoding)
    if text.count("\n") > limits.TABLE_ROWS + _TITLE_LINES:
        raise InputError(f"{path}: has more than the limit of {limits.TABLE_ROWS:,} rows")
    header_line, delimiter, header = _find_header(text, layout, path)
    places, units = place_columns(header, layout, f"{path}, line {header_line}")
    while not header[-1]:
        header.pop()
    columns: dict[str, list[str]] = {name: [] for name in places}
    lines, shared = list[int](), dict[str, str]()
    for line, cells in _rows(text, delimiter, header_line, path):
        first = cells[0] if cells else ""
        is_comment = first.startswith("#") and (first[1:2] in ("", " ") or len(cells) < len(header))
        if is_comment or not any(cells) or cells[: len(header)] == header:
            continue
        if any(cells[len(header) :]):
            hint = " (a decimal comma needs semicolons between the columns)" if delimiter == "," else ""
            raise InputError(f"{path}, line {line}: has {len(cells)} cells, and the header {len(header)}{hint}")
        if not lines and (stated := _units_row(cells, places, layout)):
            units |= stated
            continue
        lines.append(line)
        for name, place in places.items():
            cell = cells[place] if place < len(cells) else ""
            # Names repeat on every row: one string for each keeps a long file small.
            columns[name].append(shared.setdefault(cell, cell) if name in layout.names else cell)
    return Table(str(path), layout, columns, lines, units, delimiter)


def _units_row(cells: list[str], places: dict[str, int], layout: Layout) -> dict[str, str]:
    """The units, if this row under the header has one in every column of numbers."""
    texts = {name: "".join(cells[places[name] :][:1]).strip("()[] ").lower() for name in layout.numbers}
    return texts if all(text in UNITS for text in texts.values()) else {}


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


def _find_header(text: str, layout: Layout, path: Path) -> tuple[int, str, list[str]]:
    """The header's line, the delimiter and the headings: the first line that names every needed column."""
    closest: tuple[int, int, list[str]] = (-1, 1, [])
    lines = text[:1_000_000].split("\n", _TITLE_LINES)[:_TITLE_LINES]
    # Spaces come last, or a title that lists the columns would pass for the header.
    for delimiters in (_DELIMITERS[:-1], _DELIMITERS[-1:]):
        for number, line in enumerate(lines, start=1):
            for delimiter in delimiters:
                headings = [cell.strip() for cell in next(_split([line[:100_000]], delimiter, strict=False), [])]
                found = len({column_name(heading)[0] for heading in headings} & set(layout.required))
                if found == len(layout.required):
                    return number, delimiter, headings
                if found > closest[0] and any(headings):
                    closest = found, number, headings
    if not closest[2]:
        raise InputError(f"{path}: is empty; it needs the columns {', '.join(layout.required)}")
    raise missing_column(closest[2], layout, f"{path}, line {closest[1]}")

"""Cells of CSV files: numbers as people write them, and text that spreadsheets must not run."""

import re
from collections.abc import Iterable

EMPTY = frozenset(("", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "-", "--", ".", "missing"))

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_PLAIN = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?")
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"})
# One separator before exactly three digits: a fraction, or thousands.
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_GROUPED = re.compile(r"([+-]?[1-9]\d{0,2}([., '])\d{3}(?:\2\d{3})*)(?:(?!\2)([.,])(\d*))?")


def guard(text: str) -> str:
    """Text that a spreadsheet would take for a formula, behind the apostrophe that keeps it text."""
    return "'" + text if text.lstrip("'").startswith(_FORMULA_STARTS) and not is_number(text) else text


def unguard(text: str) -> str:
    return text[1:] if text.startswith("'") and text.lstrip("'").startswith(_FORMULA_STARTS) else text


def is_number(text: str) -> bool:
    return _PLAIN.fullmatch(text) is not None


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that these cells use beyond doubt."""
    marks = set()
    for cell in cells:
        if "." in marks and "," not in cell:
            continue
        mark = "," if cell.rfind(",") > cell.rfind(".") else "."
        if mark not in marks and cell.count(mark) == 1 and not _AMBIGUOUS.fullmatch(cell.translate(_TYPOGRAPHY)):
            marks.add(mark)
    return marks


def parse_number(cell: str, marks: set[str]) -> float:
    """Read a number, given the decimal marks of its file. Raises ValueError with the cause."""
    return float(plain_number(cell, marks))


def plain_number(cell: str, marks: set[str]) -> str:
    """A number with all its digits, a decimal point and no grouping."""
    text = cell if cell.isascii() else cell.translate(_TYPOGRAPHY)
    if doubt := _AMBIGUOUS.fullmatch(text):
        if marks != {doubt[1]}:
            whole = text.replace(doubt[1], "")
            raise ValueError(f"could be a fraction or thousands; write {text.replace(',', '.')}0 or {whole}")
    elif grouped := _GROUPED.fullmatch(text):
        text = f"{grouped[1].replace(grouped[2], '')}.{grouped[4] or 0}"
    text = text.replace(",", ".")
    if not is_number(text):
        raise ValueError("is not a number")
    return text

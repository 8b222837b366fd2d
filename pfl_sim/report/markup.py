"""A table of text, and that text kept literal in a terminal, in Markdown and in LaTeX."""

import re
import textwrap
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from pfl_sim.errors import printable


@dataclass(frozen=True)
class Table:
    title: str
    header: list[str]
    rows: list[list[str]]
    note: str = ""
    text_columns: int = 1  # aligned left; the rest are numbers
    warning: str = ""  # for `run` to say as well, where it is not to be overlooked
    remarks: tuple[str, ...] = ()  # lines below the note, which a terminal does not wrap, since they hold commands

    @classmethod
    def of_columns(
        cls, title: str, columns: Mapping[str, Sequence[str]], note: str = "", text_columns: int = 1
    ) -> "Table":
        return cls(title, list(columns), [list(row) for row in zip(*columns.values(), strict=True)], note, text_columns)


def to_text(table: Table) -> str:
    rows = [[printable(cell) for cell in row] for row in (table.header, *table.rows)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    lines = [
        "  ".join(
            cell.ljust(width) if column < table.text_columns else cell.rjust(width)
            for column, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    ]
    note = textwrap.wrap(table.note, 100, break_on_hyphens=False)
    return "\n".join([table.title, *lines, *note, *map(printable, table.remarks)])


def markdown(text: str) -> str:
    escaped = re.sub(r"([\\`*_\[\]|$~#])", r"\\\1", printable(text))
    return escaped.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


_LATEX = {
    **{letter: "\\" + letter for letter in "&%$#_{}"},
    **{letter: f"{{{letter}}}" for letter in "[]*`"},  # which would join the markup before them
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": r"\textless{}",
    ">": r"\textgreater{}", "|": r"\textbar{}", '"': r"\texttt{\char34}", "ß": r"\ss{}", "ø": r"\o{}",
    "Ø": r"\O{}", "æ": r"\ae{}", "Æ": r"\AE{}", "µ": r"$\mu$", "±": r"$\pm$", "×": r"$\times$",
    "“": "``", "”": "''", "‘": "{`}", "’": "{'}", "–": "\\textendash{}", "°": r"$^\circ$", "²": "$^2$",
}  # fmt: skip
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True))
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"


def latex(text: str) -> str:
    """Pure ASCII that pdfLaTeX sets with its standard fonts. A letter that they lack is given by number."""
    return re.sub("-(?=-)", "-{}", "".join(map(_latex_letter, printable(text))))


def _latex_letter(letter: str) -> str:
    if letter in _LATEX or letter.isascii():
        return _LATEX.get(letter, letter)
    if letter in _GREEK:
        name = unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
        return f"$\\{name.capitalize() if letter.isupper() else name}$"
    base, *marks = list(unicodedata.normalize("NFD", letter))
    if base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    return f"{{[U+{ord(letter):04X}]}}"

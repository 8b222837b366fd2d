"""The dates of a column of timestamps, and what to do if they could have the day or the month first."""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from datetime import date, timedelta

import numpy as np

from pfl_sim.files.table import Table
from pfl_sim.files.timestamps import day_comes_first, days_since_1970, is_ambiguous
from pfl_sim.model.geometry import Indices

DAY = 86_400

_LEADING_DATE = re.compile(r"\d{1,4}([-/.])\d\d?\1\d{1,4}")
_LONGEST_DATE = len("31/12/2024")


def midnights(table: Table, column: str, first_rows: Mapping[str | None, int]) -> tuple[Indices, dict[int, str]]:
    """The start of each date, at the row where it first appears; and the dates by day, if their order is a guess."""
    dates = [text for text in first_rows if text]
    day_first = day_comes_first(dates)
    guessed = day_first is None and any(map(is_ambiguous, dates))
    if guessed:
        day_first = _harmless_order(table, dates)
    starts = np.zeros(len(table), np.int64)
    for text, row in first_rows.items():
        try:
            starts[row] = DAY * days_since_1970(text or "", day_first)
        except ValueError as error:
            own = text and text in table.columns[column][row]
            raise table.cell_fault(row, column if own else "date", error) from None
    return starts, {int(starts[first_rows[text]]) // DAY: text for text in dates if guessed}


def _harmless_order(table: Table, dates: list[str]) -> bool | None:
    """Whether the day comes first, if other columns show it, or else if one order makes the dates a run of days.

    A wrong choice then moves no time against another, unless the recordings were a month apart to the day.
    """
    starts = {
        cell[:_LONGEST_DATE] for each in table.beside or [table] for cells in each.columns.values() for cell in cells
    }
    everywhere = {match[0] for match in map(_LEADING_DATE.match, starts) if match}
    if (settled := day_comes_first(everywhere)) is not None:
        return settled
    order = min((True, False), key=lambda order: _span(_days([*everywhere, *dates], order)))
    own = _days(dates, order)
    return order if _span(own) < len(own) else None


def _days(dates: Iterable[str], day_first: bool) -> set[int]:
    days = set()
    for text in dates:
        with suppress(ValueError):
            days.add(days_since_1970(text, day_first))
    return days


def _span(days: set[int]) -> int:
    return max(days, default=0) - min(days, default=0)


def as_written(day: int, written: Mapping[int, str]) -> str:
    """A day since 1970 as the file has it, or would have it."""
    if day in written:
        return written[day]
    known, text = next((known, text) for known, text in written.items() if is_ambiguous(text))
    form = "%d/%m/%Y" if days_since_1970(text, day_first=True) == known else "%m/%d/%Y"
    return (date(1970, 1, 1) + timedelta(day)).strftime(form.replace("/", text[-len("/2024")]))

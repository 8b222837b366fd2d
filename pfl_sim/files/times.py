"""Columns of times, as whole seconds and a fraction: one float cannot hold Unix seconds to the nanosecond."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import timedelta, timezone, tzinfo
from decimal import Decimal
from enum import Enum
from fractions import Fraction

import numpy as np

from pfl_sim.errors import InputError, quoted
from pfl_sim.files.cells import EMPTY, plain_number
from pfl_sim.files.dates import DAY, midnights
from pfl_sim.files.headings import plain_name
from pfl_sim.files.markers import is_marker
from pfl_sim.files.summer_time import to_utc
from pfl_sim.files.table import Table
from pfl_sim.files.timestamps import ADVICE, is_date, split_stamp
from pfl_sim.files.units import CLOCKS, SECONDS_IN
from pfl_sim.model.geometry import Floats, Indices, Mask

_LATEST = 10**11  # s; Unix milliseconds are beyond it
_THIS_CENTURY = 36_526, 73_050  # the first day of 2000 and the last of 2099, as a spreadsheet counts them
_RUN_ON = ("1899-12-31", "1900-01-01")  # the dates that spreadsheets' readers give a time of day past midnight
_BY_CHANCE = 1e-6  # the most chance that times lie on a sample rate's grid, for it to be believed
SAMPLE_RATES = (
    8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000, 64000, 88200, 96000, 176400, 192000, 250000, 256000,
    384000, 500000,
)  # fmt: skip


class TimeKind(Enum):
    SECONDS = "a number"
    TIME_OF_DAY = "a time of day with no date"
    LOCAL = "a timestamp with no zone"
    ZONED = "a timestamp with a zone"


@dataclass(frozen=True, eq=False)
class Times:
    """Timestamps count from 1970, in UTC if they have a zone; times of day count from midnight."""

    whole: Indices
    fraction: Floats  # in [0, 1]; NaN for an empty cell
    kind: TimeKind
    in_leap: Mask  # within a leap second, which counts as the first second of the next minute until `over_leaps`
    zone: tzinfo | None = None
    written: Mapping[int, str] = field(default_factory=dict)  # dates whose order of day and month is a guess, by day

    @property
    def given(self) -> Mask:
        return ~np.isnan(self.fraction)

    @property
    def seconds(self) -> Floats:
        return self.whole + self.fraction

    @property
    def leaps(self) -> Indices:
        """The leap seconds that these times show."""
        return np.unique(self.whole[self.in_leap])

    def over_leaps(self, leaps: Indices) -> "Times":
        """On a clock that counts these leap seconds, so that a difference across one is true."""
        if not len(leaps):
            return self
        return replace(self, whole=self.whole + np.searchsorted(leaps, self.whole - self.in_leap, side="right"))


def read_times(table: Table, column: str, unit: Fraction | None = None) -> Times:
    """`unit` is the seconds in one of a plain number; by default what the heading says, or one."""
    if holds_stamps(table.columns[column]):
        times = _stamps(table, column)
    else:
        times = _numbers(table, column, unit or _stated_unit(table, column))
        if unit in (None, 1) and column not in table.units and _are_spreadsheet_days(times.seconds[times.given]):
            cause = "looks like a spreadsheet's date; add (days) to its heading if so, and (s) if not"
            raise table.cell_fault(int(times.given.argmax()), column, cause)
    if column == "time" and not np.nan_to_num(times.fraction).any() and table.has("fraction"):
        return _with_fraction(table, times)
    return times


def _are_spreadsheet_days(values: Floats) -> bool:
    """Days since 1900, in this century, whose long fractions are whole milliseconds."""
    first, last = _THIS_CENTURY
    if not len(values) or values.min() < first or values.max() > last:
        return False
    long = np.unique(values[np.abs(values - np.round(values, 7)) > 1e-10])
    milliseconds = long % 1 * DAY * 1000
    return len(long) > 1 and bool((np.abs(milliseconds - np.round(milliseconds)) < 0.006).all())


def holds_stamps(cells: list[str]) -> bool:
    first = next((cell for cell in cells if cell.lower() not in EMPTY and not is_marker(cell)), "")
    return ":" in first or is_date(first) or re.match(r"\d{7,8}[T_ -]\d{6}", first) is not None


def _stated_unit(table: Table, column: str) -> Fraction:
    stated = table.units.get(column, "s")
    if stated not in SECONDS_IN and stated not in CLOCKS:
        raise InputError(f"{table.source}: the header gives {column} in {quoted(stated)}; convert it to seconds")
    return SECONDS_IN.get(stated, Fraction(1))


def _numbers(table: Table, column: str, unit: Fraction) -> Times:
    whole, fraction = np.zeros(len(table), np.int64), np.full(len(table), np.nan)
    marks, (above, below) = table.decimal_marks(column), unit.as_integer_ratio()
    for row, cell in enumerate(table.columns[column]):
        head, _, tail = cell.partition(".")
        if head.isdecimal() and tail.isdecimal() and len(cell) < 40 and (len(tail) != 3 or marks == {"."}):
            count, parts = int(head + tail), 10 ** len(tail)
        elif cell.lower() in EMPTY:
            continue
        else:
            try:
                count, parts = _ratio(plain_number(cell, marks))
            except ValueError as error:
                advice = f"; {ADVICE}, and the same on every row" if "not a number" in str(error) else ""
                raise table.cell_fault(row, column, f"{error}{advice}") from None
        seconds, rest = divmod(count * above, parts * below)
        if abs(seconds) > _LATEST:
            if is_marker(cell):
                continue
            advice = "if it counts ms, us or ns, say so with --tdoa-unit or in the heading"
            raise table.cell_fault(row, column, f"is more than {_LATEST:.0e} s; {advice}")
        whole[row], fraction[row] = seconds, rest / (parts * below)
    return Times(whole, fraction, TimeKind.SECONDS, np.zeros(len(table), np.bool_))


def _ratio(number: str) -> tuple[int, int]:
    if len(number) > 100 or abs(float(number)) > 1e40:
        raise ValueError("is too long or too large for a time")
    return Decimal(number).as_integer_ratio() if abs(float(number)) > 1e-40 else (0, 1)


def _stamps(table: Table, column: str) -> Times:
    whole, fraction = np.zeros(len(table), np.int64), np.full(len(table), np.nan)
    dates = table.columns["date"] if table.has("date") else None
    in_utc = 0 if table.units.get(column) in ("utc", "gmt") else None
    date_of, first_rows = np.zeros(len(table), np.int64), dict[str | None, int]()
    offsets, first_kind, in_leap = set[int | None](), None, np.zeros(len(table), np.bool_)
    of_day, local, zoned = TimeKind.TIME_OF_DAY, TimeKind.LOCAL, TimeKind.ZONED  # an enum is slow to look into
    for row, cell in enumerate(table.columns[column]):
        if cell.lower() in EMPTY:
            continue
        try:
            day, second, fraction[row], offset, leap = split_stamp(cell)
        except ValueError as error:
            if is_marker(cell):
                continue
            if column not in ("start", "stop") or not is_date(cell):
                raise table.cell_fault(row, column, error) from None
            day, second, fraction[row], offset, leap = cell, 0, 0.0, None, False
        if leap:
            in_leap[row] = True
        if day in _RUN_ON and first_kind is of_day:
            day, second = None, second + DAY
        if day is None and dates:
            day = dates[row].removesuffix(" 00:00:00")
        offset = in_utc if offset is None else offset
        kind = of_day if day is None else local if offset is None else zoned
        if kind is not (first_kind := first_kind or kind):
            raise table.cell_fault(row, column, mixed_kinds(kind, first_kind))
        offsets.add(offset)
        if day is None and len(offsets) > 1:
            raise table.cell_fault(row, column, "is in another zone than the rows before it; add the dates")
        whole[row], date_of[row] = second - (offset if offset and day else 0), first_rows.setdefault(day, row)
    if first_kind is TimeKind.TIME_OF_DAY:
        return Times(whole, fraction, first_kind, in_leap)
    starts, written = midnights(table, column, first_rows)
    times = Times(whole + starts[date_of], fraction, first_kind or TimeKind.LOCAL, in_leap, written=written)
    if first_kind is TimeKind.ZONED:
        offset = offsets.pop() if len(offsets) == 1 else 0
        return replace(times, zone=table.zone or timezone(timedelta(seconds=offset or 0)))
    if table.zone is not None:
        times.whole[times.given] = to_utc(table, column, np.flatnonzero(times.given), times.whole[times.given])
        return replace(times, kind=TimeKind.ZONED, zone=table.zone)
    return times


def mixed_kinds(kind: TimeKind, other: TimeKind) -> str:
    return f"is {kind.value}, and an earlier time is {other.value}; write all in one way"


def _with_fraction(table: Table, times: Times) -> Times:
    """Adds the part of a second that loggers keep in a column of its own."""
    name, stated = plain_name(table.heading("fraction"))
    unit = SECONDS_IN.get(stated or name) or SECONDS_IN.get(name.removesuffix("s"), Fraction(1))
    part = _numbers(table, "fraction", unit)
    for row in np.flatnonzero(times.given & ((part.whole != 0) | ~part.given))[:1]:
        cause = "is no part of a second; state its unit in the heading, or leave it out with --column fraction="
        raise table.cell_fault(row, "fraction", cause)
    return replace(times, fraction=times.fraction + part.fraction)


def evident_step(differences: Floats, unit: float, float_error: float) -> float:
    """The step, in s, to which times with these differences were rounded: a last digit or a sample. 0 if none shows."""
    values = np.unique(np.abs(differences[:: len(differences) // 20_000 + 1]))
    values = values[values > float_error]

    def on_grid(step: float, tolerance: float) -> bool:
        return bool((np.abs(values - step * np.round(values / step)) <= tolerance).all())

    if not len(values):
        return 0.0
    digits = (float(Fraction(unit) / 10**places) for places in range(19))
    digit = next((step for step in digits if step > 20 * float_error and on_grid(step, float_error)), 0.0)
    tolerance = digit + float_error
    for rate in SAMPLE_RATES:
        if on_grid(1 / rate, tolerance) and _log_chance_on_grid(len(values), tolerance * rate) < np.log(_BY_CHANCE):
            return 1 / rate
    return digit


def _log_chance_on_grid(count: int, tolerance: float) -> float:
    """That so many random values each lie within `tolerance` steps of a grid point."""
    return float(count * np.log(2 * tolerance))

"""Dates and times of day as people and loggers write them."""

import re
from calendar import isleap
from collections.abc import Iterable
from datetime import date
from functools import lru_cache
from typing import NamedTuple

_MONTHS = (
    "january", "february", "march", "april", "may", "june", "july", "august", "september", "october", "november",
    "december",
)  # fmt: skip
_ZONE = r" ?(?P<zone>Z|UTC|GMT|(?:UTC|GMT)? ?[+-]\d\d?(?::?\d\d)?)?"
_FRACTION = r"(?:[.,](?P<fraction>\d{1,18}))?"
_STAMP = re.compile(
    r"(?:(?P<date>\d{4}-\d\d-\d\d|\d{4}[:,]\d{3}(?=[:,])|.{5,30}?)(?:[T_]|,? +|(?<=[:,]\d{3})[:,]))?"
    rf"(?P<hour>\d{{1,4}}):(?P<minute>\d\d)(?::(?P<second>\d\d){_FRACTION})?"
    rf"(?: ?(?P<half>[AP])M)?{_ZONE}",
    re.IGNORECASE,
)
_COMPACT = re.compile(
    rf"(?P<date>\d{{7,8}})[T_ -](?P<hour>\d\d)(?P<minute>\d\d)(?P<second>\d\d){_FRACTION}(?P<half>){_ZONE}"
)
_YEAR_FIRST = re.compile(r"(?P<year>\d{4})(?P<mark>[-/.]|(?=\d{4}$))(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?)")
_DAY_OF_YEAR = re.compile(r"(?P<year>\d{4})[-/.:, ]?(?P<day>\d{3})")
_DAYS = re.compile(r"(\d{1,4}) days?")  # as pandas and Python write a duration
_YEAR_LAST = re.compile(r"(?P<first>\d\d?)(?P<mark>[-/.])(?P<second>\d\d?)(?P=mark)(?P<year>\d{4})")
_UNIX_DAY = date(1970, 1, 1).toordinal()
_YEARS = range(1678, 2262)  # those that pandas holds to the nanosecond
ADVICE = "write seconds, or a time as in 2024-03-01T10:00:00.123"


class Stamp(NamedTuple):
    date: str | None  # as written
    second: int  # of the day; with no date, it may run on into the next ones
    fraction: float
    offset: int | None  # the zone's seconds ahead of UTC
    leap: bool  # it is within a leap second


def split_stamp(text: str) -> Stamp:
    """Raises ValueError with the cause."""
    match = _STAMP.fullmatch(text) or _COMPACT.fullmatch(text)
    if not match:
        if re.fullmatch(r"\d\d?:\d\d[.,]\d+", text):
            raise ValueError("has no hour, as when a spreadsheet shortens a time; save the workbook as .xlsx instead")
        raise ValueError(f"is not a time; {ADVICE}")
    day, hours, minutes, seconds, digits, half, zone = match.groups()
    hour, minute, second = int(hours), int(minutes), int(seconds or 0)
    if day and day[-1] in "ys" and (days := _DAYS.fullmatch(day)):
        day, hour = None, hour + 24 * int(days[1])
    fraction = float("." + digits) if digits else 0.0
    # Rounding makes :60.000 of any minute. A leap second ends an hour of UTC, which zones move by quarters.
    leap = second == 60 and fraction > 0
    if (hour > 12 if half else hour > 23 and day) or minute > 59 or second > 60 or (leap and minute % 15 != 14):
        raise ValueError("is no time of day")
    if half:
        hour = hour % 12 + 12 * (half in "Pp")
    return Stamp(day, 3600 * hour + 60 * minute + second, fraction, _offset(zone), leap)


@lru_cache(maxsize=256)
def _offset(zone: str | None) -> int | None:
    if zone is None:
        return None
    match = re.search(r"(?P<sign>[+-])(?P<hours>\d\d??):?(?P<minutes>\d\d)?$", zone)
    if not match:
        return 0
    hours, minutes = int(match["hours"]), int(match["minutes"] or 0)
    if hours > 14 or minutes > 59:
        raise ValueError("has no such time zone")
    return (3600 * hours + 60 * minutes) * (-1 if match["sign"] == "-" else 1)


def day_comes_first(dates: Iterable[str]) -> bool | None:
    """What these dates settle about one such as 01/02/2024, if anything."""
    matches = [match for match in map(_YEAR_LAST.fullmatch, dates) if match]
    first, second = (any(int(match[place]) > 12 for match in matches) for place in ("first", "second"))
    return first if first != second else None


def is_date(text: str) -> bool:
    """Whether this is a date alone, and no number."""
    return re.fullmatch(r"\d{1,4}([-/. ])(\d\d?|[A-Za-z]{3,9})\1\d{1,4}", text) is not None


def is_ambiguous(text: str) -> bool:
    """Whether a date, taken alone, could have the day or the month first."""
    match = _YEAR_LAST.fullmatch(text)
    return match is not None and len(parts := {int(match["first"]), int(match["second"])}) == 2 and max(parts) <= 12


def days_since_1970(text: str, day_first: bool | None) -> int:
    """Raises ValueError with the cause."""
    later = 0
    if match := _DAY_OF_YEAR.fullmatch(text):
        year, month, day, later = int(match["year"]), 1, 1, int(match["day"]) - 1
        if not 0 <= later < 365 + isleap(year):
            raise ValueError("has no such day of the year")
    elif match := _YEAR_FIRST.fullmatch(text):
        year, month, day = int(match["year"]), int(match["month"]), int(match["day"])
    elif match := _YEAR_LAST.fullmatch(text):
        day, month, year = int(match["first"]), int(match["second"]), int(match["year"])
        if day_first is None and day != month:
            raise ValueError(f"could have the day or the month first; write the year first, as in {year}-12-31")
        if not day_first:
            day, month = month, day
    else:
        year, month, day = _with_named_month(text)
    try:
        days = date(year, month, day).toordinal() - _UNIX_DAY
    except ValueError:
        raise ValueError("has no such date") from None
    if year not in _YEARS:
        raise ValueError(f"is not between the years {_YEARS[0]} and {_YEARS[-1]}")
    return days + later


def _with_named_month(text: str) -> tuple[int, int, int]:
    words, numbers = re.findall(r"[a-z]{3,}", text.lower()), sorted(re.findall(r"\d+", text), key=len)
    months = [number for word in words for number, name in enumerate(_MONTHS, start=1) if name.startswith(word)]
    if len(months) != 1 or len(numbers) != 2 or len(numbers[0]) > 2 or len(numbers[1]) != 4:
        raise ValueError("has a date that cannot be read for sure; write it as in 2024-12-31")
    return int(numbers[1]), months[0], int(numbers[0])

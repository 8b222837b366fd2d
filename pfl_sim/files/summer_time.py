"""Local times with no zone, on the two nights of the year when clocks are put forward or back."""

from datetime import datetime, timedelta, tzinfo
from zoneinfo import ZoneInfo

import numpy as np

from pfl_sim.errors import InputError, quoted, warn
from pfl_sim.files.table import Table
from pfl_sim.model.geometry import Indices

_HOUR = 3600
_QUARTER = 900  # s; zones change their offsets only at quarters of an hour
_DISORDER = 60  # s; a smaller step back is only rows out of order
# One zone for each rule of summer time in wide use: all of North America changes at the same local time.
_RULES = (
    "Europe/Berlin", "Europe/London", "Europe/Helsinki", "Atlantic/Azores", "America/New_York", "America/Havana",
    "America/Santiago", "Australia/Sydney", "Pacific/Auckland", "Asia/Jerusalem", "Africa/Cairo",
)  # fmt: skip


def named_zone(name: str | None) -> tzinfo | None:
    try:
        return None if name is None else ZoneInfo(str(name))
    except (KeyError, ValueError, OSError):
        raise InputError(f"--timezone: should be a name such as Europe/Berlin or UTC; got {quoted(name)}") from None


def _offsets(local: int, zone: tzinfo | None) -> tuple[int, int]:
    """A zone's seconds ahead of UTC at a local time, before and after any change that repeats or skips that time."""
    moment = (datetime(1970, 1, 1) + timedelta(seconds=local)).replace(tzinfo=zone)
    before, after = (int((moment.replace(fold=fold).utcoffset() or timedelta()).total_seconds()) for fold in (0, 1))
    return before, after


def to_utc(table: Table, column: str, rows: Indices, local: Indices) -> Indices:
    """From the table's zone. An hour that comes twice is the second one after the rows step back within it."""
    quarters, quarter_of = np.unique(local // _QUARTER, return_inverse=True)
    offsets = np.array([_offsets(quarter * _QUARTER, table.zone) for quarter in quarters.tolist()], np.int64)
    before, after = offsets.reshape(-1, 2)[quarter_of].T
    for row in rows[before < after][:1]:
        raise table.cell_fault(row, column, f"is in the hour that {table.zone} skips; did the clock keep one offset?")
    twice = before > after
    backs = np.cumsum(twice & np.append(False, twice[:-1] & (np.diff(local) < -_DISORDER)))
    second = (backs - np.maximum.accumulate(np.where(twice, 0, backs))) % 2 == 1
    if twice.any() and not second.any():
        warn(
            f"{table.place(rows[twice][0])}: {table.zone} has this hour twice, and the order of the rows does not "
            f"show which is meant, so its {twice.sum()} times are taken as the first"
        )
    return local - np.where(second, after, before)


def warn_of_clock_changes(table: Table, rows: Indices, local: Indices, receiver_of: Indices) -> None:
    """Of a step back, or a silent hour, just where summer time ends or begins somewhere. `rows` are in order."""
    order = np.argsort(receiver_of, kind="stable")
    steps = np.where(np.diff(receiver_of[order]) == 0, np.diff(local[order]), 0)
    back = order[1:][(steps < -_DISORDER) & (steps >= -_HOUR)]
    in_time = np.argsort(local, kind="stable")
    gaps = np.diff(local[in_time])
    # The hour is missing from a gap that is like the others without it.
    forward = in_time[1:][(gaps >= _HOUR) & (gaps <= _HOUR + 2 * gaps[gaps < _HOUR].max(initial=0))]
    for change, sign, places, earlier in (("back", 1, back, 0), ("forward", -1, forward, 1)):
        hours, firsts = np.unique(local[places] // _HOUR - earlier, return_index=True)
        for hour, place in zip(hours.tolist(), places[firsts], strict=True):
            if any(np.sign(np.subtract(*_offsets(hour * _HOUR, ZoneInfo(name)))) == sign for name in _RULES):
                effect = "two hours are mixed as one" if sign > 0 else "an hour that never passed splits what spans it"
                warn(
                    f"{table.place(rows[place])}: the clock seems to be put {change} here, for summer time. The times "
                    f"have no zone, so {effect}. Give theirs, as in --timezone Europe/Berlin"
                )
                return

"""Tables of arrival times: long, wide, or one stream with no frames."""

from dataclasses import dataclass, replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from pfl_sim.errors import InputError, quoted
from pfl_sim.files.clock import FLOAT_SECONDS, Clock
from pfl_sim.files.dates import DAY
from pfl_sim.files.deployments import places_at, warn_of_undeployed
from pfl_sim.files.events import settle_frame_column
from pfl_sim.files.framed import FramedRows, day_numbers
from pfl_sim.files.headings import Layout, column_option, place_columns, plain_name
from pfl_sim.files.markers import marked
from pfl_sim.files.names import NameIndex, number_frames, receiver_numbers
from pfl_sim.files.positions import Receivers
from pfl_sim.files.summer_time import warn_of_clock_changes
from pfl_sim.files.table import Table
from pfl_sim.files.times import TimeKind, Times, evident_step, holds_stamps, mixed_kinds, read_times
from pfl_sim.files.units import DURATIONS, time_unit
from pfl_sim.files.wide import WIDE, check_spare_columns, receiver_columns
from pfl_sim.model.geometry import Floats, Indices

_REFERENCE = Layout(("receiver_b",), ())
_LONGEST_FINE_GAP = 1000  # s; as a float, a longer one is too coarse to show how the times were rounded


@dataclass(frozen=True, eq=False)
class ArrivalRows(FramedRows):
    """From `frame_of` to `rows` there is one entry an arrival, by frame, then receiver, then time."""

    frame_of: Indices
    receiver_of: Indices
    whole: Indices  # s since the frame's origin, which is its first arrival
    fraction: Floats  # what is left, in [0, 1]
    times: Floats  # the sum of those two
    rows: Indices  # in `table`
    stream: bool  # there is no frame column, and so one frame
    clock: Clock
    unit: Fraction  # the seconds in one of the table's numbers
    resolution: float  # s; the step to which the times were evidently rounded, or 0


class _Cells(NamedTuple):
    """Every cell that could hold an arrival, empty ones too."""

    times: Times
    receiver_of: Indices
    rows: Indices
    unit: Fraction


def read_arrivals(table: Table, receivers: Receivers, asked: Fraction | None, speed: float) -> ArrivalRows:
    """`asked` is what the user says of the times' unit, if anything."""
    if not len(table):
        raise InputError(f"{table.source}: has no rows of arrivals")
    wide = table.layout is WIDE
    cells = (_wide_cells if wide else _long_cells)(table, receivers.distinct, asked, speed)
    if not wide:
        settle_frame_column(table, cells.receiver_of, cells.times.seconds)
    stream = not wide and "frame" not in table.columns
    if wide and "frame" not in table.columns:
        frames, frame_of_row = [str(row) for row in range(len(table))], np.arange(len(table))
    else:
        frames, frame_of_row = number_frames(table, None if wide else cells.receiver_of)

    times = _steady_times(table, cells, frames, frame_of_row[cells.rows], receivers.width / speed, stream)
    places = places_at(receivers, cells.receiver_of, times, cells.unit)
    warn_of_undeployed(table, cells.rows[places < 0])
    table.left_out["no time"] += (
        len(table) - len(np.unique(cells.rows[times.given])) if wide else int((~times.given).sum())
    )
    given, leaps = times.given & (places >= 0), times.leaps
    receiver_of, rows, fraction = places[given], cells.rows[given], times.fraction[given]
    frame_of, whole = frame_of_row[rows], times.over_leaps(leaps).whole[given]
    by_time = np.lexsort((fraction, whole, frame_of))
    clock = _clock(table, times, len(frames), frame_of[by_time], whole[by_time], fraction[by_time])
    gaps = (np.diff(whole[by_time]) + np.diff(fraction[by_time]))[np.diff(frame_of[by_time]) == 0]
    if len(gaps) > 2 and not gaps.any():
        _refuse_equal_times(table, len(frames))
    gaps = gaps[gaps < _LONGEST_FINE_GAP]

    order = by_time[np.lexsort((receiver_of[by_time], frame_of[by_time]))]
    frame_of = frame_of[order]
    borrowed, fraction = np.divmod(fraction[order] - clock.fraction[frame_of], 1.0)
    whole = whole[order] - clock.whole[frame_of] + borrowed.astype(np.int64)
    return ArrivalRows(
        table=table,
        frames=frames,
        frame_of_row=frame_of_row,
        frame_of=frame_of,
        receiver_of=receiver_of[order],
        whole=whole,
        fraction=fraction,
        times=whole + fraction,
        rows=rows[order],
        stream=stream,
        clock=clock,
        unit=cells.unit,
        resolution=evident_step(gaps, float(cells.unit), 1e-15 * gaps.max(initial=1)),
    )


def _steady_times(
    table: Table, cells: _Cells, frames: list[str], frame_of: Indices, crossing: float, stream: bool
) -> Times:
    """Without the numbers that mark a miss, and running on over midnight."""
    times, unit = cells.times, float(cells.unit)
    if times.kind is not TimeKind.TIME_OF_DAY:
        missing = marked(table.source, "arrival", times.seconds / unit, frame_of, crossing / unit, are_times=True)
        times = replace(times, fraction=np.where(missing, np.nan, times.fraction))
    given = times.given
    if times.kind is TimeKind.LOCAL:
        warn_of_clock_changes(table, cells.rows[given], times.whole[given], cells.receiver_of[given])
    if times.kind is TimeKind.TIME_OF_DAY:
        whole = times.whole + DAY * day_numbers(times, None if stream else frames, frame_of, cells.rows)
        if stream:
            _check_one_night(table, whole[given], cells.receiver_of[given], cells.rows[given])
        return replace(times, whole=whole)
    return times


def _unit(table: Table, column: str, stated: str | None, asked: Fraction | None, speed: float) -> Fraction:
    if holds_stamps(table.columns[column]):
        if asked not in (None, 1):
            raise InputError(f"{table.source}: has timestamps, to which --tdoa-unit does not apply")
        return Fraction(1)
    if stated != DURATIONS and plain_name(table.heading(column))[0] in ("sample", "samples"):
        stated = "samples"
    return time_unit(table.source, "time", stated, asked, speed)


def _long_cells(table: Table, names: list[str], asked: Fraction | None, speed: float) -> _Cells:
    receiver_of = receiver_numbers(table, "receiver", names)
    place = place_columns(table.grid.headings, _REFERENCE, {}).places.get("receiver_b")
    if place in table.spare_places() and "receiver_b" not in table.placement.declined:
        index = NameIndex(names)
        if all(index.alike(cell) for cell in set(table.cells_at(place or 0))):
            raise InputError(
                f"{table.grid.header_place}: has a column of references, and no delays. If the times are delays, give "
                f"{column_option('tdoa', table.heading('time'))}; if they are arrivals, --column receiver_b="
            )
    unit = _unit(table, "time", table.units.get("time"), asked, speed)
    return _Cells(read_times(table, "time", unit), receiver_of, np.arange(len(table)), unit)


def _wide_cells(table: Table, names: list[str], asked: Fraction | None, speed: float) -> _Cells:
    check_spare_columns(table, names)
    columns = receiver_columns(table.placement)
    # The end of a name such as `north_m` is no unit.
    stated = {
        column: table.units.get(column)
        if table.first_row
        or table.units.get(column) == DURATIONS
        or table.heading(column).casefold() != name.casefold()
        else None
        for name, column in columns.items()
    }
    if None in stated.values() and set(stated.values()) - {None, "s", DURATIONS} and asked is None:
        raise InputError(f"{table.grid.header_place}: only some receivers' columns state a unit; state it for all")
    units = [_unit(table, column, stated[column], asked, speed) for column in stated]
    parts = [read_times(table, column, unit) for column, unit in zip(stated, units, strict=True)]
    first = next((part for part in parts if part.given.any()), parts[0])
    for column, part in zip(stated, parts, strict=True):
        if part.given.any() and part.kind is not first.kind:
            raise table.cell_fault(int(part.given.argmax()), column, mixed_kinds(part.kind, first.kind))
    times = replace(
        first,
        whole=np.concatenate([part.whole for part in parts]),
        fraction=np.concatenate([part.fraction for part in parts]),
        in_leap=np.concatenate([part.in_leap for part in parts]),
        written={day: text for part in parts for day, text in part.written.items()},
    )
    receiver_of = np.repeat([names.index(name) for name in columns], len(table))
    return _Cells(times, receiver_of, np.tile(np.arange(len(table)), len(parts)), min(units))


def _check_one_night(table: Table, whole: Indices, group_of: Indices, rows: Indices) -> None:
    """A stream of several days needs its dates: nothing shows on which day each receiver began."""
    order = np.argsort(group_of, kind="stable")
    steps = np.where(np.diff(group_of[order]) == 0, np.diff(whole[order]), 0)
    # Rows in no order step back as often as forward, and tell nothing.
    if (steps < -DAY // 2).any() and (steps < 0).sum() < (steps > 0).sum() / 3:
        raise table.cell_fault(rows[order[steps.argmin() + 1]], "time", "seems to be on the next day; add the dates")


def _clock(table: Table, times: Times, frames: int, frame_of: Indices, whole: Indices, fraction: Floats) -> Clock:
    """The arrays are by frame, then time."""
    clock = Clock(
        np.zeros(frames, np.int64), np.full(frames, np.nan), times.kind, times.zone, None, times.leaps, times.written
    )
    heard, firsts = np.unique(frame_of, return_index=True)
    clock.whole[heard], clock.fraction[heard] = whole[firsts], fraction[firsts]
    column = next(iter(receiver_columns(table.placement).values()), "time")
    example = next((value for value in table.values(column) if value is not None and value == value), None)
    if times.kind is TimeKind.ZONED:
        return replace(clock, zone=getattr(example, "tzinfo", None) or times.zone)
    if times.kind is TimeKind.SECONDS and np.abs(whole).max(initial=0) > FLOAT_SECONDS:
        if isinstance(example, float) and "fraction" not in table.columns:
            return clock
        in_nanoseconds = np.abs(fraction * 1e9 - np.round(fraction * 1e9)).max() < 1e-6
        return replace(clock, decimals=9 if in_nanoseconds else 15)
    return clock


def _refuse_equal_times(table: Table, frames: int) -> None:
    """One frame may well have a source midway between the receivers, but not every one of several."""
    if frames > 3:
        where = f" in {quoted(table.heading('time'))}" if table.layout is not WIDE else ""
        raise InputError(
            f"{table.source}: in every frame, all receivers have the same time{where}. Are the times too coarse, "
            "or is the arrival in another column? --column time=HEADING names it"
        )

"""Receivers that were moved: which of a receiver's places each measurement was made from."""

from dataclasses import replace
from fractions import Fraction

import numpy as np

from pfl_sim.errors import InputError, quoted, warn
from pfl_sim.files.dates import DAY
from pfl_sim.files.positions import Receivers
from pfl_sim.files.table import Table
from pfl_sim.files.times import TimeKind, Times, read_times
from pfl_sim.files.timestamps import is_date
from pfl_sim.model.geometry import Floats, Indices

NOT_DEPLOYED = "not within one start and stop of its receiver"


def places_at(receivers: Receivers, named: Indices, times: Times, unit: Fraction) -> Indices:
    """Each measurement's entry of `receivers`, or -1 if its receiver was nowhere then.

    `named` counts in `receivers.distinct`. A plain start or stop is in seconds or in `unit`, whichever covers more.
    """
    table, firsts = receivers.table, np.array([receivers.names.index(name) for name in receivers.distinct])
    if not {"start", "stop"} & table.placement.matches.keys():
        return firsts[named]
    try:
        units = dict.fromkeys((None, unit if not {"start", "stop"} & table.units.keys() and unit != 1 else None))
        readings = [_covering(receivers, named, times, *_periods(table, times, each)) for each in units]
        places = max(readings, key=lambda places: (places[times.given] >= 0).sum())
        if times.given.any() and (places[times.given] < 0).all():
            raise InputError(f"{table.source}: no measurement is between the start and stop of its receiver")
    except InputError as error:
        if receivers.were_moved:
            raise
        warn(f"{error}. No receiver was moved, so start and stop are not used")
        return firsts[named]
    return np.where(times.given, places, firsts[named])


def _periods(table: Table, times: Times, unit: Fraction | None) -> tuple[Floats, Floats]:
    """Each row's start and stop, on the clock of `times`. An empty one leaves the period open."""
    ends = []
    for column, never in (("start", -np.inf), ("stop", np.inf)):
        seconds = np.full(len(table), np.nan)
        if table.has(column) and (own := read_times(table, column, unit)).given.any():
            seconds, kinds = own.seconds, {own.kind, times.kind}
            if own.kind is TimeKind.LOCAL and times.kind is TimeKind.ZONED:
                seconds = read_times(replace(table, zone=times.zone), column).seconds
            elif len(kinds) > 1 and kinds != {TimeKind.SECONDS, TimeKind.ZONED}:
                cause = f"is {own.kind.value}, and each measurement's time {times.kind.value}; write both in one way"
                raise table.cell_fault(int(own.given.argmax()), column, cause)
            if own.kind is TimeKind.TIME_OF_DAY:  # on the day that puts it nearest to the measurements
                middle = (np.nanmin(times.seconds) + np.nanmax(times.seconds)) / 2
                seconds = seconds + DAY * np.round((middle - seconds) / DAY) * (np.nanmax(times.seconds) >= DAY)
        ends.append(np.where(np.isnan(seconds), never, seconds))
    return ends[0], ends[1]


def _covering(receivers: Receivers, named: Indices, times: Times, start: Floats, stop: Floats) -> Indices:
    table, seconds = receivers.table, times.seconds
    names = np.array(receivers.names, object)[receivers.entry_of_row]
    # A date alone lasts to the end of its day. On a day that two places share, neither is known to be the one.
    days = [DAY * is_date(cell) for cell in table.columns.get("stop", [""] * len(table))]
    places, order = np.full(len(named), -1), np.argsort(named, kind="stable")
    heard_by = np.split(order, np.searchsorted(named[order], np.arange(1, len(receivers.distinct))))
    for name, own in zip(receivers.distinct, heard_by, strict=True):
        rows = sorted(np.flatnonzero(names == name).tolist(), key=lambda row: (start[row], stop[row]))
        for row, following in zip(rows, [*rows[1:], None], strict=True):
            begin = start[row] if row == rows[0] or np.isfinite(start[row]) else stop[rows[rows.index(row) - 1]]
            end = stop[row]
            if following is not None and np.isinf(end):
                end = start[following]
            if end + days[row] <= begin:
                raise table.fault(row, f"the receiver {quoted(name)} has no time between its start and its stop")
            if following is not None and -np.inf < start[following] < end:
                raise table.fault(
                    following,
                    f"the receiver {quoted(name)} is still at its place of {table.row_word} {table.lines[row]}",
                )
            within, entry = own[(seconds[own] >= begin) & (seconds[own] < end + days[row])], receivers.entry_of_row[row]
            places[within] = np.where(np.isin(places[within], (-1, entry)), entry, -2)
    return places.clip(-1)


def warn_of_undeployed(table: Table, rows: Indices) -> None:
    if len(rows):
        table.left_out[NOT_DEPLOYED] += len(rows)
        warn(f"{table.place(rows.min())}: this and {len(rows) - 1} more are left out: each is {NOT_DEPLOYED}")

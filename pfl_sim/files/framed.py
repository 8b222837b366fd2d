"""What tables of delays and of arrivals share: their frames, and when each frame was."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pfl_sim.errors import quoted, warn
from pfl_sim.files.cells import is_number
from pfl_sim.files.dates import DAY
from pfl_sim.files.summer_time import warn_of_clock_changes
from pfl_sim.files.table import Table
from pfl_sim.files.times import TimeKind, Times, holds_stamps, read_times
from pfl_sim.files.timestamps import split_stamp
from pfl_sim.model.geometry import Floats, Indices

_NEW_DAY = 3600  # s; where a time of day falls by less, frames are only out of order
_IN_ORDER = 3  # steps one way for each step the other way; frames in no order have as many of each


@dataclass(frozen=True, eq=False)
class FramedRows:
    table: Table
    frames: list[str]
    frame_of_row: Indices  # for every row of the table, misses included

    def frame_values(self, labels: Iterable[str] | None = None) -> list[Any]:
        """The frames, or these labels, as the user had them in memory; from a file, their text."""
        return [self.table.frame_values.get(label, label) for label in (self.frames if labels is None else labels)]

    @cached_property
    def frame_times(self) -> Floats | None:
        """Each frame's time in seconds, from a time column beside the measurements, or from frames named by it."""
        table = self.table
        if "time" in table.layout.extras and table.has("time"):
            column = "time"
        elif "frame" in table.columns and all(map(_is_stamp, self.frames)):
            column = "frame"
        else:
            return None
        times = read_times(table, column)
        if not times.given.any():
            return None
        rows, count = np.flatnonzero(times.given), len(self.frames)
        frame_of, seconds = self.frame_of_row[rows], steady_seconds(times, self.frames, self.frame_of_row)[rows]
        counts = np.bincount(frame_of, minlength=count)
        for row in np.flatnonzero(counts[self.frame_of_row] == 0)[:1]:
            raise table.fault(row, f"frame {quoted(self.frames[self.frame_of_row[row]])} has no time")
        first, last = np.full(count, np.inf), np.full(count, -np.inf)
        np.minimum.at(first, frame_of, seconds)
        np.maximum.at(last, frame_of, seconds)
        # Each row may have a time of its own, as long as its frame is over before the next one is.
        order = np.lexsort((last, first))
        for frame in order[:-1][(last[order[:-1]] >= last[order[1:]]) & (last > first)[order[:-1]]][:1]:
            row = rows[(frame_of == frame) & (seconds == last[frame])][0]
            cause = f"is a second time for frame {quoted(self.frames[frame])}, which then outlasts the next frame"
            raise table.cell_fault(row, column, cause)
        if times.kind is TimeKind.LOCAL:
            warn_of_clock_changes(table, rows, times.whole[rows], 0 * rows)
        if times.written:
            day, text = min(times.written.items())
            warn(f"{table.source}: {text} is taken as {np.datetime64(day, 'D')}, which changes no position")
        return first + np.bincount(frame_of, seconds - first[frame_of], count) / counts


def steady_seconds(times: Times, frames: list[str] | None = None, frame_of: Indices | None = None) -> Floats:
    """Float seconds that run on over midnight and over leap seconds. With no frames, each row is one."""
    rows = np.arange(len(times.whole))
    times = replace(
        times, whole=times.whole + DAY * day_numbers(times, frames or [], rows if frame_of is None else frame_of, rows)
    )
    return times.over_leaps(times.leaps).seconds


def _is_stamp(label: str) -> bool:
    try:
        return holds_stamps([label]) and bool(split_stamp(label))
    except ValueError:
        return False


def day_numbers(times: Times, frames: list[str] | None, frame_of: Indices, rows: Indices) -> Indices:
    """The day of each time of day, from the frames' sequence: that of their numbers, or else of their rows.

    Frames in no order, and a stream, whose `frames` are None, are taken to lie as close together as they can.
    """
    given = times.given
    if times.kind is not TimeKind.TIME_OF_DAY or not given.any() or np.ptp(times.whole[given]) > DAY:
        return np.zeros(len(given), np.int64)
    ordered = np.sort(times.whole[given])
    gaps = np.diff(ordered, prepend=ordered[0])
    closest = ((times.whole < ordered[gaps.argmax()]) & (gaps.max() > DAY / 2)).astype(np.int64)
    if frames is None:
        return closest
    by_row = np.flatnonzero(given)[np.argsort(rows[given], kind="stable")]
    heard, firsts = np.unique(frame_of[by_row], return_index=True)
    numbered = bool(frames) and all(map(is_number, frames))
    sequence = np.arange(len(heard)) if numbered else np.argsort(firsts)
    starts = times.whole[by_row[firsts[sequence]]]
    steps = np.diff(starts)
    falls, rises = int((steps < 0).sum()), int((steps > 0).sum())
    # Rows that were sorted by the time of day hide a midnight that they run straight through.
    hidden = not numbered and not (falls and rises) and DAY - np.ptp(ordered) < _NEW_DAY
    if hidden or _IN_ORDER * min(falls, rises) > max(falls, rises) or rises < falls < _IN_ORDER:
        return closest
    turns = (steps < -_NEW_DAY) * 1 if rises >= falls else (steps > _NEW_DAY) * -1
    days = np.append(0, np.cumsum(turns))
    anchors = np.zeros(frame_of.max() + 1, np.int64)
    anchors[heard[sequence]] = starts + DAY * (days - days.min())
    numbers = np.round((anchors[frame_of] - times.whole) / DAY).astype(np.int64)
    return numbers - numbers[given].min()

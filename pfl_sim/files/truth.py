"""The table of true positions, matched to the measurements' frames and clock."""

from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from functools import cached_property

import numpy as np

from pfl_sim.errors import InputError, quoted, warn
from pfl_sim.files.arrivals import ArrivalRows
from pfl_sim.files.dates import DAY
from pfl_sim.files.framed import FramedRows, steady_seconds
from pfl_sim.files.headings import Match, chosen_places, is_frame_word
from pfl_sim.files.names import NameIndex, meaning
from pfl_sim.files.positions import Receivers, coordinates, has_height, is_geographic
from pfl_sim.files.table import Table
from pfl_sim.files.times import TimeKind, read_times
from pfl_sim.files.wide import WIDE
from pfl_sim.model.geometry import Floats, Indices, Mask


@dataclass(frozen=True, eq=False)
class Truth:
    """`frame_of`, `coordinates`, `rows`, `times` and `ids` have one entry a true source, in the table's order."""

    table: Table
    measurements: FramedRows
    frames: list[str]  # those of the measurements, and then any that only the truth has
    known: Mask  # for each of `frames`: whether it has a row, be it one with no coordinates
    frame_of: Indices
    coordinates: Floats
    rows: Indices  # in `table`
    geographic: bool
    has_height: bool
    by_time: bool = False  # only its times tie it to the measurements' frames, so `frame_of` is still all 0
    path_times: Floats | None = None  # if the entries were interpolated between the table's rows

    def by_frame(self, values: Floats | None = None) -> dict[str, Floats]:
        """The coordinates in each frame, or any other values with one entry a source."""
        order = np.argsort(self.frame_of, kind="stable")
        starts = np.searchsorted(self.frame_of[order], np.arange(1, len(self.frames)))
        parts = np.split((self.coordinates if values is None else values)[order], starts)
        return dict(zip(self.frames, parts, strict=True))

    @cached_property
    def ids(self) -> list[str] | None:
        """Which source each is, from a column such as `track` or `id`."""
        if not self.table.has("track"):
            return None
        cells = self.table.columns["track"]
        for row in self.rows:
            if not cells[row]:
                raise self.table.cell_fault(row, "track", "")
        return [cells[row] for row in self.rows]

    @cached_property
    def times(self) -> Floats | None:
        """In float seconds on the measurements' common clock, as `clock.seconds` and `frame_times` are."""
        if self.path_times is not None or not self.table.has("time"):
            return self.path_times
        times = read_times(self.table, "time", self._shared_unit())
        if not times.given.any():
            return None
        for row in self.rows[~times.given[self.rows]][:1]:
            raise self.table.cell_fault(row, "time", "is not a time")
        arrivals = self.measurements
        if not isinstance(arrivals, ArrivalRows) or not len(arrivals.rows) or not len(self.rows):
            theirs = arrivals.frame_times if times.kind is TimeKind.TIME_OF_DAY else None
            return self._on_their_days(times.kind, steady_seconds(times)[self.rows], theirs)
        kinds, seconds = {times.kind, arrivals.clock.kind}, times.seconds[self.rows]
        if len(kinds) > 1 and TimeKind.SECONDS not in kinds:
            cause = f"is {times.kind.value}, and each arrival {arrivals.clock.kind.value}; write both in one way"
            raise self.table.cell_fault(self.rows[0], "time", cause)
        heard = arrivals.clock.seconds(arrivals.frame_of) + arrivals.times
        readings = [seconds]
        if times.kind is TimeKind.TIME_OF_DAY:
            seconds = seconds + DAY * (_outside(seconds + DAY, heard) < _outside(seconds, heard))
            readings = [self._on_their_days(times.kind, seconds, arrivals.clock.seconds(slice(None)))]
        elif times.kind is TimeKind.SECONDS and "time" not in self.table.units:
            readings.append(seconds * float(arrivals.unit))  # with no unit of their own, they may share the arrivals'
        seconds = min(readings, key=lambda reading: abs(np.median(reading) - np.median(heard)))
        return seconds + np.searchsorted(arrivals.clock.leaps, seconds - times.in_leap[self.rows], side="right")

    def _on_their_days(self, kind: TimeKind, seconds: Floats, frame_times: Floats | None) -> Floats:
        """Times of day on the days of their frames."""
        if kind is not TimeKind.TIME_OF_DAY or self.by_time or frame_times is None:
            return seconds
        theirs = np.append(frame_times, np.nan)[np.minimum(self.frame_of, len(frame_times))]
        return seconds + DAY * np.nan_to_num(np.round((theirs - seconds) / DAY))

    def _shared_unit(self) -> Fraction | None:
        """The arrivals' unit, where the truth's times cannot be seconds."""
        if not isinstance(self.measurements, ArrivalRows) or not len(self.rows):
            return None
        digits = self.table.columns["time"][self.rows[0]].partition(".")[0]
        counted = self.table.units.get("time") == "samples"
        too_late = "time" not in self.table.units and digits.isdecimal() and len(digits) > 11
        return self.measurements.unit if counted or too_late else None


def _outside(times: Floats, heard: Floats) -> Floats:
    return np.maximum(np.maximum(heard.min() - times, times - heard.max()), 0)


def read_truth(table: Table, measurements: FramedRows, receivers: Receivers) -> Truth:
    if is_geographic(table) != receivers.geographic and receivers.crs is None:
        kinds = "x and y", "latitude and longitude"
        raise InputError(
            f"{table.source}: has {kinds[is_geographic(table)]}, and the receivers {kinds[receivers.geographic]}; "
            "give both in one way"
        )
    labels = _labels(table, measurements)
    frames, frame_of = _match_frames(table, labels or measurements.frames[:1] * len(table), measurements.frames)
    points = coordinates(table, receivers.crs, may_be_empty=True)
    rows = np.flatnonzero(~np.isnan(points[:, 0]))
    if receivers.geographic and len(rows):
        _check_not_swapped(table, points[rows], receivers.coordinates)
    known = np.bincount(frame_of, minlength=len(frames)) > 0
    return Truth(
        table, measurements, frames, known, frame_of[rows], points[rows], rows, receivers.geographic, has_height(table),
        by_time=labels is None and bool(len(rows)),
    )  # fmt: skip


def _labels(table: Table, measurements: FramedRows) -> list[str] | None:
    """Each row's frame, as the truth spells it; None if it has times instead."""
    theirs, frames = measurements.table, measurements.frames
    if isinstance(measurements, ArrivalRows) and measurements.stream and table.has("time"):
        return None
    if "frame" not in table.columns and "frame" in theirs.columns and "frame" not in table.placement.declined:
        for place in chosen_places(table.grid.headings, [theirs.heading("frame")])[:1]:
            if place != table.placement.places.get("time") or _are_frames(table.cells_at(place), frames):
                table.use("frame", place)
    if "frame" in table.columns and "frame" not in theirs.columns and len(frames) == 1:
        labels = table.names("frame") if "" not in table.columns["frame"] else []
        # The measurements may name their one event in a constant column.
        for place in theirs.spare_places():
            if is_frame_word(theirs.grid.headings[place]) and len(own := set(theirs.cells_at(place))) == 1:
                event = meaning(own.pop())
                if event in map(meaning, labels) and frames[0] not in labels:
                    return [frames[0] if meaning(label) == event else label for label in labels]
        if table.placement.matches["frame"] is Match.USUAL:
            table.drop("frame")  # it numbers the sources of the one frame
    if "frame" in table.columns:
        return table.names("frame")
    if theirs.layout is WIDE and "frame" not in theirs.columns and len(table) == len(frames):
        return frames
    if len(frames) > 1:
        timed = table.has("time") and any(table.columns["time"])
        if timed and (isinstance(measurements, ArrivalRows) or measurements.frame_times is not None):
            return None
        raise InputError(
            f"{table.source}: has no frame column, but the measurements have {len(frames)} frames; "
            "--column frame=HEADING names it"
        )
    return frames * len(table)


def _are_frames(times: list[str], frames: list[str]) -> bool:
    """Whether most of the truth's times are those that the frames are named by, and not a path's own."""
    own = set(map(meaning, set(times)))
    return 2 * len(own & set(map(meaning, frames))) >= len(own)


def _match_frames(table: Table, labels: list[str], measured: list[str]) -> tuple[list[str], Indices]:
    index, frames, spellings = NameIndex(measured, meaning), list(measured), dict.fromkeys(labels)
    number_of = {}
    for label in spellings:
        number, value = index.find(label), meaning(label)
        # If the truth has 1.1 as well as 1.10, it means two frames.
        fractional = isinstance(value, Decimal) and value != value.to_integral_value()
        if number is None or (fractional and measured[number] != label and measured[number] in spellings):
            number = len(frames)
            frames.append(label)
        number_of[label] = number
    if strangers := frames[len(measured) :]:
        if len(strangers) == len(spellings):
            names = f"{quoted(labels[0])} here, {quoted(measured[0])} there"
            raise table.fault(0, f"no frame is named as in the measurements: {names}")
        warn(
            f"{table.source}: {len(strangers)} frames, such as {quoted(strangers[0])}, have no measurements; "
            "their sources count as missed"
        )
    return frames, np.array([number_of[label] for label in labels], np.int64)


def _check_not_swapped(table: Table, points: Floats, receivers: Floats) -> None:
    def degrees_away(point: Floats) -> float:
        return float(np.abs((receivers[:, :2] - point + 180) % 360 - 180).max(axis=1).min())

    middle = np.median(points[:, :2], axis=0)
    if degrees_away(middle) > max(5, 10 * degrees_away(middle[::-1])):
        raise InputError(
            f"{table.source}: lies far from the receivers, and among them if latitude and longitude change places; "
            "one of the two files has them swapped"
        )

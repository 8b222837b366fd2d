"""The table of delays.

Pairs, frames and delays are put in an order of their own, so that the order of a file's rows, and which way round it
names a pair, cannot change a result.
"""

from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from pfl_sim import limits
from pfl_sim.errors import InputError, quoted, warn
from pfl_sim.files.deployments import places_at, warn_of_undeployed
from pfl_sim.files.events import settle_frame_column
from pfl_sim.files.framed import FramedRows, steady_seconds
from pfl_sim.files.markers import marked
from pfl_sim.files.names import number_frames, receiver_numbers
from pfl_sim.files.positions import Receivers
from pfl_sim.files.table import Table
from pfl_sim.files.times import evident_step, holds_stamps, read_times
from pfl_sim.files.units import time_unit
from pfl_sim.model.geometry import Floats, Indices, Mask

_LONGEST_DELAY = 1e15
_FEWEST_PAIRS = 3  # that fix a position


class Listed(NamedTuple):
    """The rows whose delay is empty: each says that a pair listened in a frame, and heard nothing."""

    frame_of: Indices
    sensor_of: Indices


@dataclass(frozen=True, eq=False)
class DelayRows(FramedRows):
    """From `frame_of` to `rows` there is one entry a delay, by frame, then sensor, then value."""

    receivers: Floats  # their coordinates, as read
    pairs: Indices
    frame_of: Indices
    sensor_of: Indices
    delays: Floats  # s, for the pair as it is in `pairs`
    signs: Floats  # what turns a delay back into the table's
    rows: Indices  # in `table`
    listed: Listed
    unit: float  # the seconds in one of the table's numbers
    resolution: float  # s; the step to which the delays were evidently rounded, or 0


def read_delays(table: Table, receivers: Receivers, asked: Fraction | None, speed: float, flip_sign: bool) -> DelayRows:
    """`asked` is what the user says of the delays' unit, if anything."""
    names, points = receivers.names, receivers.coordinates
    a, b, deployed = _pairs(table, receivers)
    values, paired = table.numbers("tdoa", _LONGEST_DELAY, may_be_empty=True), a != b
    values[~deployed] = np.nan
    for row in np.flatnonzero(~paired & (np.abs(values) > 0))[:1]:
        raise table.fault(row, f"{quoted(names[a[row]])} is paired with itself, so its delay can only be 0")
    for row in np.flatnonzero(paired & (np.linalg.norm(points[a] - points[b], axis=1) < limits.SHORTEST_BASELINE))[:1]:
        hint = "" if receivers.has_height else ", as the receivers have no height"
        raise table.fault(row, f"{quoted(names[a[row]])} and {quoted(names[b[row]])} are in the same place{hint}")
    if not paired.any():
        raise InputError(f"{table.source}: has no rows of delays")
    code_of = np.minimum(a, b) * len(names) + np.maximum(a, b)
    codes = np.unique(code_of[paired])
    if len(codes) > limits.SENSORS:
        raise InputError(f"{table.source}: has {len(codes):,} pairs of receivers; the limit is {limits.SENSORS:,}")
    sensor_of = np.searchsorted(codes, code_of)

    settle_frame_column(table, code_of)
    frames, frame_of = _rounds(table, code_of, paired) or number_frames(table, code_of)

    unit = float(time_unit(table.source, "tdoa", table.units.get("tdoa"), asked, speed))
    values[marked(table.source, "delay", values, frame_of, receivers.width / speed / unit, are_times=False)] = np.nan
    table.left_out["no delay"] += int((paired & np.isnan(values)).sum())
    table.left_out["a reference's own row"] += int((deployed & ~paired).sum())
    signs = np.where((a < b) != flip_sign, 1.0, -1.0)
    delays = signs * values * unit + 0.0  # the sum turns -0.0 into 0.0
    ordered = np.lexsort((delays, sensor_of, frame_of))
    ordered = ordered[paired[ordered]]
    rows, misses = ordered[~np.isnan(delays[ordered])], ordered[np.isnan(delays[ordered])]
    return DelayRows(
        table=table,
        frames=frames,
        frame_of_row=frame_of,
        receivers=points,
        pairs=np.column_stack(np.divmod(codes, len(names))),
        frame_of=frame_of[rows],
        sensor_of=sensor_of[rows],
        delays=delays[rows],
        signs=signs[rows],
        rows=rows,
        listed=Listed(frame_of[misses], sensor_of[misses]),
        unit=unit,
        resolution=evident_step(delays[rows], unit, 1e-15 * np.abs(delays[rows]).max(initial=0)),
    )


def _pairs(table: Table, receivers: Receivers) -> tuple[Indices, Indices, Mask]:
    """Each row's two receivers, and whether both were deployed then. If not, the two are the same."""
    a, b = (receiver_numbers(table, column, receivers.distinct) for column in ("receiver_a", "receiver_b"))
    if not receivers.were_moved:
        return a, b, np.ones(len(table), np.bool_)
    column = "time" if table.has("time") else "frame"
    if column == "frame" and not holds_stamps(table.columns.get(column, [])):
        raise InputError(f"{table.source}: needs a column `time`, since {receivers.table.source} has moved receivers")
    times = read_times(table, column)
    for row in np.flatnonzero(~times.given)[:1]:
        raise table.cell_fault(row, column, "is not a time")
    a, b = (places_at(receivers, each, times, Fraction(1)) for each in (a, b))
    deployed = (a >= 0) & (b >= 0)
    warn_of_undeployed(table, np.flatnonzero(~deployed))
    return a * deployed, b * deployed, deployed


def _rounds(table: Table, pair_of: Indices, paired: Mask) -> tuple[list[str], Indices] | None:
    """Frames for pairs that take turns, each delay with a time of its own. None if that is not so.

    A frame ends when a pair comes again, or after a silence as long as a round of all the pairs.
    """
    places = table.placement.places
    if "time" not in places or places.get("frame", places["time"]) != places["time"]:
        return None
    pairs = len(np.unique(pair_of[paired]))
    distinct = len(set(table.columns["time"]) - {""})
    if "frame" in table.placement.declined or distinct < 2 or distinct * min(pairs, _FEWEST_PAIRS) <= len(table):
        return None
    times = read_times(table, "time")
    for row in np.flatnonzero(~times.given)[:1]:
        raise table.cell_fault(row, "time", "is not a time, and without frames each delay needs one")
    moments, moment_of = np.unique(steady_seconds(times), return_inverse=True)
    if len(moments) < 2:
        return None
    order = np.argsort(moment_of, kind="stable")
    heard = np.split(pair_of[order], np.flatnonzero(np.diff(moment_of[order])) + 1)
    pauses = np.append(False, np.diff(moments) > pairs * np.median(np.diff(moments)))
    frame, seen, frame_of = 0, set[int](), []
    for own, pause in zip(map(np.ndarray.tolist, heard), pauses.tolist(), strict=True):
        if pause or not seen.isdisjoint(own):
            frame, seen = frame + 1, set()
        seen.update(own)
        frame_of.append(frame)
    if "frame" in places:
        table.drop("frame")
    warn(
        f"{table.source}: the delays have times of their own, so each round of the pairs is taken as one frame, at "
        f"its mean time; there are {frame + 1}. A source should move little within one"
    )
    return [str(number) for number in range(frame + 1)], np.array(frame_of)[moment_of]

"""Cuts a recording into the pieces that a model solves."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pfl_sim import limits
from pfl_sim.errors import InputError
from pfl_sim.model.arrivals import Array, Pulses
from pfl_sim.model.geometry import Floats, Indices, Mask
from pfl_sim.recordings.inputs import ArrivalRows, DelayRows
from pfl_sim.recordings.models.arrivals import ArrivalModel, Stretch
from pfl_sim.recordings.models.delays import DelayFrame, DelayModel

# In crossings of the array.
_QUIET = 2.0  # no source has arrivals on both sides of such a gap, even as a wrong peak; so also the overlap
_LONGEST_GAP = 10.0  # a longer one may be a pause in the recording, and counts as this long
_LONGEST_SPAN = 1e5  # keeps the times of one stretch exact
_ENOUGH, _PLENTY = 128, 512  # arrivals in a stretch: cut at the next gap, or cut regardless


def by_frame(frame_of: Indices, used: Mask) -> list[Indices]:
    """The measurements in use, of each frame that has any."""
    entries = np.flatnonzero(used)
    return np.split(entries, np.flatnonzero(np.diff(frame_of[entries])) + 1) if len(entries) else []


def frame_starts(rows: DelayRows) -> Floats:
    """In seconds; all 0 if the frames have no times that can be read, since only a drift would need them."""
    with suppress(InputError):
        if rows.frame_times is not None:
            return rows.frame_times
    return np.zeros(len(rows.frames))


def delay_frames(array: Array, rows: DelayRows, used: Mask) -> tuple[DelayModel, list[DelayFrame]]:
    starts = frame_starts(rows)
    frames = [
        DelayFrame(frame, entries, rows.sensor_of[entries], rows.delays[entries], start=float(starts[frame]))
        for entries in by_frame(rows.frame_of, used)
        for frame in [int(rows.frame_of[entries[0]])]
    ]
    return DelayModel(array, rows.pairs), frames


def differences(array: Array, rows: ArrivalRows, used: Mask) -> tuple[DelayModel, list[DelayFrame]]:
    """Every difference of two receivers' arrivals that a source could cause, taken as independent."""
    count, frames = len(array.receivers), []
    pairs = np.argwhere(np.triu(array.baselines >= limits.SHORTEST_BASELINE))
    if len(pairs) > limits.SENSORS:
        raise InputError(f"--model delays: the receivers make {len(pairs):,} pairs; the limit is {limits.SENSORS:,}")
    for entries in by_frame(rows.frame_of, used):
        if len(entries) > limits.ARRIVALS_AT_ONCE:
            raise rows.table.fault(rows.rows[entries[0]], "this frame has too many arrivals for --model delays")
        ends = entries[np.column_stack(np.triu_indices(len(entries), 1))]
        (a, b), delays = rows.receiver_of[ends.T], rows.times[ends[:, 0]] - rows.times[ends[:, 1]]
        baselines = array.baselines[a, b]
        possible = (baselines >= limits.SHORTEST_BASELINE) & (
            np.abs(delays) * array.speed < baselines + 0.1 * array.spacing
        )
        sensor_of = np.searchsorted(pairs @ (count, 1), (a * count + b)[possible])
        order = np.lexsort((delays[possible], sensor_of))
        if len(order):
            frame = int(rows.frame_of[entries[0]])
            own = ends[possible][order], sensor_of[order], delays[possible][order]
            frames.append(DelayFrame(frame, *own, start=float(rows.clock.seconds(frame))))
    return DelayModel(array, pairs), frames


def arrival_stretches(array: Array, rows: ArrivalRows, used: Mask) -> tuple[ArrivalModel, list[Stretch]]:
    """A short frame is one stretch. A long one, or a stream, is cut where it is quiet, or else with an overlap."""
    stretches, spans = [], []
    for entries in by_frame(rows.frame_of, used):
        in_time = entries[np.lexsort((rows.fraction[entries], rows.whole[entries]))]
        spans.append(rows.times[in_time[-1]] - rows.times[in_time[0]])
        for first, stop, core in _cuts(rows.times[in_time] / array.crossing):
            own = np.sort(in_time[first:stop])
            times = (rows.whole[own] - rows.whole[in_time[first]]) + (
                rows.fraction[own] - rows.fraction[in_time[first]]
            )
            pulses, ends = Pulses(rows.receiver_of[own], times, 0.0), np.arange(len(own)).repeat(2).reshape(-1, 2)
            in_core = None if core == (first, stop) else np.isin(own, in_time[slice(*core)])
            frame = int(rows.frame_of[own[0]])
            start = float(rows.clock.seconds(frame) + rows.times[in_time[first]])
            stretches.append(Stretch(frame, own, pulses, ends, in_core, start=start))
    if not stretches:
        return ArrivalModel(array, array.crossing), []
    model, stretches = timed(array, stretches)
    return replace(model, period=1.0 if rows.stream else max(float(np.median(spans)), model.period)), stretches


def timed(array: Array, stretches: list[Stretch]) -> tuple[ArrivalModel, list[Stretch]]:
    """Give each stretch its duration. A file does not say how long a frame was, so none is shorter than most."""
    longest = _LONGEST_GAP * array.crossing
    spans = [float(np.minimum(np.diff(np.sort(stretch.pulses.times)), longest).sum()) for stretch in stretches]
    usual = max(float(np.median(spans)), array.spacing / array.speed)
    stretches = [
        replace(stretch, pulses=replace(stretch.pulses, duration=max(span, usual)))
        for stretch, span in zip(stretches, spans, strict=True)
    ]
    return ArrivalModel(array, usual), stretches


def _cuts(times: Floats) -> Iterator[tuple[int, int, tuple[int, int]]]:
    """Each stretch's first and last place in these sorted times, with its overlap and without."""
    gaps, start = np.append(np.flatnonzero(np.diff(times) > _QUIET) + 1, len(times)), 0
    while start < len(times):
        too_far = int(np.searchsorted(times, times[start] + _LONGEST_SPAN))
        stop = int(gaps[np.searchsorted(gaps, min(start + _ENOUGH, too_far))])
        if stop > start + 2 * _PLENTY:
            stop = min(stop, max(start + _PLENTY, int(np.searchsorted(times, times[start] + 3 * _QUIET))))
        first, last = np.searchsorted(times, [times[start] - _QUIET, times[stop - 1] + _QUIET]).tolist()
        yield first, last, (start, stop)
        start = stop

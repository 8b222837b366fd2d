"""Checks that need no estimate: of the array, and of the measurements against what it allows."""

from dataclasses import replace

import numpy as np

from pfl_sim import limits
from pfl_sim.errors import InputError, quoted, warn
from pfl_sim.inference.methods import Method
from pfl_sim.model.arrivals import Array
from pfl_sim.model.geometry import Floats, Indices, Mask, Setup
from pfl_sim.model.settings import noise_fault
from pfl_sim.recordings.inputs import ArrivalRows, DelayRows
from pfl_sim.recordings.options import Options

OVERRIDE = "If the input is right as it is, add --no-checks."
_ORDINARY_NOISE = 5.0  # standard deviations past baseline / speed
_UNKNOWN_NOISE = 0.02  # of the array's crossing time: the most noise that is expected, where none is stated
_COARSE = 0.25  # of the crossing time: rounding to such a step is more noise than the fit ever allows


def check_array(array: Array, rows: DelayRows | ArrivalRows, options: Options) -> None:
    if array.aperture < limits.SHORTEST_BASELINE:
        raise InputError(f"{rows.table.source}: all the receivers that it names are in the same place")
    if options.noise_std is None:
        return
    each = np.arange(len(array.receivers)).repeat(2).reshape(-1, 2)
    setup = Setup(array.receivers, each, array.space.bounding_box, array.propagation, options.noise_std, 1.0, 0.0)
    if fault := noise_fault(setup):
        raise InputError(f"--noise-std: {fault}")


def check_load(array: Array, rows: DelayRows | ArrivalRows, method: Method) -> None:
    """Refuse what would exhaust time or memory."""
    if isinstance(rows, ArrivalRows):
        _check_crowding(array, rows)
        return
    table, sensors = rows.table, len(rows.pairs)
    if len(rows.frames) * sensors > limits.FRAME_SENSORS:
        raise InputError(f"{table.source}: frames times pairs is more than the limit of {limits.FRAME_SENSORS:g}")
    _, firsts, counts = np.unique(rows.frame_of * sensors + rows.sensor_of, return_index=True, return_counts=True)
    try:
        method.check_load(int(counts.max(initial=0)))
    except InputError as error:
        first = firsts[counts.argmax()]
        hint = "" if "frame" in table.columns else ". With no frame column, all rows are one frame"
        frame = quoted(rows.frames[rows.frame_of[first]])
        raise table.fault(rows.rows[first], f"frame {frame} has {error}{hint}") from None


def _check_crowding(array: Array, rows: ArrivalRows) -> None:
    by_receiver = rows.frame_of * len(array.receivers) + rows.receiver_of
    for groups, limit, where in (
        (by_receiver, limits.ARRIVALS_AT_A_RECEIVER, "at one receiver"),
        (rows.frame_of, limits.ARRIVALS_AT_ONCE, "in all"),
    ):
        order = np.lexsort((rows.times, groups))
        times, groups = rows.times[order], groups[order]
        crowded = (groups[limit:] == groups[:-limit]) & (times[limit:] - times[:-limit] <= array.crossing)
        for first in order[:-limit][crowded][:1]:
            hint = "Are the speed and the times' unit right?"
            hint += " If the times start afresh for each event, the table needs a frame column." * rows.stream
            raise rows.table.fault(
                rows.rows[first],
                f"more than the limit of {limit:,} arrivals {where} come within {array.crossing:.3g} s, the time "
                f"that a wave takes to cross the array. {hint}",
            )


def possible_delays(array: Array, rows: DelayRows, noise_std: float | None) -> Mask:
    longest = array.baselines[*rows.pairs[rows.sensor_of].T] / array.speed
    return np.abs(rows.delays) <= longest + _ORDINARY_NOISE * (noise_std or _UNKNOWN_NOISE * array.crossing)


def usual_lag(array: Array, rows: DelayRows | ArrivalRows) -> float:
    """Roughly how long a source's arrivals take to reach all receivers, as a share of the longest possible time."""
    if isinstance(rows, DelayRows):
        shares = np.abs(rows.delays) * array.speed / array.baselines[*rows.pairs[rows.sensor_of].T]
        return float(np.median(shares)) if len(shares) else 1.0
    gaps = _gaps(rows)
    return float(np.median(gaps)) * len(array.receivers) / array.crossing if len(gaps) else 1.0


def _gaps(rows: ArrivalRows) -> Floats:
    """From each arrival to the next in its frame."""
    order = np.lexsort((rows.times, rows.frame_of))
    return np.diff(rows.times[order])[np.diff(rows.frame_of[order]) == 0]


def screen(array: Array, rows: DelayRows | ArrivalRows, options: Options) -> tuple[Mask, str]:
    """Which measurements go to the estimator; and, with checks, what makes the input as a whole impossible."""
    if isinstance(rows, DelayRows):
        return _screen_delays(array, rows, options)
    return _screen_arrivals(array, rows, options)


def _screen_delays(array: Array, rows: DelayRows, options: Options) -> tuple[Mask, str]:
    """Not the impossible ones, nor second listings of a frame."""
    source, possible = rows.table.source, possible_delays(array, rows, options.noise_std)
    if count := int((~possible).sum()):
        first = rows.table.place(int(rows.rows[~possible].min())).removeprefix(f"{source}, ")
        seen = f"{source}: {count} of {len(possible)} delays are impossible, far longer than baseline / speed"
        seen += f" (the first on {first})"
        if options.checks and 2 * count > len(possible):
            return possible, seen
        warn(f"{seen}, and count as clutter")
    return possible & ~_second_listings(rows), ""


def _screen_arrivals(array: Array, rows: ArrivalRows, options: Options) -> tuple[Mask, str]:
    """All but repeated ones."""
    gaps, used = _gaps(rows), ~_repeated_events(array, rows)
    if not options.checks or not len(gaps):
        return used, ""
    _refuse_coarse_times(array, rows)
    heard = len(np.unique(rows.frame_of * len(array.receivers) + rows.receiver_of))
    # With about one arrival for each receiver a frame is one event. In a stream, nearly all may be false pulses.
    if np.quantile(gaps, 0.02 if len(used) > 1.5 * heard else 0.5) <= array.crossing:
        return used, ""
    return used, (
        f"{rows.table.source}: the arrivals are too far apart to come from one source, if the receivers share a "
        f"clock: a wave crosses the array in {array.crossing:.3g} s"
    )


def _refuse_coarse_times(array: Array, rows: ArrivalRows) -> None:
    """Most arrivals at the very time of another receiver's, and the rest a long step away."""
    own = ~_repeats(rows, rows.receiver_of, rows.times)
    gaps = _gaps(replace(rows, times=rows.times[own], frame_of=rows.frame_of[own]))
    steps = gaps[gaps > 0]
    if 2 < len(steps) < len(gaps) / 2 and steps.min() > _COARSE * array.crossing:
        step = (
            np.gcd.reduce(np.round(steps / rows.resolution).astype(np.int64)) * rows.resolution
            if rows.resolution
            else 0
        )
        size = (
            f"in steps of {step:.3g} s" if step > _COARSE * array.crossing else f"or {steps.min():.3g} s or more apart"
        )
        raise InputError(
            f"{rows.table.source}: the times are too coarse to locate by. Most are equal to another receiver's, "
            f"{size}, and a wave crosses the array in {array.crossing:.3g} s. Were they rounded, or are they a "
            f"detector's windows? Each needs the onset of its sound. {OVERRIDE}"
        )


def _repeats(rows: DelayRows | ArrivalRows, sensor_of: Indices, values: Floats) -> Mask:
    repeats = np.zeros(len(values), np.bool_)
    repeats[1:] = (np.diff(rows.frame_of) == 0) & (np.diff(sensor_of) == 0) & (np.diff(values) == 0)
    return repeats


def _second_listings(rows: DelayRows) -> Mask:
    """Repeats in frames where nearly every delay has one, as when both (a, b) and (b, a) are listed.

    An occasional repeat stays: two sources can have the same delay to the nearest sample.
    """
    repeats = _repeats(rows, rows.sensor_of, rows.delays)
    repeats &= (np.bincount(rows.frame_of, weights=repeats) > 0.4 * np.bincount(rows.frame_of))[rows.frame_of]
    if repeats.any():
        warn(f"{rows.table.source}: {int(repeats.sum())} delays repeat others of their frame, and are used once")
    return repeats


def _repeated_events(array: Array, rows: ArrivalRows) -> Mask:
    """Repeats at three receivers at once, as where two exports overlap. One receiver's alone can be of two sources."""
    repeats = np.flatnonzero(_repeats(rows, rows.receiver_of, rows.times) & _repeats(rows, rows.whole, rows.fraction))
    repeats = repeats[np.lexsort((rows.times[repeats], rows.frame_of[repeats]))]
    first, second, third = repeats[:-2], repeats[1:-1], repeats[2:]
    together = (rows.frame_of[first] == rows.frame_of[third]) & (
        rows.times[third] - rows.times[first] <= array.crossing
    )
    together &= rows.receiver_of[first] != rows.receiver_of[third]
    repeated = np.isin(np.arange(len(rows.times)), [first[together], second[together], third[together]])
    if repeated.any():
        warn(f"{rows.table.source}: {int(repeated.sum())} arrivals repeat others exactly, and are used once")
    return repeated

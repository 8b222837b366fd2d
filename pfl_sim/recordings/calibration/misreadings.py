"""Tries a sample under each usual cause of a misreading, and names the ones that fit. If none does, it names none."""

import math
from collections.abc import Collection
from dataclasses import replace
from functools import cache
from typing import Any, NoReturn

import numpy as np

from pfl_sim.errors import InputError, warn
from pfl_sim.model.arrivals import Array
from pfl_sim.model.geometry import Floats, Mask
from pfl_sim.model.space import Space
from pfl_sim.recordings.calibration.region import is_level
from pfl_sim.recordings.calibration.trials import ASSUMED_NOISE, SMALL_SAMPLE, Sample, Trial, search_noise
from pfl_sim.recordings.causes import OPPOSITE_SIGN, WEATHER, Cause, usual_causes
from pfl_sim.recordings.inputs import ArrivalRows, DelayRows
from pfl_sim.recordings.models import pieces
from pfl_sim.recordings.models.base import Known, Model
from pfl_sim.recordings.request import Request
from pfl_sim.recordings.screening import OVERRIDE, possible_delays, usual_lag

# As shares of baseline / speed.
_SHORT_SPAN = 0.2  # a median; sources amid an array give 0.4, and feet for metres a third of that
_TINY_SPAN = 0.02
_USUAL_LAGS = 0.03, 2.0  # a cause that leaves the usual lag beyond these is not tried
_GLANCE = 120  # measurements that each cause is tried on: some twenty sources, in a twentieth of a second
_GLANCE_NOISE = 0.005  # of the crossing time, since a cause's speed is only near the true one
_AS_WELL = 0.9  # of the best gain; a slightly wrong model adds up to as much
_FAR_OFF = 25.0  # times the usual margin of the region


def refuse_misreadings(trial: Trial, request: Request, stated_noise: float | None) -> None:
    """For input that is possible as it stands: refuse it if a cause fits far better than `trial`, its own best."""
    as_stated = stated_noise is not None and trial.is_convincing and trial.model.noise_std < 2 * stated_noise
    doubtful, (shares, several) = trial.is_poor and not as_stated, _shares(request)

    def in_full(cause: Cause, space: Space) -> Trial:
        model = replace(trial.model, array=_array(request, cause, space))
        sample = trial.sample.negated() if cause.negated else trial.sample
        if cause.negated and not doubtful:
            return sample.from_noise(model, model.noise_std)
        usual = ASSUMED_NOISE * model.array.crossing
        return search_noise(sample, model, stated_noise if cause.negated else min(stated_noise or usual, usual))

    fitting = _fitting(
        request,
        [cause for cause in _plausible(request) if doubtful or np.median(shares) < _SHORT_SPAN or cause.evident],
    )
    tried = [(cause, in_full(cause, space)) for cause, space in list(fitting.items())[:1]]
    if isinstance(request.rows, DelayRows):
        tried.append((OPPOSITE_SIGN, in_full(OPPOSITE_SIGN, trial.model.array.space)))
    rivals = [(cause, own) for cause, own in tried if own.beats(trial) and own.beats(own.without_sources)]
    seen = ""
    if (span := shares.max()) < _TINY_SPAN:
        seen = (
            f"the {request.noun}s differ by only {100 * span:.2g}% of baseline / speed at most, which puts every "
            "source at one distance from all receivers"
        )
    if not rivals:
        if seen and several:  # one source can truly be there; several at once cannot
            raise InputError(f"{seen}. {_advice(fitting)}. {OVERRIDE}")
        return warn(f"{seen}. {_advice(fitting)}") if seen else None
    cause, best = max(rivals, key=lambda rival: rival[1].log_likelihood)
    found = f"{seen}. They" if seen else f"the {request.noun}s"
    found += f" fit far better if {_either([cause] if cause.negated else fitting)}"
    if (factor := cause.factor * cause.stretch) != 1:
        if abs(math.log(factor)) < math.log(WEATHER):
            return warn(f"{found}, or if the speed is near {factor * request.options.speed:.4g} m/s")
        # Sources far off a flat array's plane reach its receivers nearly at once, as faster waves would.
        far_off = request.site.surroundings(request.options.speed, level=False, growth=_FAR_OFF)
        if request.space is None and not seen and not best.beats(in_full(Cause(""), far_off)):
            return warn(f"{found}, or if the sources are far from the array or off its plane (give --region)")
    raise InputError(f"{found}. {OVERRIDE}")


def refuse_impossible(request: Request, seen: str) -> NoReturn:
    """For input that cannot be as it stands, for the reason `seen`."""
    causes = [cause for cause in _plausible(request) if cause.factor < 1 or cause.site]
    raise InputError(f"{seen}. {_advice(_fitting(request, causes))}. {OVERRIDE}")


def _advice(fitting: Collection[Cause]) -> str:
    return f"They fit if {_either(fitting)}" if fitting else "No usual mistake of units or of the speed explains that"


def _fitting(request: Request, causes: list[Cause]) -> dict[Cause, Space]:
    """The causes that fit as well as the first and best one, each with its region. None, unless that is a good one."""
    entries = _glimpse(request.rows)
    glance = cache(lambda factor, site: _glance(request, Cause("", factor, site), entries))
    trials = {cause: own for cause in causes if (own := glance(cause.factor, cause.site))}
    # One event, or the same one many times, proves nothing: clocks that are apart give that too. It must all fit.
    good = [
        cause
        for cause, own in trials.items()
        if own.explained == 1 or (own.beats(own.without_sources) and _varies(own))
    ]
    good.sort(key=lambda cause: -trials[cause].gain)
    if not good or any(own.gain > trials[good[0]].gain for own in trials.values()):
        return {}
    cause, best = good[0], trials[good[0]]
    if best.is_convincing:
        # The best of some wrong speeds is no cause. The right one fits well, or far better than those near it.
        near = [own for step in (WEATHER**2, WEATHER**-2) if (own := glance(cause.factor * step, cause.site))]
        if any(own.gain > best.gain or (best.is_poor and not _is_clear(best, own)) for own in near):
            return {}
    return {cause: trials[cause].model.array.space for cause in good if not _is_clear(best, trials[cause])}


def _varies(trial: Trial) -> bool:
    distances = np.linalg.norm(trial.positions - np.median(trial.positions, axis=0), axis=1)
    return bool(np.median(distances) > _TINY_SPAN * trial.model.array.aperture)


def _is_clear(best: Trial, other: Trial) -> bool:
    """By their gains, since the same measurements fall into other pieces at another speed."""
    return other.gain < _AS_WELL * best.gain


def _glimpse(rows: DelayRows | ArrivalRows) -> Mask:
    """A run of measurements from the middle of the recording, in whole frames."""
    count = len(rows.rows)
    order = np.arange(count) if isinstance(rows, DelayRows) else np.lexsort((rows.times, rows.frame_of))
    run = order[max(count - _GLANCE, 0) // 2 :][:_GLANCE]
    whole_frames = np.isin(rows.frame_of, rows.frame_of[run])
    return whole_frames if whole_frames.sum() < SMALL_SAMPLE else np.isin(np.arange(count), run)


def _glance(request: Request, cause: Cause, entries: Mask) -> Trial | None:
    """Near a flat array the sources may be level with it or not, so both are tried."""
    site = cause.site or request.site
    levels = {is_level(site), is_level(site) or site.is_flat}
    stated = [request.space] if request.space and cause.site is None else []
    spaces = stated or [site.surroundings(request.options.speed, level) for level in sorted(levels)]
    trials = (_first_fit(request, _array(request, cause, space), entries) for space in spaces)
    return max(filter(None, trials), key=lambda trial: trial.gain, default=None)


def _first_fit(request: Request, array: Array, entries: Mask) -> Trial | None:
    rows = request.rows
    cut: tuple[Model[Any], list[Any]]
    if isinstance(rows, DelayRows):
        possible = entries & possible_delays(array, rows, None)
        if 2 * possible.sum() <= entries.sum():
            return None
        cut = pieces.delay_frames(array, rows, possible)
    else:
        cut = pieces.arrival_stretches(array, rows, entries)
    known = Known(False, None, None, max(rows.resolution / math.sqrt(12), ASSUMED_NOISE**2 * array.crossing))
    sample, noise = Sample(cut[1], known, request.options.seed), max(_GLANCE_NOISE * array.crossing, known.finest)
    return sample.from_noise(cut[0], noise)


def _either(causes: Collection[Cause]) -> str:
    """Of several that differ only in a number, as sample rates do, the first."""
    kinds = {"".join(filter(str.isalpha, cause.condition)): cause.condition for cause in reversed(list(causes))}
    return ", or if ".join(cause.condition for cause in causes if cause.condition in kinds.values())


def _array(request: Request, cause: Cause, space: Space) -> Array:
    array = request.array(space)
    propagation = array.propagation._replace(speed=array.speed * cause.factor)
    return replace(array, receivers=(cause.site or request.site).local, propagation=propagation)


def _plausible(request: Request) -> list[Cause]:
    """Clutter lengthens the usual lag, so it rules out only the causes that slow the waves much."""
    usual, (least, most) = usual_lag(request.surrounding_array, request.rows), _USUAL_LAGS
    return [
        cause
        for cause in usual_causes(request)
        if cause.site or (least < cause.factor * usual and (cause.factor * usual < most or cause.factor > 1 / most))
    ]


def _shares(request: Request) -> tuple[Floats, bool]:
    """Differences of arrivals, as shares of their baselines'; and whether frames hold several sources.

    Differences that are all too short are not impossible: they look like sources near the array's middle.
    """
    rows, used, array = request.rows, request.used, request.surrounding_array
    if isinstance(rows, DelayRows):
        (a, b), lags, sensor_of = rows.pairs[rows.sensor_of[used]].T, rows.delays[used], rows.sensor_of[used]
        group_of = rows.frame_of[used]
    else:
        order = np.flatnonzero(used)[np.lexsort((rows.times[used], rows.frame_of[used]))]
        times, sensor_of, group_of = rows.times[order], rows.receiver_of[order], rows.frame_of[order]
        if rows.stream:
            group_of = np.cumsum(np.diff(times, prepend=times[0]) > array.crossing)
        firsts = np.searchsorted(group_of, group_of)
        a, b, lags = sensor_of, sensor_of[firsts], times - times[firsts]
    baselines = array.baselines[a, b]
    shares = np.abs(lags[baselines > 0]) * array.speed / baselines[baselines > 0]
    slots = len(np.unique(group_of * (sensor_of.max() + 1) + sensor_of))
    return shares if len(shares) else np.ones(1), bool(used.sum() > 1.2 * slots)

"""Tries the sample under other readings of the input, and refuses the input if one of them fits far better."""

from dataclasses import replace

import numpy as np

from pfl_sim.errors import InputError, warn
from pfl_sim.recordings.calibration.trials import Trial, climb
from pfl_sim.recordings.inputs import DelayRows
from pfl_sim.recordings.request import Request
from pfl_sim.recordings.screening import OVERRIDE

_WATER_OVER_AIR = 1500 / 343
_SHORT_SPAN, _TINY_SPAN = 0.3, 0.02  # of baseline / speed; air's speed for water's gives 0.23
_CAUSES = "Is the speed too low, are the receivers in metres, and is the unit of time right?"


def refuse_misreadings(trial: Trial, request: Request, stated_noise: float | None) -> None:
    as_stated = stated_noise is not None and trial.is_convincing and trial.model.noise_std < 2 * stated_noise
    doubtful = trial.is_poor and not as_stated
    if isinstance(request.rows, DelayRows):
        _check_sign(trial, doubtful, stated_noise)
    span, several = _span(request)
    found = f"the {request.noun}s differ by only {100 * span:.2g}% of baseline / speed at most"
    if span < _TINY_SPAN:
        found += f", which puts every source at one distance from all receivers. {_CAUSES}"
        # One source can truly be there. Several at once cannot.
        if several:
            raise InputError(f"{found} {OVERRIDE}")
        warn(found)
    elif span < _SHORT_SPAN or doubtful:
        _check_speed(trial, stated_noise)


def _check_sign(given: Trial, doubtful: bool, lowest: float | None) -> None:
    sample, model = given.sample.negated(), given.model
    flipped = climb(sample, model, lowest) if doubtful else sample.from_noise(model, model.noise_std)
    if flipped.beats(given):
        raise InputError(
            f"the opposite sign convention fits far better (log evidence {flipped.gain:.0f} against "
            f"{max(given.gain, 0):.0f}). A delay is the arrival at receiver_a minus that at receiver_b: add "
            f"--flip-sign if yours are the other way round, or widen --region if the sources are outside it. {OVERRIDE}"
        )


def _check_speed(given: Trial, lowest: float | None) -> None:
    model = given.model
    for speed in (model.array.speed * _WATER_OVER_AIR, model.array.speed / _WATER_OVER_AIR):
        other = climb(
            given.sample,
            replace(model, array=replace(model.array, propagation=model.array.propagation._replace(speed=speed))),
            lowest,
        )
        if other.beats(given) and other.beats(other.silence):
            raise InputError(
                f"a speed near {speed:.2g} m/s fits far better than {model.array.speed:g} m/s. Is the speed that of "
                f"the right medium, and are the receivers in metres? {OVERRIDE}"
            )


def _span(request: Request) -> tuple[float, bool]:
    """The longest difference of arrivals, as a share of its baseline's; and whether frames hold several sources.

    Differences that are all too short are not impossible: they look like sources near the array's middle.
    """
    rows, used, receivers = request.rows, request.used, request.site.local
    if isinstance(rows, DelayRows):
        (a, b), lags, sensor_of = rows.pairs[rows.sensor_of[used]].T, rows.delays[used], rows.sensor_of[used]
    else:
        order = np.flatnonzero(used)[np.lexsort((rows.times[used], rows.frame_of[used]))]
        firsts = order[np.searchsorted(rows.frame_of[order], rows.frame_of[order])]
        a, b, lags, sensor_of = (
            rows.receiver_of[order],
            rows.receiver_of[firsts],
            rows.times[order],
            rows.receiver_of[used],
        )
    baselines = np.linalg.norm(receivers[a] - receivers[b], axis=1)
    shares = np.abs(lags[baselines > 0]) * request.options.speed / baselines[baselines > 0]
    slots = len(np.unique(rows.frame_of[used] * (sensor_of.max() + 1) + sensor_of))
    return float(shares.max()) if len(shares) else 1.0, bool(used.sum() > 1.2 * slots)

"""Chooses the model, and gives each of its parameters a value."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from pfl_sim.recordings.calibration.misreadings import refuse_misreadings
from pfl_sim.recordings.calibration.receivers import Faults, find_faults
from pfl_sim.recordings.calibration.region import in_best_region, is_level, widened
from pfl_sim.recordings.calibration.trials import ASSUMED_NOISE, SMALL_SAMPLE, Sample, Trial, climb
from pfl_sim.recordings.inputs import ArrivalRows, DelayRows
from pfl_sim.recordings.models import loops, pieces
from pfl_sim.recordings.models.base import Known, Model, Rates
from pfl_sim.recordings.models.delays import DelayFrame, DelayModel
from pfl_sim.recordings.request import Request

_ROUGH_SAMPLES, _LARGE_SAMPLE = (SMALL_SAMPLE, 2500, 15_000), 5000  # measurements
_CHECKING_SAMPLE = 1000  # where all is stated, and only the clocks are looked at
_ENOUGH_SPARE = 30  # for the first, rough fit
_FINEST = 1e-8  # of the array's crossing time; delays that were computed, not measured, have no noise at all
_FAR_ABOVE = 2.0  # times the stated noise
_SHARED = 0.4  # a delay's own noise, over all of it, below which the errors belong to the receivers
_FEWEST_LOOPS, _LOOP_SAMPLE = 10, 2500
_LOOP_ROUNDING = 1.6  # times the file's resolution: three delays, each rounded by up to a half
_CLOCK_ROUNDS = 4

NoiseOrigin = Literal["stated", "fitted", "assumed", "raised"]


@dataclass(frozen=True, eq=False)
class Fitted:
    request: Request
    model: Model[Any]
    pieces: list[Any]  # of the whole recording
    noise_origin: NoiseOrigin
    rates: Rates
    trial: Trial | None = None  # of the model on a sample, unless the recording is empty
    fitting_noise: float | None = None  # of a row of the file, in s, if that is far above the stated one
    faults: Faults = field(default_factory=Faults)

    @property
    def spare(self) -> int:
        """The measurements that the noise was fitted to, beyond those that fix their sources."""
        return self.trial.spare if self.trial else 0

    @property
    def explained(self) -> float:
        """The share of the sample's measurements that PFL-R gave to a source."""
        return self.trial.explained if self.trial else 0.0

    @property
    def noise_std(self) -> float:
        """Of a row of the file, in s."""
        stated = self.request.options.noise_std
        if stated and self.noise_origin == "stated":
            return stated
        return self.model.noise_std * _per_row(self.request, self.model)

    @property
    def widening(self) -> float:
        """The factor on a variance that makes its 95% interval Student's, since the noise is itself an estimate."""
        return float(stdtrit(self.spare, 0.975) / ndtri(0.975)) ** 2 if self.noise_origin == "fitted" else 1.0


class _Noise(NamedTuple):
    """The choice between the stated, the fitted and an assumed noise."""

    origin: NoiseOrigin
    trial: Trial  # with that noise
    too_low: bool = False  # whether far more than the stated noise fits far better


def fit(request: Request) -> Fitted:
    rows, used, site = request.rows, request.used, request.site
    array = request.array(request.space or site.surroundings(request.options.speed, is_level(site)))
    if isinstance(rows, DelayRows):
        return _fit_delays(request, *pieces.delay_frames(array, rows, used))
    cut = pieces.differences if request.options.model == "delays" else pieces.arrival_stretches
    return _fit(request, *cut(array, rows, used))


def _fit_delays(request: Request, model: DelayModel, frames: list[DelayFrame]) -> Fitted:
    """As independent delays, unless they turn out to be differences of arrivals."""
    forced = request.options.model
    if forced == "delays":
        return _fit(request, model, frames)
    rounding = _LOOP_ROUNDING * request.rows.resolution + 10 * _FINEST * model.array.crossing
    sample = _sample(request, model, frames, _LOOP_SAMPLE).pieces
    if loops.have_arrivals(model, sample, rounding):
        return _fit(request, *loops.as_arrivals(model, frames, rounding))

    # Delays from cross-correlation close their loops closely, but not exactly. Only a fit shows how closely.
    fitted = _fit(request, model, frames)
    if (trial := fitted.trial) is None:
        return fitted
    assert isinstance(trial.model, DelayModel)
    own_noise, count = loops.closing_noise(trial.model, trial.solutions)
    all_noise = math.sqrt(sum(map(trial.model.least_squares_left, trial.solutions)) / max(trial.spare, 1))
    tolerance = max(6 * own_noise if count else 5 * trial.model.noise_std, rounding)
    shared = count >= _FEWEST_LOOPS and own_noise < _SHARED * all_noise and not fitted.faults.moves
    if forced == "arrivals" or (shared and loops.have_arrivals(model, sample, tolerance)):
        return _fit(request, *loops.as_arrivals(model, frames, tolerance))
    return fitted


def _per_row(request: Request, model: Model[Any]) -> float:
    """The noise of a row of the file over that of the model's measurement. A delay is two arrivals."""
    return math.sqrt(2) ** (model.timed - isinstance(request.rows, ArrivalRows))


def _sample(request: Request, model: Model[Any], everything: list[Any], measurements: int) -> Sample:
    options = request.options
    finest = max(request.rows.resolution / math.sqrt(12), _FINEST * model.array.crossing)
    known = Known(options.noise_std is not None and not options.checks, options.p_d, options.clutter_mean, finest)
    return Sample.spread_over(everything, measurements, known, options.seed)


def _fit(request: Request, model: Model[Any], everything: list[Any]) -> Fitted:
    """With checks, even a stated noise is fitted, since that is how a wrong clock, sign or speed shows."""
    options, per_row = request.options, _per_row(request, model)
    stated = options.noise_std and options.noise_std / per_row
    if not everything:
        nothing = Rates(*np.full((2, len(model.clocks)), np.nan))
        model = model.with_noise(stated or ASSUMED_NOISE * model.array.crossing)
        return Fitted(request, model, [], "stated" if stated else "assumed", nothing)

    rough, size = _rough_fit(request, model, everything, stated)
    only_checking = None not in (stated, options.p_d, options.clutter_mean) and not model.timed
    sample = _sample(request, model, everything, max(size, _CHECKING_SAMPLE if only_checking else _LARGE_SAMPLE))
    is_larger = len(sample.pieces) > len(rough.sample.pieces)
    free, faults = (sample.trial(rough.model) if is_larger else rough).settled(), Faults()
    if request.space is None and is_larger and free.is_convincing:
        free = widened(free, request.site)
    if options.checks:
        free, faults = _with_clocks_corrected(free)

    origin, final, too_low = _choose_noise(request, free, stated)
    return Fitted(
        request=request,
        model=final.model,
        pieces=everything,
        noise_origin=origin,
        rates=final.model.rates(sample.pieces, final.solutions),
        trial=final,
        fitting_noise=free.model.noise_std * per_row if too_low else None,
        # Faults that were measured from sources which the stated noise does not bear out say nothing.
        faults=Faults() if stated and not too_low and not len(final.positions) else faults,
    )


def _choose_noise(request: Request, free: Trial, stated: float | None) -> _Noise:
    """`free` is the best fit, whose noise was left free unless the checks are off."""
    sample, assumed = free.sample, ASSUMED_NOISE * free.model.array.crossing
    if sample.known.noise:
        return _Noise("stated", free)
    if stated:
        as_stated = _with_stated_noise(free, stated)
        too_low = _is_noisier(free, as_stated)
        if too_low and isinstance(request.rows, DelayRows):
            return _Noise("raised", free, too_low)
        return _Noise("stated", as_stated, too_low)
    if free.is_chance:
        afresh = free.model.restarted(assumed, sample.pieces, sample.known)
        return _Noise("assumed", sample.trial(sample.clutter_alone(afresh)))
    if not free.spare:
        return _Noise("assumed", _with_stated_noise(free, max(assumed, sample.known.finest)))
    return _Noise("fitted", free)


def _rough_fit(request: Request, model: Model[Any], everything: list[Any], stated: float | None) -> tuple[Trial, int]:
    """On the smallest sample that has enough sources in it; and that sample's size."""
    for size in _ROUGH_SAMPLES[:1] if stated else _ROUGH_SAMPLES:
        sample = _sample(request, model, everything, size)
        if request.space is None:
            trial = in_best_region(sample, model, request.site, stated)
        else:
            trial = climb(sample, model, stated)
        if request.options.checks and size == SMALL_SAMPLE:
            refuse_misreadings(trial, request, stated)
        enough = trial.spare >= _ENOUGH_SPARE and not trial.is_chance
        if enough or len(sample.pieces) == len(everything) or (trial.explained > 0.8 and trial.gain > 0):
            break
    return trial, size


def _is_noisier(free: Trial, stated: Trial) -> bool:
    """Whether far more noise than is stated fits far better. A lone source that leaves much unexplained is no proof."""
    told = free.sample.known.p_d is not None and free.sample.known.clutter_mean is not None
    proven = free.spare > 0 and (told or free.explained > 0.8 or len(free.positions) > 2) and free.beats(stated)
    return proven and free.model.noise_std > _FAR_ABOVE * stated.model.noise_std


def _with_stated_noise(free: Trial, stated: float) -> Trial:
    sample = free.sample.knowing(noise=True)
    kept = sample.trial(free.model.with_noise(stated)).improved()
    if abs(math.log(free.model.noise_std / stated)) < math.log(_FAR_ABOVE):
        return kept
    return max(kept, sample.from_noise(free.model, stated).improved(), key=lambda trial: trial.log_likelihood)


def _with_clocks_corrected(trial: Trial) -> tuple[Trial, Faults]:
    """In rounds, since a large error bends the fits that it is measured from, and hides smaller ones."""
    faults = find_faults(trial)
    for _ in range(_CLOCK_ROUNDS):
        steps = np.zeros(len(trial.model.clocks))
        steps[list(faults.clocks)] = list(faults.clocks.values())
        if np.abs(steps).max() < 0.1 * trial.model.noise_std:
            break
        model = replace(trial.model, clocks=trial.model.clocks + steps)
        better = trial.sample.from_noise(model, trial.model.noise_std).settled()
        if better.log_likelihood < trial.log_likelihood:
            break
        trial, faults = better, find_faults(better)
    corrected = {int(receiver): float(trial.model.clocks[receiver]) for receiver in np.flatnonzero(trial.model.clocks)}
    return trial, replace(faults, clocks=corrected)

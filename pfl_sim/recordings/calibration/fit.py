"""Chooses the model, and gives each of its parameters a value."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
from scipy.special import chdtri, ndtri, stdtrit

from pfl_sim.errors import InputError
from pfl_sim.inference.paper.arrivals.settings import ONLY_FOR_DELAYS, unsupported_setting
from pfl_sim.model.picks import RIVAL_ODDS
from pfl_sim.recordings.calibration.diagnosis import Diagnosis, diagnose
from pfl_sim.recordings.calibration.misreadings import refuse_misreadings
from pfl_sim.recordings.calibration.region import in_best_region, is_level, widened
from pfl_sim.recordings.calibration.strays import strays
from pfl_sim.recordings.calibration.trials import ASSUMED_NOISE, SMALL_SAMPLE, Sample, Trial, search_noise
from pfl_sim.recordings.corrections import corrections_for
from pfl_sim.recordings.corrections.curve import Curve
from pfl_sim.recordings.corrections.position import Position
from pfl_sim.recordings.inputs import ArrivalRows, DelayRows
from pfl_sim.recordings.models import loops, pieces
from pfl_sim.recordings.models.base import Known, Model, Rates
from pfl_sim.recordings.models.delays import DelayFrame, DelayModel
from pfl_sim.recordings.request import Request

_ROUGH_SAMPLES = (SMALL_SAMPLE, 2500, 15_000)  # measurements; the larger ones only where sources are rare
_LARGE_SAMPLE = 5000  # gives the noise to about 1%
_CHECKING_SAMPLE = 1000  # where the noise and the rates are stated
_FINEST = 1e-8  # of the array's crossing time; delays that were computed, not measured, have no noise at all
_FAR_ABOVE = 2.0  # times the stated noise
_SHARED = 0.4  # a delay's own noise, over all of it, below which the errors belong to the receivers
_LOOP_ROUNDING = 1.6  # times the file's resolution: three delays, each rounded by up to a half
_BRIEF = 100.0  # crossings. In less, clocks and weather do not change; or else the times start afresh in each frame
_FOR_A_COEFFICIENT = 8  # measurements at each receiver; this also bounds the regression's size on a large array
_MOST_COEFFICIENTS = 17  # of a curve: enough for about four days' weather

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
    diagnosis: Diagnosis = field(default_factory=Diagnosis)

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
    sample = _sample(request, model, frames, _CHECKING_SAMPLE).pieces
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
    most_own = own_noise * math.sqrt(count / chdtri(count, 1 - RIVAL_ODDS)) if count else math.inf
    left = fitted.diagnosis.blamed.keys() - fitted.model.corrections.values.keys()
    shared = most_own < _SHARED * all_noise and not any(isinstance(own, Position) for own in left)
    if forced == "arrivals" or (shared and loops.have_arrivals(model, sample, tolerance)):
        return _fit(request, *loops.as_arrivals(model, frames, tolerance))
    return fitted


def _per_row(request: Request, model: Model[Any]) -> float:
    """The noise of a row of the file over that of the model's measurement. A delay is two arrivals."""
    return math.sqrt(2) ** (model.timed - isinstance(request.rows, ArrivalRows))


def _sample(request: Request, model: Model[Any], everything: list[Any], measurements: int) -> Sample:
    options = request.options
    finest = max(request.rows.resolution / math.sqrt(12), _FINEST * model.array.crossing)
    noise_is_known = options.noise_std is not None and not (options.checks or options.fit)
    known = Known(noise_is_known, options.p_d, options.clutter_mean, finest)
    return Sample.spread_over(everything, measurements, known, options.seed)


def _fit(request: Request, model: Model[Any], everything: list[Any]) -> Fitted:
    """With checks or `--fit`, even a stated noise is fitted, since that is how a wrong clock, sign or speed shows."""
    if model.timed and (key := unsupported_setting(request.method)):
        raise InputError(f"method.{key}: {ONLY_FOR_DELAYS}")
    options, per_row = request.options, _per_row(request, model)
    stated = options.noise_std and options.noise_std / per_row
    if not everything:
        nothing = Rates(*np.full((2, len(model.array.receivers)), np.nan))
        model = model.with_noise(stated or ASSUMED_NOISE * model.array.crossing)
        return Fitted(request, model, [], "stated" if stated else "assumed", nothing)

    rough, size = _rough_fit(request, model, everything, stated)
    if options.fit or None in (stated, options.p_d, options.clutter_mean):
        size = max(size, _LARGE_SAMPLE)
    elif options.checks or model.timed:
        size = _CHECKING_SAMPLE
    sample = _sample(request, model, everything, size)
    is_larger = len(sample.pieces) > len(rough.sample.pieces)
    free = (sample.trial(rough.model) if is_larger else rough).settled()
    if request.space is None and is_larger and free.is_convincing:
        free = widened(free, request.site)
    corrections = corrections_for(request, _curve(sample, model, everything))
    asked = [correction for correction in corrections if correction.option in options.fit]
    free, diagnosis = diagnose(free, corrections if options.checks else asked, asked)

    if options.checks:
        diagnosis = replace(diagnosis, strays=strays(free, request))

    origin, final = _with_chosen_noise(free, stated)
    too_low = bool(stated and free.spare and free.model.noise_std > _FAR_ABOVE * stated and free.beats(final))
    if too_low and isinstance(request.rows, DelayRows):
        origin, final = "raised", free
    elif stated and not too_low and not len(final.positions):
        diagnosis = Diagnosis()  # it was made from sources that the stated noise does not bear out
    rates = final.model.rates(sample.pieces, final.solutions)
    fitting_noise = free.model.noise_std * per_row if too_low else None
    return Fitted(request, final.model, everything, origin, rates, final, fitting_noise, diagnosis)


def _curve(sample: Sample, model: Model[Any], everything: list[Any]) -> Curve:
    """The most that clocks and the speed may bend over the recording, for what the sample can show."""
    start, stop = min(piece.start for piece in everything), max(piece.stop for piece in everything)
    if stop - start < _BRIEF * model.array.crossing:
        return Curve()
    each = sum(map(len, sample.pieces)) // len(model.array.receivers)
    return Curve(start, stop, min(1 + each // _FOR_A_COEFFICIENT, _MOST_COEFFICIENTS))


def _with_chosen_noise(free: Trial, stated: float | None) -> tuple[NoiseOrigin, Trial]:
    """`free` is the best fit, whose noise was left free unless it is stated and the checks are off."""
    sample, assumed = free.sample, ASSUMED_NOISE * free.model.array.crossing

    def with_noise(noise_std: float) -> Trial:
        return sample.knowing(noise=True).trial(free.model.with_noise(noise_std)).improved()

    if stated:
        return "stated", free if sample.known.noise else with_noise(stated)
    if free.may_be_clutter:
        return "assumed", sample.trial(sample.clutter_alone(free.model.restarted(assumed, sample.pieces, sample.known)))
    return ("fitted", free) if free.spare else ("assumed", with_noise(max(assumed, sample.known.finest)))


def _rough_fit(request: Request, model: Model[Any], everything: list[Any], stated: float | None) -> tuple[Trial, int]:
    """On the smallest sample that has enough sources in it; and that sample's size."""
    for size in _ROUGH_SAMPLES[:1] if stated else _ROUGH_SAMPLES:
        sample = _sample(request, model, everything, size)
        if request.space is None:
            trial = in_best_region(sample, model, request.site, stated)
        else:
            trial = search_noise(sample, model, stated)
        if request.options.checks and size == SMALL_SAMPLE:
            refuse_misreadings(trial, request, stated)
        if (trial.is_convincing and not trial.may_be_clutter) or len(sample.pieces) == len(everything):
            break
    return trial, size

"""Tries a few frames under other readings of the input, to see whether one of them fits far better."""

from dataclasses import dataclass, replace

import numpy as np

from pfl_sim.errors import InputError, warn
from pfl_sim.inference.methods import Method
from pfl_sim.model.geometry import Delays, Setup
from pfl_sim.recordings.frames import solve_frame
from pfl_sim.recordings.screening import OVERRIDE

PROBED_FRAMES = 8
_NOISE_STEP = 3.0
_FAR_ABOVE = 2.0  # times the stated noise
_SHORT_SPAN, _TINY_SPAN = 0.3, 0.02  # of baseline / speed; air's speed for water's gives 0.23
_WIDEST_NOISE = 0.2  # of a typical baseline: past it anything fits


@dataclass(frozen=True)
class _Fit:
    log_evidence: float
    explained: int  # measurements given to a source
    noise_std: float  # as the residuals have it, in s

    def beats(self, other: "_Fit") -> bool:
        """By more than chance, and by more than a slightly wrong model adds up to over many delays."""
        return self.log_evidence > 10 + 1.1 * other.log_evidence


def _fit(setup: Setup, frames: list[Delays], seed: int) -> _Fit:
    solutions = [solve_frame(setup, delays, Method(name="PFL-R"), seed) for delays in frames]
    residuals = np.concatenate([solution.residuals[solution.source_of >= 0] for solution in solutions])
    freedom = len(residuals) - setup.region.dimension * sum(len(solution.positions) for solution in solutions)
    noise_std = float(np.sqrt((residuals**2).sum() / freedom)) if freedom > 0 else 0.0
    return _Fit(sum(solution.log_evidence for solution in solutions), len(residuals), noise_std)


def _negated(frames: list[Delays]) -> list[Delays]:
    return [[-values[::-1] for values in delays] for delays in frames]


def check_sign_and_noise(setup: Setup, frames: list[Delays], seed: int) -> float:
    """Refuse delays of the wrong sign or scale; return the noise to use, which is the stated one if that fits."""
    stated = _fit(setup, frames, seed)
    _refuse_if_better(_fit(setup, _negated(frames), seed), stated)

    clutter = setup.clutter_mean * len(setup.pairs) * len(frames)
    surplus = sum(len(values) for delays in frames for values in delays) - clutter
    best, wider = _best_noise(setup, frames, seed, stated, enough=0.8 * surplus - 2 * clutter**0.5)
    too_noisy = best.beats(stated) and best.noise_std > _FAR_ABOVE * setup.noise_std
    nothing_fits = not stated.explained and surplus > 3 * clutter**0.5
    _check_span(setup, frames, fits=not (too_noisy or nothing_fits))
    if not too_noisy:
        if nothing_fits:
            warn(
                "there are more delays than clutter accounts for, but no source fits them; check the speed, the "
                "noise, the region and the delays' unit"
            )
        return setup.noise_std
    _refuse_if_better(_fit(wider, _negated(frames), seed), best)
    warn(
        f"the residuals are {best.noise_std / setup.noise_std:.1f} times the stated noise, so the results use a "
        f"noise of {best.noise_std:.3g} s and are flagged `misfit`. If the delays are not that noisy, then the speed, "
        "the receivers' positions or the region are wrong, and so are the positions found"
    )
    return best.noise_std


def _best_noise(setup: Setup, frames: list[Delays], seed: int, stated: _Fit, enough: float) -> tuple[_Fit, Setup]:
    """Raise the noise step by step, until `enough` delays are explained within it or the fit gets worse."""
    best, best_setup, trial = stated, setup, setup
    while best.explained < max(enough, 1) or best.noise_std > 1.5 * best_setup.noise_std:
        trial = replace(trial, noise_std=trial.noise_std * _NOISE_STEP)
        if trial.range_std > _WIDEST_NOISE * np.median(setup.baselines):
            break
        fit = _fit(trial, frames, seed)
        if fit.log_evidence > best.log_evidence:
            best, best_setup = fit, trial
        elif best.beats(fit):
            break
    return best, best_setup


def _check_span(setup: Setup, frames: list[Delays], fits: bool) -> None:
    """Delays that are all too short are not impossible: they look like sources near the array's middle."""
    longest = setup.baselines / setup.speed
    span = max(
        np.abs(values).max(initial=0) / limit
        for delays in frames
        for values, limit in zip(delays, longest, strict=True)
    )
    found = f"the delays reach only {100 * span:.2g}% of baseline / speed"
    causes = "Is the speed too low, are the receivers in metres, and is the delays' unit right?"
    if span < _SHORT_SPAN and not fits:
        raise InputError(f"{found}, and no source fits them within the stated noise. {causes} {OVERRIDE}")
    if span < _TINY_SPAN:
        found += f", which puts every source at one distance from all receivers. {causes}"
        # One source can truly be there. Several at once cannot.
        if np.mean([len(values) for delays in frames for values in delays]) > 1.2:
            raise InputError(f"{found} {OVERRIDE}")
        warn(found)


def _refuse_if_better(flipped: _Fit, given: _Fit) -> None:
    if flipped.beats(given):
        raise InputError(
            f"the opposite sign convention fits far better (log evidence {flipped.log_evidence:.0f} against "
            f"{given.log_evidence:.0f}). A delay is the arrival at receiver_a minus that at receiver_b: add "
            f"--flip-sign if yours are the other way round, or widen --region if the sources are outside it. {OVERRIDE}"
        )

"""Fits the model of arrivals to the sources that were found under it: one step of expectation-maximization.

Weak priors, worth a few observations each, keep every value sensible when there is only one frame to go by.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logsumexp, softmax

from pfl_sim.inference.search.arrivals.found import Found
from pfl_sim.inference.search.arrivals.structures import clutter_rates, reverberation
from pfl_sim.inference.search.thresholds import NEGLIGIBLE
from pfl_sim.model.arrivals import ECHO_SCALES, FAINTER, ROUGH, Array, ArrivalSetup, Clutter, Errors, Hearing, Pulses
from pfl_sim.model.geometry import Floats, Mask

FIRST_HEARING = Hearing(0.99, 2.5, 1.2, (0.8, 0.15, 0.05))
_FIRST_WRONG_SHARE, _FIRST_WRONG_WIDTH = 0.02, 20.0  # the width is in units of the noise
_PRIOR_ARRIVALS = 25.0  # what those two are worth
_MOST_ODD = 0.25  # the share of rough arrivals, or of wrong peaks; uncapped, the gunshots' worst misses grow by a tenth
_HEARING_STD = 2.0  # of the prior on each term of the log odds of being heard
_PRIOR_LOUDNESS = np.array([4.0, 0.3, 0.1])  # sources in each class
_STEPS = 30  # of each fit: a limit on time


def first_errors(noise_std: float) -> Errors:
    return Errors(noise_std, 0.0, _FIRST_WRONG_SHARE, _FIRST_WRONG_WIDTH * noise_std)


def learn_errors(errors: Errors, found: Found, finest: float, free_noise: bool) -> Errors:
    """From each arrival's error against what the other receivers expect, which its own pull has not made smaller."""
    telling = found.arrivals >= 0
    if not telling.any():
        return replace(errors, rough_share=0.0)
    misses, spreads, prizes = found.errors[telling], found.spreads[telling] / errors.noise_std**2, found.prizes[telling]
    widths = np.array([[1.0], [ROUGH**2]]) + spreads  # variances, over the noise's
    # A share of 0 could never grow.
    errors = replace(errors, rough_share=max(errors.rough_share, _FIRST_WRONG_SHARE) if free_noise else 0.0)
    for _ in range(_STEPS):
        sigma, rough = errors.noise_std, errors.rough_share
        odds, scale = prizes * errors.densities(misses, spreads * sigma**2), errors.wrong_width**2 + spreads * sigma**2
        shares = odds / (1 + odds.sum(axis=0))  # the 1 is a miss, and the arrival clutter
        firm, stray = shares[:2], shares[2]
        if free_noise and firm.sum() > NEGLIGIBLE:
            sigma = max(float(np.sqrt((firm * misses**2 / widths).sum() / firm.sum())), finest)
            rough = min(firm[1].sum() / (firm.sum() + _PRIOR_ARRIVALS), _MOST_ODD)
        prior = _FIRST_WRONG_SHARE * _PRIOR_ARRIVALS
        wrong = min((stray.sum() + prior) / (shares.sum() + _PRIOR_ARRIVALS), _MOST_ODD)
        # Cauchy's scale, as that of Student's t with one degree of freedom.
        pulled = (stray * 2 * misses**2 * scale / (scale + misses**2)).sum() + prior * (_FIRST_WRONG_WIDTH * sigma) ** 2
        errors = Errors(sigma, float(rough), float(wrong), max(np.sqrt(pulled / (stray.sum() + prior)), ROUGH * sigma))
    return errors


def learn_hearing(hearing: Hearing, array: Array, found: Found) -> Hearing:
    """Logistic regression on the range and the receiver, with each source's loudness unknown.

    Weak sources have no say. A few ghosts would teach it that faint sources are common, and so bring on more.
    """
    if not len(found):
        return hearing
    found = found[found.log_evidence >= np.quantile(found.log_evidence, 0.75) / 4]
    log_ranges, heard = array.log_ranges(found.positions), found.picked[..., None]
    centre, ceiling = log_ranges.mean(), FIRST_HEARING.ceiling

    def unpacked(values: Floats) -> Hearing:
        (logit, falloff), loudness, own = values[:2], softmax(values[2:5]), values[5:]
        return Hearing(ceiling, logit + falloff * centre + own, float(falloff), tuple(loudness.tolist()))

    prior_mean = np.concatenate([[FIRST_HEARING.logits, FIRST_HEARING.falloff], np.zeros(3 + len(array.receivers))])
    prior_std = np.full(len(prior_mean), _HEARING_STD)
    prior_std[2:5] = np.inf  # the classes of loudness have a prior of their own

    def cost(values: Floats) -> tuple[float, Floats]:
        trial = unpacked(values)
        shares = expit((trial.logits - trial.falloff * log_ranges)[..., None] - np.array(FAINTER)).clip(1e-12)
        loudness, chances = np.array(trial.loudness), ceiling * shares
        by_class = np.log(np.where(heard, chances, 1 - chances)).sum(axis=1) + np.log(loudness)
        classes = softmax(by_class, axis=1)
        slopes = np.einsum("jrc,jc->jr", (1 - shares) * np.where(heard, 1, -chances / (1 - chances)), classes)
        counts, off = classes.sum(axis=0) + _PRIOR_LOUDNESS, (values - prior_mean) / prior_std
        gradient = [
            [slopes.sum(), (slopes * (centre - log_ranges)).sum()],
            counts - counts.sum() * loudness,
            slopes.sum(0),
        ]
        value = logsumexp(by_class, axis=1).sum() + _PRIOR_LOUDNESS @ np.log(loudness) - 0.5 * off @ off
        return -value, off / prior_std - np.concatenate(gradient)

    logits = (hearing.logits - hearing.falloff * centre) * np.ones(len(array.receivers))
    start = np.concatenate([[logits.mean(), hearing.falloff], np.log(hearing.loudness), logits - logits.mean()])
    bounds = [(None, None), (0, None), *[(-20, 20)] * 3, *[(None, None)] * len(logits)]
    return unpacked(minimize(cost, start, jac=True, method="L-BFGS-B", bounds=bounds, options={"maxiter": _STEPS}).x)


def learn_clutter(array: Array, stretches: list[Pulses], unexplained: list[Mask]) -> Clutter:
    """The steady rate, the echoes and each receiver's factor that best account for the unexplained pulses."""
    count, lags = len(array.receivers), array.crossing * np.array(ECHO_SCALES)
    exposure, causes, owners = np.zeros((count, 1 + len(lags))), [], []
    for pulses, left in zip(stretches, unexplained, strict=True):
        listening = np.arange(count) != pulses.reference
        real = listening[pulses.receiver_of]
        exposure[listening, 0] += pulses.duration
        time_left = max(pulses.times.min() + pulses.duration, pulses.times.max()) - pulses.times[real]
        np.add.at(exposure[:, 1:], pulses.receiver_of[real], -np.expm1(-time_left[:, None] / lags))
        causes.append(np.column_stack([np.ones(len(pulses)), reverberation(array, pulses)])[left & real])
        owners.append(pulses.receiver_of[left & real])
    cause, counts = np.concatenate(causes), np.bincount(np.concatenate(owners), minlength=count)
    # Exponential priors on the steady rate and on each factor, which add one pulse to the counts.
    prior_counts = np.concatenate([[1.0], np.full(len(lags), NEGLIGIBLE)])
    exposure[:, 1:] += _PRIOR_ARRIVALS / count
    strengths, factors = (len(cause) + 1) / exposure.sum(axis=0) / exposure.shape[1], np.ones(count)
    for _ in range(_STEPS):
        strengths = (strengths * (cause / (cause @ strengths)[:, None]).sum(axis=0) + prior_counts) / (
            factors @ exposure
        )
        factors = (counts + 1) / (exposure @ strengths + 1)
    return Clutter(float(strengths[0]), strengths[1:], factors)


def log_likelihood_of_clutter(setup: ArrivalSetup, pulses: Pulses) -> float:
    """Of there being no source, and all these pulses false. Adding the sources' log evidence gives the whole."""
    array, clutter, real = setup.array, setup.clutter, pulses.receiver_of != pulses.reference
    factors = clutter.factors * (np.arange(len(array.receivers)) != pulses.reference)
    time_left = max(pulses.times.min() + pulses.duration, pulses.times.max()) - pulses.times
    echoes = -np.expm1(-time_left[:, None] / (array.crossing * np.array(ECHO_SCALES))) @ clutter.echoes
    expected = (clutter.rate * factors.sum() + setup.source_rate) * pulses.duration + factors[
        pulses.receiver_of
    ] @ echoes
    return float(np.log(clutter_rates(setup, pulses)[real]).sum() - expected)

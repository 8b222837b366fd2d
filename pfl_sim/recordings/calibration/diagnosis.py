"""Finds how the array differs from what was stated of it, and corrects what it may.

In a small array a fault bends every source's fit, and shows only in the regression over all of them. In a large one
a bad receiver is outvoted, and must be brought back into the fits before the regression can see it.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import bdtrc

from pfl_sim.model.arrivals import ROUGH, Array
from pfl_sim.model.geometry import Floats
from pfl_sim.model.picks import RIVAL_ODDS
from pfl_sim.recordings.calibration.regression import LOOSE, Regression
from pfl_sim.recordings.calibration.trials import DECISIVE, MOST_STEPS, SURE, Trial
from pfl_sim.recordings.corrections import CORRECTIONS
from pfl_sim.recordings.corrections.base import Correction, Corrections, Term
from pfl_sim.recordings.models.base import Model

_ROBUST_STEPS = 15  # each about halves the scale, and a miss may be thousands of noise deviations


@dataclass(frozen=True, eq=False)
class Diagnosis:
    fitted: Corrections = field(default_factory=Corrections)  # whether they are applied or not
    blamed: dict[Correction, list[int | None]] = field(default_factory=dict)  # receivers; None is the whole array
    rivals: dict[Correction, list[Correction]] = field(default_factory=dict)  # what would do as well in its place
    outvoted: dict[int, float] = field(default_factory=dict)  # with no cause found: the share of the sources
    unexplained: bool = False  # whether the residuals follow a pattern that no correction removes


def diagnose(stated: Trial) -> tuple[Trial, Diagnosis]:
    """In rounds, since a large fault bends the fits that it is measured from, and hides smaller ones."""
    if not len(stated.positions):
        return stated, Diagnosis()
    array = stated.model.array

    def tried(corrections: Corrections) -> Trial:
        model = replace(best.model, array=corrections.on_array(array), corrections=corrections)
        return best.sample.from_noise(model, model.noise_std)

    best, diagnosis = stated, _weighed(stated)
    for _ in range(MOST_STEPS):
        proposals = (_readmitting(best, array), diagnosis.fitted)
        trials = (tried(own).improved() for own in proposals if own.values and _changes(best, array, own))
        if not (better := next((own for own in trials if own.log_likelihood > best.log_likelihood), None)):
            break
        best, diagnosis = better, _weighed(better)
    if best is stated:  # a fault is named only once a search with it corrected has borne it out
        return stated, Diagnosis(outvoted=_outvoted(stated), unexplained=bool(diagnosis.blamed))
    diagnosis, fitted = replace(diagnosis, outvoted=_outvoted(best)), diagnosis.fitted.values
    applied = {own: values for own, values in fitted.items() if own.automatic and own not in diagnosis.rivals}
    if not applied:
        return stated, diagnosis
    if (corrected := tried(Corrections(applied)).settled()).log_likelihood > stated.log_likelihood:
        return corrected, diagnosis
    # They are no help without those that may not be applied.
    others = [own for own in CORRECTIONS if own not in applied]
    return stated, replace(diagnosis, rivals=diagnosis.rivals | dict.fromkeys(applied, others))


def _weighed(trial: Trial) -> Diagnosis:
    """The likeliest explanation, against the likeliest that do without each of its corrections."""
    regression, model = Regression(trial), trial.model
    if not (best := regression.likeliest(CORRECTIONS)):
        return Diagnosis()
    without = {own: regression.likeliest(set(CORRECTIONS) - {own}, best) for own in CORRECTIONS}
    restarts = [regression.likeliest(CORRECTIONS, own) for own in without.values()]
    best = max([best, *restarts], key=regression.log_evidence)
    terms, rivals = best, {}
    for correction, other in without.items():
        if regression.log_evidence(best) - regression.log_evidence(other) < SURE:
            rivals[correction] = [own for own in CORRECTIONS if any(term.correction is own for term in other - best)]
            terms -= {term for term in best if term.correction is correction and not rivals[correction]}
    fitted, blamed = regression.fitted(terms), {}
    for correction, values in fitted.values.items():
        blamed[correction] = own = [term.receiver for term in terms if term.correction is correction]
        if None in own and correction.per_receiver:  # all are loose: blame those that are far from the middle, if any
            usual = correction.prior_std(model.array, LOOSE * model.noise_std)
            far = np.abs(values - np.median(values, axis=0)) > 2 * usual
            blamed[correction] = [*np.flatnonzero(far.any(axis=1)).tolist()] or [None]
    return Diagnosis(fitted, blamed, rivals)


def _outvoted(trial: Trial) -> dict[int, float]:
    """Amid much clutter, a receiver that is merely deaf would look like one that disagrees."""
    missed = (np.isfinite(trial.joined("residuals")) & ~trial.joined("firm")) @ np.abs(trial.model.signs)
    counts, sources = (missed > np.abs(trial.model.signs).sum(axis=0) / 2).sum(axis=0), len(missed)
    often = bdtrc(counts - 1, sources, max(np.median(counts) / sources, 1 / 2)) < RIVAL_ODDS
    named = np.flatnonzero(often & (trial.explained > 1 / 2))
    return {receiver: counts[receiver] / sources for receiver in named.tolist()}


def _changes(trial: Trial, stated: Array, proposal: Corrections) -> bool:
    """Whether it would move some source's arrivals against each other by half the noise."""
    sources = stated.space.to_local(trial.positions), trial.times
    shifts = proposal.lags(stated, *sources) - trial.model.corrections.lags(stated, *sources)
    return bool(np.ptp(shifts, axis=1).max() > trial.model.noise_std / 2)


def _readmitting(trial: Trial, stated: Array) -> Corrections:
    """Corrections under which outvoted receivers would agree with the sources as they stand."""
    model, residuals = trial.model, trial.joined("residuals")
    points, proposal = stated.space.to_local(trial.positions), model.corrections
    for receiver, signs in enumerate(model.signs.T):
        sources, sensors = np.nonzero(np.isfinite(residuals) & (signs != 0))
        late = residuals[sources, sensors] * signs[sensors]
        if len(late) < 2 or np.median(np.abs(late)) < ROUGH * model.noise_std:
            continue
        terms = [Term(correction, receiver) for correction in CORRECTIONS if correction.per_receiver]
        fits = [_robust_fit(model, stated, term, points[sources], trial.times[sources], late) for term in terms]
        gain, correction, step = max(fits, key=lambda fit: fit[0])
        if gain > DECISIVE:
            proposal = proposal.plus(correction, step)
    return proposal


def _robust_fit(
    model: Model[Any], stated: Array, term: Term, points: Floats, times: Floats, late: Floats
) -> tuple[float, Correction, Floats]:
    """The step of one term that accounts for most of a receiver's misses, and its gain in log likelihood.

    The loss is Cauchy's, at a scale that shrinks with the median miss.
    """
    correction, receiver = term
    first = scale = float(np.median(np.abs(late)))
    prior, misses, so_far = correction.prior_std(stated, first), late, model.corrections
    step = np.zeros((len(stated.receivers), len(prior)))
    measured = late + so_far.lags(stated, points, times)[:, receiver]
    for _ in range(_ROBUST_STEPS):
        columns = correction.columns(so_far.plus(correction, step).on_array(stated), points, times)[:, receiver] * prior
        weighted = columns.T / (scale**2 + misses**2)
        step[receiver] += prior * np.linalg.solve(weighted @ columns + np.eye(len(prior)), weighted @ misses)
        misses = measured - so_far.plus(correction, step).lags(stated, points, times)[:, receiver]
        scale = max(float(np.median(np.abs(misses))), model.noise_std)
    # Any fit shrinks the misses a little, and so does one to echoes. And each value can zero a miss or two.
    return (len(late) - 2 * len(prior)) * max(math.log(first / scale / 2), 0), correction, step

"""Finds how the array differs from what was stated of it, and corrects what it may.

In a small array a fault bends every source's fit, and shows only in the regression over all of them. In a large one
a bad receiver is outvoted, and must be brought back into the fits before the regression can see it.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import bdtrc

from pfl_sim.model.arrivals import ROUGH, Array
from pfl_sim.model.geometry import Floats
from pfl_sim.model.picks import RIVAL_ODDS
from pfl_sim.recordings.calibration.regression import LOOSE, Explanation, Posterior, Regression
from pfl_sim.recordings.calibration.trials import DECISIVE, MOST_STEPS, SURE, Trial
from pfl_sim.recordings.corrections.base import Correction, Corrections, Term
from pfl_sim.recordings.models.base import Model

_ROBUST_STEPS = 15  # each about halves the scale, and a miss may be thousands of noise deviations
_MANY_WRONG = 0.1  # of the arrivals; the test of drifts under stated settings fails without this
_LIKELIER = math.log(2)  # at lower odds over a cause that may not be applied, to correct is to toss a coin


@dataclass(frozen=True, eq=False)
class Diagnosis:
    fitted: Corrections = field(default_factory=Corrections)  # whether they are applied or not
    blamed: dict[Correction, list[int | None]] = field(default_factory=dict)  # receivers; None is the whole array
    rivals: dict[Correction, list[Correction]] = field(default_factory=dict)  # what would do as well in its place
    applicable: Corrections = field(default_factory=Corrections)  # of the fitted ones
    posterior: Posterior = field(default_factory=lambda: Posterior({}, {}))  # over the explanation and its rivals
    outvoted: dict[int, float] = field(default_factory=dict)  # with no cause found: the share of the sources
    strays: dict[int, float | None] = field(default_factory=dict)  # of no source: the seconds they are late, if known
    unexplained: bool = False  # whether the residuals follow a pattern that no correction removes


def diagnose(
    stated: Trial, corrections: Sequence[Correction], asked: Sequence[Correction] = ()
) -> tuple[Trial, Diagnosis]:
    """In rounds, since a large fault bends the fits that it is measured from, and hides smaller ones.

    Of the `corrections`, those that were `asked` for are applied whatever their evidence.
    """
    if not len(stated.positions) or not corrections:
        return stated, Diagnosis()
    array = stated.model.array

    def tried(proposal: Corrections) -> Trial:
        model = replace(best.model, array=proposal.on_array(array), corrections=proposal)
        return best.sample.from_noise(model, model.noise_std)

    def proposals() -> Iterator[Corrections]:
        yield _readmitting(best, array, corrections)
        # Faults that pass for wrong peaks are missing from the regression, until the noise is wide enough to hold them.
        if (details := best.model.details()).get("wrong_share", 0) > _MANY_WRONG:
            wide = best.sample.trial(best.model.with_noise(details["wrong_width"]))
            if len(wide.positions):
                yield _weighed(wide, corrections, asked).fitted
        yield diagnosis.fitted

    best, diagnosis = stated, _weighed(stated, corrections, asked)
    for _ in range(MOST_STEPS):
        trials = (tried(own).improved() for own in proposals() if own.values and _changes(best, array, own))
        if not (better := next((own for own in trials if own.log_likelihood > best.log_likelihood), None)):
            break
        best, diagnosis = better, _weighed(better, corrections, asked)
    if best is stated:  # a fault is named only once a search with it corrected has borne it out
        unexplained = any(own not in asked for own in diagnosis.blamed)
        diagnosis = replace(_weighed(stated, asked, asked) if asked else Diagnosis(), unexplained=unexplained)
    diagnosis, applied = replace(diagnosis, outvoted=_outvoted(best)), diagnosis.applicable
    if not applied.values:
        return stated, diagnosis
    if (corrected := tried(applied).settled()).log_likelihood > stated.log_likelihood or asked:
        return corrected, diagnosis
    # They are no help without those that may not be applied.
    others = [own for own in corrections if not own.automatic]
    return stated, replace(diagnosis, rivals=diagnosis.rivals | dict.fromkeys(applied.values, others))


def _weighed(trial: Trial, corrections: Sequence[Correction], asked: Sequence[Correction]) -> Diagnosis:
    """The likeliest explanation, against the likeliest that do without each of its corrections."""
    regression, model = Regression(trial, corrections, asked), trial.model

    def kinds(explanation: Explanation) -> list[Correction]:
        return [own for own in corrections if any(term.correction == own for term in explanation)]

    def without(best: Explanation) -> dict[Correction, Explanation]:
        return {own: regression.likeliest(set(corrections) - {own}, best) for own in kinds(best)}

    best = regression.likeliest(corrections)
    restarts = [regression.likeliest(corrections, other) for other in without(best).values()]
    best = terms = max([best, *restarts], key=regression.log_evidence)
    others: list[Explanation] = []
    rivals, guesses = {}, set()
    for correction, other in without(best).items():
        if (margin := regression.log_evidence(best) - regression.log_evidence(other)) >= SURE:
            continue
        if not (instead := kinds(other - best)):
            terms -= {term for term in best if term.correction == correction}
        elif correction not in asked:
            rivals[correction], others = instead, [*others, other]
            if margin < _LIKELIER and not all(own.automatic or own in asked for own in instead):
                guesses.add(correction)
    if not (terms := terms | regression.given):
        return Diagnosis()
    fitted, blamed = regression.fitted(terms), {}
    for correction, values in fitted.values.items():
        blamed[correction] = own = [term.receiver for term in terms if term.correction == correction]
        if None in own and correction.per_receiver:  # all are loose: blame those that are far from the middle, if any
            usual = correction.prior_std(model.array, LOOSE * model.noise_std)
            far = (np.abs(values - np.median(values, axis=0)) > 2 * usual).any(axis=1)
            if correction in asked:  # then that is expected, and only those with a term of their own stand out
                far = np.isin(np.arange(len(values)), [receiver for receiver in own if receiver is not None])
            blamed[correction] = [*np.flatnonzero(far).tolist()] or [None]
        if correction.automatic and values.any(axis=1).mean() > 1 / 2:  # they would take up other faults too
            blamed[correction].append(None)
        blamed[correction] = list(dict.fromkeys(blamed[correction]))
    applicable = {own: v for own, v in fitted.values.items() if own in asked or (own.automatic and own not in guesses)}
    posterior = regression.posterior([terms - regression.given, *others])
    return Diagnosis(fitted, blamed, rivals, Corrections(applicable), posterior)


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


def _readmitting(trial: Trial, stated: Array, corrections: Sequence[Correction]) -> Corrections:
    """Corrections under which outvoted receivers would agree with the sources as they stand."""
    model, residuals = trial.model, trial.joined("residuals")
    points, proposal = stated.space.to_local(trial.positions), model.corrections
    for receiver, signs in enumerate(model.signs.T):
        sources, sensors = np.nonzero(np.isfinite(residuals) & (signs != 0))
        late = residuals[sources, sensors] * signs[sensors]
        if len(late) < 2 or np.median(np.abs(late)) < ROUGH * model.noise_std:
            continue
        terms = [
            Term(correction, receiver, size)
            for correction in corrections
            if np.broadcast_to(correction.stated_std(), (len(stated.receivers), 1))[receiver]
            for size in correction.sizes(len(correction.prior_std(stated, 1.0))) * correction.per_receiver
        ]
        fits = [_robust_fit(model, stated, term, points[sources], trial.times[sources], late) for term in terms]
        if fits and (best := max(fits, key=lambda fit: fit[0]))[0] > DECISIVE:
            proposal = proposal.plus(*best[1:])
    return proposal


def _robust_fit(
    model: Model[Any], stated: Array, term: Term, points: Floats, times: Floats, late: Floats
) -> tuple[float, Correction, Floats]:
    """The step of one term that accounts for most of a receiver's misses, and its gain in log likelihood.

    The loss is Cauchy's, at a scale that shrinks with the median miss.
    """
    correction, receiver, size = term
    first = scale = float(np.median(np.abs(late)))
    prior, misses, so_far = correction.prior_std(stated, first), late, model.corrections
    step, prior[size:] = np.zeros((len(stated.receivers), len(prior))), 0
    measured = late + so_far.lags(stated, points, times)[:, receiver]
    for _ in range(_ROBUST_STEPS):
        columns = correction.columns(so_far.plus(correction, step).on_array(stated), points, times)[:, receiver] * prior
        weighted = columns.T / (scale**2 + misses**2)
        step[receiver] += prior * np.linalg.solve(weighted @ columns + np.eye(len(prior)), weighted @ misses)
        misses = measured - so_far.plus(correction, step).lags(stated, points, times)[:, receiver]
        scale = max(float(np.median(np.abs(misses))), model.noise_std)
    # Any fit shrinks the misses a little, and so does one to echoes. And each value can zero a miss or two.
    return (len(late) - 2 * size) * max(math.log(first / scale / 2), 0), correction, step

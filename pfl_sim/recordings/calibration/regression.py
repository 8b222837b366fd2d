"""The residuals of many sources as one Bayesian linear regression on every correction.

Each source's own position and emission time are integrated out, which leaves sums over sources: the work is linear
in their number. No array is exact, so every value is always in the fit, under a prior narrower than the noise. An
*explanation* is a set of terms that have a wide prior as well. Its evidence is exact for the linear model, with the
size of the noise integrated out.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree
from scipy.special import softmax

from pfl_sim.model.geometry import Floats, Indices
from pfl_sim.recordings.calibration.trials import Trial
from pfl_sim.recordings.corrections.base import Correction, Corrections, Term
from pfl_sim.recordings.models.base import RANK_TOLERANCE

_FAULT_ODDS = 0.01  # of any one term, before the data
# How far each prior shifts an arrival.
_SOUND = 1 / 3  # noise deviations, in any array. A fault must stand about five of these out, or nearly twice the noise
LOOSE = 2.0  # noise deviations, where all the receivers are a little off
_FAULTY = 0.1  # crossings of the array
_ONE_PLACE = 0.05  # of the array's width. Sources so close share their paths' errors, and count once between them

Explanation = frozenset[Term]


class _Prior(NamedTuple):
    columns: Indices
    stds: Floats


class Posterior(NamedTuple):
    means: Mapping[Correction, Floats]
    roots: Mapping[Correction, Floats]  # with one more axis, of deviations whose outer products sum to the covariance


class Regression:
    def __init__(self, trial: Trial, corrections: Sequence[Correction], asked: Collection[Correction] = ()) -> None:
        """The corrections that were `asked` for are in every explanation, in their simplest form at least."""
        model, array = trial.model, trial.model.array
        self._columns: dict[Correction, Indices] = {}  # shaped like its values
        self._priors: dict[Term, _Prior] = {}
        self._evidence: dict[Explanation, float] = {}
        self._narrow, applied, given = np.empty(0), np.empty(0), []
        for correction in corrections:
            sound = correction.prior_std(array, _SOUND * model.noise_std)
            receivers: Sequence[int | None] = range(len(array.receivers)) if correction.per_receiver else [None]
            values = np.zeros((len(receivers), len(sound))) + model.corrections.values.get(correction, 0.0)
            columns = self._columns[correction] = len(applied) + np.arange(values.size).reshape(values.shape)
            stated = np.broadcast_to(correction.stated_std(), values.shape)
            self._narrow, applied = np.append(self._narrow, sound * (stated != 0)), np.append(applied, values)
            # A fault may be of any size, so its prior is at least as wide as it has turned out to be.
            wide = np.hypot(correction.prior_std(array, _FAULTY * array.crossing), values) * (stated != 0)
            # No fit shows the shift and the turn that all receivers share, so those are missing from their scatter.
            scatter = values.std(axis=0, ddof=min(2, len(values) - 1))
            loose = np.hypot(correction.prior_std(array, LOOSE * model.noise_std), scatter)
            loose = np.where(np.isnan(stated), loose, stated)
            for size in correction.sizes(len(sound)):
                for receiver, own, stds in zip(receivers, columns, wide, strict=True):
                    self._priors[Term(correction, receiver, size)] = _Prior(own[:size], stds[:size])
                # Unless they may be corrected, there would be nothing to do about all of them, and none to blame.
                if correction.per_receiver and (correction.automatic or correction in asked):
                    every = _Prior(columns[:, :size].ravel(), loose[:, :size].ravel())
                    self._priors[Term(correction, None, size)] = every
            given += [Term(correction, None, correction.sizes(len(sound))[0])] * (correction in asked)
        self.given = frozenset(given)

        products, self._spare = _products(trial, corrections)
        # The residuals as they would be with nothing applied, since the priors are on the whole values.
        products[:, -1] += products[:, :-1] @ applied
        products[-1] += applied @ products[:-1]
        scaled = self._narrow[:, None] * products[:-1]
        absorbed = scaled.T @ np.linalg.solve(scaled[:, :-1] * self._narrow + np.eye(len(applied)), scaled)
        self._products, self._marginal = products, products - absorbed  # with the narrow priors integrated out

    def _wide(self, explanation: Explanation) -> Floats:
        stds = np.zeros(len(self._narrow))
        for columns, own in map(self._priors.__getitem__, explanation | self.given):
            stds[columns] = np.maximum(stds[columns], own)
        return stds

    def log_evidence(self, explanation: Explanation) -> float:
        """With its prior odds."""
        if explanation not in self._evidence:
            _, left, information = _solve(self._marginal, self._wide(explanation))
            misfit = (self._spare + 1) * math.log(left + 1)  # the model's own noise counts as one measurement
            odds = len(explanation) * math.log(_FAULT_ODDS)
            self._evidence[explanation] = odds - (misfit + np.linalg.slogdet(information)[1]) / 2
        return self._evidence[explanation]

    def likeliest(self, corrections: Collection[Correction], start: Explanation = frozenset()) -> Explanation:
        """Of these corrections alone. One term at a time is added, dropped or resized, while the evidence grows."""
        terms = [term for term in self._priors if term.correction in corrections]

        def toggled(term: Term) -> Explanation:
            return frozenset(own for own in best if own[:2] != term[:2]) | ({term} - best)

        best = start.intersection(terms)
        while (step := max([best, *map(toggled, terms)], key=self.log_evidence)) != best:
            best = step
        return best

    def fitted(self, explanation: Explanation) -> Corrections:
        """The posterior mean of its terms, with all other values left at zero."""
        values = _solve(self._products, self._wide(explanation))[0]
        return Corrections({own: values[self._columns[own]] for own in self._used([explanation])})

    def posterior(self, explanations: Sequence[Explanation]) -> Posterior:
        """Over these explanations, each weighed by its evidence."""
        shares, means, roots = softmax([*map(self.log_evidence, explanations)]), [], []
        for share, stds in zip(shares, map(self._wide, explanations), strict=True):
            mean, left, information = _solve(self._products, stds)
            root = np.zeros((len(stds), len(information)))
            root[stds > 0] = stds[stds > 0, None] * np.linalg.inv(np.linalg.cholesky(information)).T
            means.append(mean)
            roots.append(root * math.sqrt(share * (left + 1) / (self._spare + 1)))
        mean = shares @ means
        root, used = np.hstack([*roots, (means - mean).T * np.sqrt(shares)]), self._used(explanations)
        return Posterior(*({own: part[self._columns[own]] for own in used} for part in (mean, root)))

    def _used(self, explanations: Sequence[Explanation]) -> list[Correction]:
        used = {term.correction for term in self.given.union(*explanations)}
        return [correction for correction in self._columns if correction in used]


def _solve(products: Floats, stds: Floats) -> tuple[Floats, float, Floats]:
    """The values under these priors, the squares that they leave, and the free ones' information over their priors'."""
    free, values = np.flatnonzero(stds), np.zeros(len(stds))
    information = products[free[:, None], free] * stds[free] * stds[free, None] + np.eye(len(free))
    values[free] = stds[free] * np.linalg.solve(information, products[free, -1] * stds[free])
    return values, max(products[-1, -1] - products[-1, :-1] @ values, 0.0), information


def _products(trial: Trial, corrections: Sequence[Correction]) -> tuple[Floats, float]:
    """[J r]ᵀ[J r], for the whitened Jacobian J and residuals r; and the measurements that are to spare."""
    model, array, weights = trial.model, trial.model.array, trial.joined("weights")
    points, (sources, sensors) = array.space.to_local(trial.positions), np.nonzero(weights)
    shares = 1 / KDTree(points).query_ball_point(points, _ONE_PLACE * array.aperture, return_length=True)

    residuals, independent = np.where(weights > 0, trial.joined("residuals"), 0), (weights > 0).sum(axis=1)
    if not model.timed:
        # What fails to close a loop is no receiver's doing. Counted, it would make the rest look surer than it is.
        signs = (weights > 0)[..., None] * model.signs
        residuals = (signs @ (np.linalg.pinv(signs, rcond=RANK_TOLERANCE) @ residuals[..., None]))[..., 0]
        independent = np.linalg.matrix_rank(signs)

    count, receivers = len(points), len(array.receivers)
    by_arrival = [
        _spread(own.reshape(count * receivers, -1), np.tile(np.arange(receivers), count) * correction.per_receiver)
        for correction in corrections
        for own in [correction.columns(array, points, trial.times)]
    ]
    across = sparse.kron(sparse.eye_array(count), model.signs, format="csr")[np.flatnonzero(weights)]
    design = sparse.hstack([across @ sparse.hstack(by_arrival), residuals[sources, sensors, None]])
    design = sparse.diags_array(np.sqrt(weights[sources, sensors] * shares[sources])) @ design

    own = model.sensitivities(trial.positions, weights)
    if model.timed:
        own = np.dstack([own, np.sqrt(weights) / array.speed])
    bases, strengths, _ = np.linalg.svd(own, full_matrices=False)
    bases *= (strengths > RANK_TOLERANCE * strengths[:, :1])[:, None]
    taken_up = _spread(bases[sources, sensors], sources).T @ design
    spare = shares @ np.maximum(independent - model.unknowns, 0)
    return (design.T @ design - taken_up.T @ taken_up).toarray(), float(spare)


def _spread(rows: Floats, blocks: Indices) -> sparse.csr_array:
    """The matrix that has each of these rows in the given block of columns, and zeros elsewhere."""
    count, size = rows.shape
    columns = size * blocks[:, None] + np.arange(size)
    return sparse.csr_array((rows.ravel(), columns.ravel(), size * np.arange(count + 1)))

"""Noticing that the state moves more than the process noise allows, and by how much.

The noise falls into independent parts, such as the axes of a motion. Beside the filter run cheap Kalman filters,
the rivals, each with one part at another level. Page's cumulative sum tells when one has predicted clearly better.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pfl_sim.filtering.kalman import invertible
from pfl_sim.filtering.kernels import Mixture
from pfl_sim.filtering.model import Parts
from pfl_sim.filtering.observation import Observation
from pfl_sim.flow.kernels import Kernels, Linearization
from pfl_sim.flow.moments import Moments
from pfl_sim.flow.stacks import log_determinants, symmetric, symmetric_inverse, times
from pfl_sim.model.geometry import Floats, Indices

_FACTORS = np.array([1.0, 30.0, 1000.0])  # on a part's covariance
# The log-likelihood ratios at which a rival wins. Going back toward the model as stated takes less.
_TO_RAISE, _TO_LOWER = 5.0, 3.0
_MARGIN = 2.0  # over the rivals that blame another part
_BEHIND = 10.0  # a rival is never counted further behind, so that a late change is still noticed
_MOST_PARTS = 8  # beyond it, the noise is taken as one part
IN_FORCE = 0  # the row of the levels that the filter uses; the others are the rivals'


def _kalman_update(priors: Kernels, at: Floats, linearization: Linearization) -> tuple[Kernels, Floats]:
    """The posteriors under a likelihood linearized `at` one point, and their log-evidence less its value there."""
    M, score = linearization
    P_inv = symmetric_inverse(priors.covariances)
    covariances = symmetric_inverse(P_inv + M)
    shifts = times(covariances, score + times(P_inv, priors.means - at))
    moves = at + shifts - priors.means
    # Laplace's formula, which is exact here: the log-likelihood and the log-prior at the peak, and the peak's width.
    heights = np.sum(shifts * (score - 0.5 * times(M, shifts)) - 0.5 * moves * times(P_inv, moves), axis=1)
    widths = (log_determinants(covariances) - log_determinants(priors.covariances)) / 2
    return Kernels(at + shifts, covariances), heights + widths


class Inflation(NamedTuple):
    parts: Indices  # of each entry of the state
    levels: Indices  # (1 + rivals, parts), into the factors
    kernels: Kernels  # a Kalman filter for each row
    leads: Floats  # each one's cumulative sum against the one in force

    @classmethod
    def start(cls, model: Parts) -> "Inflation":
        from scipy.sparse.csgraph import connected_components

        coupled = (model.process.covariance != 0) | model.f.jacobian(model.f.probes, 1).any(axis=0)
        count, parts = connected_components(coupled, directed=False)
        parts = parts if count <= _MOST_PARTS else np.zeros_like(parts)
        return cls.about(parts, np.zeros(parts.max() + 1, int), Moments(model.prior.mean, model.prior.covariance))

    @classmethod
    def about(cls, parts: Indices, levels: Indices, belief: Moments) -> "Inflation":
        changes = [shift * part for part in np.eye(len(levels), dtype=int) for shift in range(1, len(_FACTORS))]
        rows = (levels + np.array([0 * levels, *changes])) % len(_FACTORS)
        kernels = Kernels(np.tile(belief.mean, (len(rows), 1)), np.tile(belief.covariance, (len(rows), 1, 1)))
        return cls(parts, rows, kernels, np.zeros(len(rows)))

    @property
    def factors(self) -> Floats:
        """Those in force, for each entry of the state."""
        return _FACTORS[self.levels[IN_FORCE, self.parts]]

    @property
    def _raises(self) -> NDArray[np.bool_]:
        return self.levels.sum(axis=1) > self.levels[IN_FORCE].sum()

    def advanced(self, observation: Observation, before: Floats, after: Mixture, achieved: float) -> "Inflation":
        """One step on, with the model linearized at the filter's last mode, `before`, and at its new one.

        `achieved` is the filter's own log-evidence for the step.
        """
        model, step, (mean, covariance) = observation.model, observation.step, after.heaviest
        F = model.f.jacobian(before[None], step)
        predicted = model.f(before, step) + times(F, self.kernels.means - before)
        noises = _FACTORS[self.levels[:, self.parts], None] * model.process.covariance
        P = invertible(symmetric(F @ self.kernels.covariances @ F.mT) + noises, model)

        updated, log_evidence = _kalman_update(Kernels(predicted, P), mean, observation.linearize_robustly(mean[None]))
        log_evidence += observation.log_likelihood(mean)

        # Where linearizing fails, more noise helps any Kalman filter. So one that has more must beat the filter too.
        to_beat = np.where(self._raises, max(log_evidence[IN_FORCE], achieved), log_evidence[IN_FORCE])
        leads = self.leads + log_evidence - to_beat
        # A rival that has fallen far behind starts again from the filter's own belief, as the one in force always does.
        ahead = (leads > -_BEHIND) & (np.arange(len(leads)) != IN_FORCE)
        kernels = Kernels(
            np.where(ahead[:, None], updated.means, mean),
            np.where(ahead[:, None, None], updated.covariances, covariance),
        )
        return self._replace(kernels=kernels, leads=np.fmax(leads, -_BEHIND))

    def winner(self) -> int:
        """The row that should be in force."""
        best = int(self.leads.argmax())
        needed = _TO_RAISE if self._raises[best] else _TO_LOWER
        changed = self.levels != self.levels[IN_FORCE]
        elsewhere = self.leads[(changed != changed[best]).any(axis=1)].max(initial=0.0)
        return best if self.leads[best] > max(needed, elsewhere + _MARGIN) else IN_FORCE

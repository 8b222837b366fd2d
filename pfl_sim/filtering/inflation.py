"""Noticing that the state moves more than the process noise allows, and by how much.

The noise falls into independent parts, such as the axes of a motion. Beside the filter run cheap Kalman filters,
the rivals, each with one part at another level. Page's cumulative sum tells when one has predicted clearly better.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pfl_sim.filtering.base import Estimate, Filter
from pfl_sim.filtering.kalman import invertible, kalman_update
from pfl_sim.filtering.model import Parts
from pfl_sim.filtering.noise import GaussianLaw
from pfl_sim.filtering.observation import Observation
from pfl_sim.filtering.search import NEGLIGIBLE
from pfl_sim.flow.kernels import Kernels
from pfl_sim.flow.migration import Gaussian
from pfl_sim.flow.moments import Moments
from pfl_sim.flow.stacks import symmetric, times
from pfl_sim.model.geometry import Floats, Indices

_FACTORS = np.array([1.0, 30.0, 1000.0])  # on a part's covariance
_TO_RAISE = 5.0  # the log-likelihood ratio at which a rival with more noise wins
_MARGIN = 2.0  # by which any winner must lead the rivals that blame another part, and the filter in force
_MOST_PARTS = 8  # beyond it, the noise is taken as one part
IN_FORCE = 0  # the row of the levels that the filter uses; the others are the rivals'


def _noise(model: Parts) -> Floats:
    assert isinstance(model.process, GaussianLaw)
    return model.process.covariance


class Inflation(NamedTuple):
    parts: Indices  # of each entry of the state
    levels: Indices  # (1 + rivals, parts), into the factors
    kernels: Kernels  # a Kalman filter for each row
    leads: Floats  # each one's cumulative sum against the one in force

    @classmethod
    def start(cls, model: Parts) -> "Inflation":
        from scipy.sparse.csgraph import connected_components

        coupled = (_noise(model) != 0) | model.f.jacobian(model.f.probes, model.step).any(axis=0)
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

    def advanced(self, observation: Observation, before: Floats, after: Moments, achieved: float) -> "Inflation":
        """One step on, with the model linearized at the filter's last mode, `before`, and at its new one.

        `achieved` is the filter's own log-evidence for the step.
        """
        model, step, (mean, covariance) = observation.model, observation.model.step, after
        F = model.f.jacobian(before[None], step)
        predicted = model.f(before, step) + times(F, self.kernels.means - before)
        noises = _FACTORS[self.levels[:, self.parts], None] * _noise(model)
        P = invertible(symmetric(F @ self.kernels.covariances @ F.mT) + noises, model)

        updated, log_evidence = kalman_update(Kernels(predicted, P), mean, observation.linearize_robustly(mean[None]))
        log_evidence += observation.log_likelihood(mean)

        # Where linearizing fails, more noise helps any Kalman filter. So one that has more must beat the filter too.
        to_beat = np.where(self._raises, np.fmax(log_evidence[IN_FORCE], achieved), log_evidence[IN_FORCE])
        leads = self.leads + log_evidence - to_beat
        # A rival that has fallen far behind starts again from the filter's own belief, as the one in force always does.
        ahead = (leads > -NEGLIGIBLE) & (np.arange(len(leads)) != IN_FORCE)
        kernels = Kernels(
            np.where(ahead[:, None], updated.means, mean),
            np.where(ahead[:, None, None], updated.covariances, covariance),
        )
        # None is counted further behind than that, so that a late change is still noticed.
        return self._replace(kernels=kernels, leads=np.fmax(leads, -NEGLIGIBLE))

    def winner(self) -> int:
        """The row that should be in force."""
        best = int(self.leads.argmax())
        needed = _TO_RAISE if self._raises[best] else _MARGIN
        changed = self.levels != self.levels[IN_FORCE]
        elsewhere = self.leads[(changed != changed[best]).any(axis=1)].max(initial=0.0)
        return best if self.leads[best] > max(needed, elsewhere + _MARGIN) else IN_FORCE


class AdaptiveState(NamedTuple):
    inner: Any  # the filter's own
    inflation: Inflation | None  # None where there is no Gaussian process noise to raise
    mode: Floats


@dataclass(frozen=True)
class Adaptive:
    """Any filter, with its process noise at the levels that predict best."""

    inner: Filter

    def start(self, model: Parts, rng: np.random.Generator) -> AdaptiveState:
        inflation = Inflation.start(model) if model.process.gaussian and _noise(model).any() else None
        return AdaptiveState(self.inner.start(model, rng), inflation, model.prior.mean)

    def step(
        self, state: AdaptiveState, observation: Observation, rng: np.random.Generator
    ) -> tuple[AdaptiveState, Estimate]:
        if state.inflation is None:
            inner, estimate = self.inner.step(state.inner, observation, rng)
            return state._replace(inner=inner), estimate
        inner, estimate = self.inner.step(state.inner, used := _inflated(observation, state.inflation), rng)
        inflation = state.inflation.advanced(observation, state.mode, _mode(estimate), estimate.log_evidence)
        winner = inflation.winner()
        if winner != IN_FORCE and observation.model.step.k == 1:
            # A surprise at the first step is as likely the prior's fault, which no process noise mends.
            inflation = Inflation.about(inflation.parts, inflation.levels[IN_FORCE], _mode(estimate))
        elif winner != IN_FORCE:
            # The step is taken again, from where the winning rival stood. Its evidence stays that of the forecast.
            earlier = Gaussian(*(field[winner] for field in state.inflation.kernels))
            inflation = Inflation.about(inflation.parts, inflation.levels[winner], _mode(estimate))
            inner = self.inner.start(observation.model._replace(prior=earlier), rng)
            inner, again = self.inner.step(inner, used := _inflated(observation, inflation), rng)
            inflation = Inflation.about(inflation.parts, inflation.levels[IN_FORCE], _mode(again))
            estimate = again._replace(log_evidence=estimate.log_evidence)
        return AdaptiveState(inner, inflation, _mode(estimate).mean), estimate._replace(
            inflation=inflation.factors.max(), assumed=used.model
        )


def _mode(estimate: Estimate) -> Moments:
    return estimate.heaviest or Moments(estimate.mean, estimate.covariance)


def _inflated(observation: Observation, inflation: Inflation) -> Observation:
    if not inflation.levels[IN_FORCE].any():
        return observation
    process = GaussianLaw(inflation.factors[:, None] * _noise(observation.model))
    return observation._replace(model=observation.model._replace(process=process))

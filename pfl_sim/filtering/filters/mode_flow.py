"""PFL-M, which is not from the paper: flows find the posterior's modes, and those are the proposal.

The paper's filter splits its kernels so that they explore, which costs accuracy where there is nothing to find.
Here only the flows' starts are scattered. Each end then climbs to a mode of its whole kernel's posterior.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pfl_sim.filtering.base import Estimate, Lost
from pfl_sim.filtering.inflation import IN_FORCE, Inflation
from pfl_sim.filtering.kernels import (
    Mixture,
    bends,
    merged,
    predict_kernels,
    process_correction,
    reweighted,
    split,
)
from pfl_sim.filtering.model import Parts
from pfl_sim.filtering.noise import GaussianLaw
from pfl_sim.filtering.observation import Observation
from pfl_sim.filtering.search import Modes, find_modes
from pfl_sim.filtering.symmetry import identical_targets, numbered_alike
from pfl_sim.filtering.weights import Weights
from pfl_sim.flow.kernels import Kernels
from pfl_sim.flow.stacks import cholesky, log_normal, whiteners
from pfl_sim.model.geometry import Floats, Indices

_SPREAD = 0.8  # of a kernel that is split because the transition bends it
_TO_WHITEN = 8  # samples for each dimension, from which their covariance is well enough conditioned


class ModeState(NamedTuple):
    mixture: Mixture
    targets: Indices | None  # see `identical_targets`
    inflation: Inflation | None


@dataclass(frozen=True)
class ModeFlow:
    kernels: int = 16  # at most
    samples: int = 1000  # shared among the modes
    scouts: int = 16  # scattered flows in each round of the search
    relabel: bool = True
    adapt: bool = True

    def largest_array(self, model: Parts) -> int:
        flows = self.kernels + 4 * self.scouts
        return max(self.samples * self.kernels * model.width, flows * model.matrix_size, flows**2 * model.f.size)

    def start(self, model: Parts, rng: np.random.Generator) -> ModeState:
        adapts = self.adapt and model.process.gaussian and model.process.covariance.any()
        targets = identical_targets(model) if self.relabel else None
        return ModeState(Mixture.from_prior(model), targets, Inflation.start(model) if adapts else None)

    def step(self, state: ModeState, observation: Observation, rng: np.random.Generator) -> tuple[ModeState, Estimate]:
        mixture, estimate = self._update(state, observation, rng)
        if state.inflation is None:
            return state._replace(mixture=mixture), estimate
        before = state.mixture.heaviest.mean
        inflation = state.inflation.advanced(observation, before, mixture, estimate.log_evidence)
        if (winner := inflation.winner()) != IN_FORCE:
            # The step is taken again, from where the winning rival stood. Its evidence stays that of the forecast.
            earlier = state.inflation.kernels.only(np.array([winner]))
            inflation = Inflation.about(inflation.parts, inflation.levels[winner], mixture.heaviest)
            mixture, again = self._update(
                ModeState(Mixture(np.ones(1), earlier), state.targets, inflation), observation, rng
            )
            inflation = Inflation.about(inflation.parts, inflation.levels[IN_FORCE], mixture.heaviest)
            estimate = again._replace(log_evidence=estimate.log_evidence)
        return ModeState(mixture, state.targets, inflation), estimate._replace(inflation=inflation.factors.max())

    def _update(self, state: ModeState, observation: Observation, rng: np.random.Generator) -> tuple[Mixture, Estimate]:
        model, mixture = observation.model, state.mixture
        if state.inflation is not None and state.inflation.levels[IN_FORCE].any():
            model = model._replace(process=GaussianLaw(state.inflation.factors[:, None] * model.process.covariance))
        if bends(mixture, model, observation.step):
            mixture = split(mixture, self.kernels, _SPREAD, model, rng)
        prior = Mixture(mixture.shares, predict_kernels(mixture.kernels, model, observation.step))

        modes = find_modes(prior, observation, self.scouts, self.kernels, rng)
        if not len(modes.parents):
            raise Lost("no flow reached a state that the model allows")
        proposals = modes.kernels
        points, logs = self._sample(prior, modes, proposals, observation, rng)
        weights = Weights.from_logs(logs)
        mixture = reweighted(proposals, points, weights, paired=True)
        if state.targets is not None:
            mixture = numbered_alike(mixture, state.targets)
        mixture = merged(mixture, model)
        return mixture, Estimate(*mixture.moments(model), weights.log_total, weights.ess)

    def _sample(
        self, prior: Mixture, modes: Modes, proposals: Kernels, observation: Observation, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Points (modes, samples, n) and their log-weights. The modes of one kernel are together its proposal."""
        count, n = proposals.means.shape
        samples = 2 * max(self.samples // (2 * count), 1)
        points = proposals.means[:, None] + _even_normals(count, samples, n, rng) @ cholesky(proposals.covariances).mT
        log_proposal = np.empty(points.shape[:2])
        for parent in np.unique(modes.parents):
            family = np.flatnonzero(modes.parents == parent)
            each = log_normal(
                points[family].reshape(-1, n) - proposals.means[family, None], proposals.covariances[family]
            )
            log_proposal[family] = np.logaddexp.reduce(each).reshape(len(family), -1)
        priors = prior.kernels.only(modes.parents)
        log_prior = log_normal(points - priors.means[:, None], priors.covariances)
        log_prior += process_correction(priors, points, observation.model, rng)
        log_shares = np.log(prior.shares[modes.parents, None] / samples)
        return points, log_shares + log_prior + observation.log_likelihood(points) - log_proposal


def _even_normals(count: int, samples: int, n: int, rng: np.random.Generator) -> Floats:
    """Normal draws whose mean is exactly 0 and, if there are enough of them, whose covariance is exactly I.

    Where a proposal is the posterior, sampling then adds no noise.
    """
    half = rng.standard_normal((count, samples // 2, n))
    if samples >= _TO_WHITEN * n:
        half = half @ whiteners(half.mT @ half / (samples // 2)).mT
    return np.concatenate([half, -half], axis=1)

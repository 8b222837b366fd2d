"""The particle flow particle filters, whose proposal is an invertible Daum-Huang flow."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from pfl_sim.filtering.base import AUTO_SCHEDULE, Estimate, Filter
from pfl_sim.filtering.daum_huang import EkfAt, daum_huang_flow, flow_prior
from pfl_sim.filtering.functions import wrapped
from pfl_sim.filtering.kalman import invertible, updated_covariances
from pfl_sim.filtering.model import Parts
from pfl_sim.filtering.observation import Observation
from pfl_sim.filtering.particles import Particles, survivors, weighted_estimate
from pfl_sim.filtering.weights import Weights
from pfl_sim.flow.kernels import Kernels
from pfl_sim.flow.stacks import blocks
from pfl_sim.inference.methods import ScheduleSettings
from pfl_sim.model.geometry import Floats


class SteeredParticles(NamedTuple):
    particles: Particles
    ekf: Kernels  # whose predicted covariance is the flow's P: one for all particles, or one for each


@dataclass(frozen=True)
class InvertibleFlow(Filter):
    """PFPF-EDH, with one flow for all particles."""

    samples: int = 500
    schedule: ScheduleSettings = AUTO_SCHEDULE
    ekf_at: EkfAt = "estimate"
    local: ClassVar[bool] = False

    def largest_array(self, model: Parts) -> int:
        return max(self.samples * model.width, model.matrix_size)

    def start(self, model: Parts, rng: np.random.Generator) -> SteeredParticles:
        particles = Particles.from_prior(model, self.samples, rng)
        means = particles.points if self.local else model.prior.mean[None]
        return SteeredParticles(particles, Kernels(means, model.prior.covariance[None]))

    def step(
        self, state: SteeredParticles, observation: Observation, rng: np.random.Generator
    ) -> tuple[SteeredParticles, Estimate]:
        model = observation.model
        predicted = flow_prior(state.ekf, observation)
        before = state.particles.points
        centres = model.f(before, model.step)
        centres = predicted.means + wrapped(centres - predicted.means, model.f.angles)
        drawn = model.process.sample(rng, centres, before)

        priors = predicted
        if model.process.singular:
            # Off the noise's range the transition has no density. With its covariance as P, a flow stays on it.
            priors = Kernels(predicted.means, invertible(model.process.mean_covariance(centres, before)[None], model))
        points, log_determinants = self._flow(priors, drawn, observation)

        gains = model.process.log_density(points, centres, before) - model.process.log_density(drawn, centres, before)
        logs = state.particles.log_weights + gains + observation.log_likelihood(points) + log_determinants
        weights = Weights.from_logs(logs)
        estimate = weighted_estimate(points, weights, model)
        diverged = int(np.count_nonzero(~np.isfinite(points).all(axis=1)))

        particles, chosen = survivors(points, weights, rng)
        means = particles.points if self.local else estimate.mean[None]
        at, covariances = (field[chosen] if len(field) > 1 else field for field in predicted)
        ekf = Kernels(means, updated_covariances(covariances, means if self.ekf_at == "estimate" else at, observation))
        return SteeredParticles(particles, ekf), estimate._replace(diverged=diverged)

    def _flow(self, priors: Kernels, drawn: Floats, observation: Observation) -> tuple[Floats, Floats]:
        if not self.local:
            flowed = daum_huang_flow(priors, drawn[None], observation, self.schedule.build())
            return flowed.points[0], flowed.log_determinants
        h, shared = observation.model.h, len(priors.covariances) == 1
        # On a linear model all the flows have the same matrices, which are then worked out once.
        same = shared and h.matrix is not None and not observation.model.sensor.varies
        n, points, totals = drawn.shape[1], np.empty_like(drawn), np.empty(len(drawn))
        for block in blocks(len(drawn), n if same else observation.model.matrix_size):
            own = Kernels(priors.means[block], priors.covariances if shared else priors.covariances[block])
            points[block, None], totals[block] = daum_huang_flow(
                own, drawn[block, None], observation, self.schedule.build()
            )
        return points, totals


@dataclass(frozen=True)
class LocalInvertibleFlow(InvertibleFlow):
    """PFPF-LEDH, with a flow and an EKF for each particle."""

    local: ClassVar[bool] = True

    def largest_array(self, model: Parts) -> int:
        return self.samples * model.matrix_size

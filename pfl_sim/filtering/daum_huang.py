"""The exact Daum-Huang flow of particles: alone (EDH), and as an invertible proposal (PFPF-EDH, PFPF-LEDH).

These follow Li and Coates, "Particle Filtering with Invertible Particle Flow", arXiv 1607.08799.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from pfl_sim.filtering.base import Estimate
from pfl_sim.filtering.bootstrap import Particles, survivors
from pfl_sim.filtering.functions import wrapped
from pfl_sim.filtering.kalman import invertible, predict, updated_covariances
from pfl_sim.filtering.model import Parts
from pfl_sim.filtering.observation import Observation
from pfl_sim.filtering.weights import Weights, moments
from pfl_sim.flow.kernels import Kernels, Linearization, pull, stiffness
from pfl_sim.flow.migration import as_kernels
from pfl_sim.flow.schedule import AnySchedule, Grid, Schedule
from pfl_sim.flow.stacks import blocks, cholesky, log_determinants, solve_factored, symmetric_inverse, times
from pfl_sim.model.geometry import Floats

_MEAN, _OFFSETS = 0, slice(1, None)  # the rows of what a flow moves

# Where the EKF that gives P linearizes its update: as Li and Coates do, or where the flow has arrived.
EkfAt = Literal["prediction", "estimate"]


class Flowed(NamedTuple):
    points: Floats  # (flows, particles, n)
    log_determinants: Floats  # of each flow's map, Σ log |det(I + ΔA)|


def daum_huang_flow(priors: Kernels, points: Floats, observation: Observation, schedule: AnySchedule) -> Flowed:
    """Move points (flows, particles, n) by each prior's flow, which is linearized along the path of its mean."""
    means, (flows, particles, n) = priors.means, points.shape
    # A flow is linear in the offsets from its mean. Where they outnumber the axes, it is cheaper to move the axes.
    offsets, by_axes = points - means[:, None], particles > n
    moved = np.tile(np.eye(n), (flows, 1, 1)) if by_axes else offsets
    P_inv, total = symmetric_inverse(priors.covariances), np.zeros(flows)
    M, score = start = observation.linearize(means)
    for number, (time, step) in enumerate(zip(*_grid(schedule, priors, start), strict=True)):
        if number:
            M, score = observation.linearize(means)
        S = P_inv + time[:, None, None] * M
        roots = cholesky(S)
        # A = -½S⁻¹M moves the offsets. The mean's drift is S⁻¹(score - ½Mw), with w its way to the mode at λ.
        gradient = times(P_inv, priors.means - means) + time[:, None] * score
        to_mode = solve_factored(roots, gradient[:, None])
        pulls = -0.5 * np.concatenate([to_mode, moved], axis=1) @ M
        pulls[:, _MEAN] += score
        moves = step[:, None, None] * solve_factored(roots, pulls)
        means, moved = means + moves[:, _MEAN], moved + moves[:, _OFFSETS]
        # I + ΔA = S⁻¹(S - ½ΔM)
        S -= 0.5 * step[:, None, None] * M
        total += log_determinants(S) - log_determinants(S, roots)
    return Flowed(means[:, None] + (offsets @ moved if by_axes else moved), total)


def _grid(schedule: AnySchedule, priors: Kernels, start: Linearization) -> Grid:
    """The flows' steps. Those that all share come once, so that flows with one P and one M share their S too."""
    if isinstance(schedule, Schedule):
        return schedule.grid(np.zeros(1))
    d = np.maximum(stiffness(priors.covariances, start.information), pull(priors.covariances, start.score))
    return schedule.grid(d[:1] if (d == d[0]).all() else d)


def _flow_prior(kernels: Kernels, observation: Observation) -> Kernels:
    means, covariances = predict(kernels, observation.model, observation.step)
    return Kernels(means, invertible(covariances, observation.model))


@dataclass(frozen=True)
class ExactDaumHuang:
    """EDH: one flow moves all the particles, which have no weights and are drawn afresh at each step."""

    particles: int
    schedule: AnySchedule
    ekf_at: EkfAt

    def start(self, model: Parts, rng: np.random.Generator) -> Kernels:
        return as_kernels(model.prior)

    def step(self, state: Kernels, observation: Observation, rng: np.random.Generator) -> tuple[Kernels, Estimate]:
        model, equal = observation.model, np.full(self.particles, 1 / self.particles)
        root = cholesky(invertible(state.covariances, model))[0]
        points = state.means + rng.standard_normal((self.particles, len(root))) @ root.T
        points = model.process.sample(rng, model.f(points, observation.step))
        centre = moments(points, equal, model.f.angles).mean[None]
        points = centre + wrapped(points - centre, model.f.angles)

        predicted = _flow_prior(state, observation)
        flowed = daum_huang_flow(Kernels(centre, predicted.covariances), points[None], observation, self.schedule)
        mean = flowed.points.mean(axis=1)
        at = mean if self.ekf_at == "estimate" else predicted.means
        state = Kernels(mean, updated_covariances(predicted.covariances, at, observation))
        return state, Estimate(state.means[0], state.covariances[0])


class SteeredParticles(NamedTuple):
    particles: Particles
    ekf: Kernels  # whose predicted covariance is the flow's P: one for all particles, or one for each


@dataclass(frozen=True)
class InvertibleFlow:
    """PFPF-EDH, with one flow for all particles, or if `local` PFPF-LEDH, with one for each."""

    particles: int
    schedule: AnySchedule
    ekf_at: EkfAt
    local: bool

    def start(self, model: Parts, rng: np.random.Generator) -> SteeredParticles:
        particles = Particles.from_prior(model, self.particles, rng)
        means = particles.points if self.local else model.prior.mean[None]
        return SteeredParticles(particles, Kernels(means, model.prior.covariance[None]))

    def step(
        self, state: SteeredParticles, observation: Observation, rng: np.random.Generator
    ) -> tuple[SteeredParticles, Estimate]:
        model = observation.model
        predicted = _flow_prior(state.ekf, observation)
        centres = model.f(state.particles.points, observation.step)
        centres = predicted.means + wrapped(centres - predicted.means, model.f.angles)
        drawn = model.process.sample(rng, centres)

        priors = predicted
        if model.process.singular:
            # Off the noise's range the transition has no density. With its covariance as P, a flow stays on it.
            priors = Kernels(predicted.means, invertible(model.process.covariance[None], model))
        points, log_determinants = self._flow(priors, drawn, observation)

        gains = model.process.log_density(points, centres) - model.process.log_density(drawn, centres)
        logs = state.particles.log_weights + gains + observation.log_likelihood(points) + log_determinants
        weights = Weights.from_logs(logs)
        mean, covariance = moments(points, weights.shares, model.f.angles)
        diverged = int(np.count_nonzero(~np.isfinite(points).all(axis=1)))

        particles, chosen = survivors(points, weights, rng)
        means = particles.points if self.local else mean[None]
        at, covariances = (field[chosen] if len(field) > 1 else field for field in predicted)
        ekf = Kernels(means, updated_covariances(covariances, means if self.ekf_at == "estimate" else at, observation))
        return SteeredParticles(particles, ekf), Estimate(mean, covariance, weights.log_total, weights.ess, diverged)

    def _flow(self, priors: Kernels, drawn: Floats, observation: Observation) -> tuple[Floats, Floats]:
        if not self.local:
            flowed = daum_huang_flow(priors, drawn[None], observation, self.schedule)
            return flowed.points[0], flowed.log_determinants
        h, shared = observation.model.h, len(priors.covariances) == 1
        # On a linear model all the flows have the same matrices, which are then worked out once.
        same = shared and h.matrix is not None and not observation.model.sensor.varies
        n, points, totals = drawn.shape[1], np.empty_like(drawn), np.empty(len(drawn))
        for block in blocks(len(drawn), n if same else observation.model.matrix_size):
            own = Kernels(priors.means[block], priors.covariances if shared else priors.covariances[block])
            points[block, None], totals[block] = daum_huang_flow(own, drawn[block, None], observation, self.schedule)
        return points, totals

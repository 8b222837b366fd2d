"""The bootstrap particle filter, which proposes from the transition alone."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pfl_sim.filtering.base import Estimate
from pfl_sim.filtering.model import Parts
from pfl_sim.filtering.observation import Observation
from pfl_sim.filtering.weights import Weights, moments, resample
from pfl_sim.flow.stacks import blocks
from pfl_sim.model.geometry import Floats, Indices

_FEWEST_AT_ONCE = 256  # particles, however large the state: each call of the model has a cost of its own


class Particles(NamedTuple):
    points: Floats
    log_weights: Floats  # normalized

    @classmethod
    def from_prior(cls, model: Parts, count: int, rng: np.random.Generator) -> "Particles":
        return cls(model.start.sample(rng, np.tile(model.prior.mean, (count, 1))), np.full(count, -np.log(count)))


def survivors(points: Floats, weights: Weights, rng: np.random.Generator) -> tuple[Particles, Indices]:
    """The particles to go on with, and where each came from. They are resampled once the ESS is under half."""
    count = len(points)
    if weights.ess >= count / 2:
        # A particle with no weight may not be finite, and must not reach the model again.
        chosen = np.where(weights.shares > 0, np.arange(count), weights.shares.argmax())
        return Particles(points.take(chosen, axis=0), np.log(weights.shares)), chosen
    chosen = resample(weights.shares, count, rng)
    return Particles(points.take(chosen, axis=0), np.full(count, -np.log(count))), chosen


@dataclass(frozen=True)
class Bootstrap:
    """BS."""

    particles: int

    def start(self, model: Parts, rng: np.random.Generator) -> Particles:
        return Particles.from_prior(model, self.particles, rng)

    def step(self, state: Particles, observation: Observation, rng: np.random.Generator) -> tuple[Particles, Estimate]:
        model = observation.model
        points, logs = np.empty_like(state.points), state.log_weights.copy()
        for block in blocks(self.particles, model.f.size + model.h.size, _FEWEST_AT_ONCE):
            points[block] = model.process.sample(rng, model.f(state.points[block], observation.step))
            logs[block] += observation.log_likelihood(points[block])
        weights = Weights.from_logs(logs)
        estimate = Estimate(*moments(points, weights.shares, model.f.angles), weights.log_total, weights.ess)
        particles, _ = survivors(points, weights, rng)
        return particles, estimate

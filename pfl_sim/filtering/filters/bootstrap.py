"""The bootstrap particle filter, which proposes from the transition alone."""

from dataclasses import dataclass

import numpy as np

from pfl_sim.filtering.base import Estimate
from pfl_sim.filtering.model import Parts
from pfl_sim.filtering.observation import Observation
from pfl_sim.filtering.particles import Particles, survivors
from pfl_sim.filtering.weights import Weights, moments
from pfl_sim.flow.stacks import blocks

_FEWEST_AT_ONCE = 256  # particles, however large the state: each call of the model has a cost of its own


@dataclass(frozen=True)
class Bootstrap:
    """BS."""

    samples: int = 10_000

    def largest_array(self, model: Parts) -> int:
        return max(self.samples * model.width, model.matrix_size)

    def start(self, model: Parts, rng: np.random.Generator) -> Particles:
        return Particles.from_prior(model, self.samples, rng)

    def step(self, state: Particles, observation: Observation, rng: np.random.Generator) -> tuple[Particles, Estimate]:
        model = observation.model
        points, logs = np.empty_like(state.points), state.log_weights.copy()
        for block in blocks(self.samples, model.f.size + model.h.size, _FEWEST_AT_ONCE):
            points[block] = model.process.sample(rng, model.f(state.points[block], observation.step))
            logs[block] += observation.log_likelihood(points[block])
        weights = Weights.from_logs(logs)
        estimate = Estimate(*moments(points, weights.shares, model.f.angles), weights.log_total, weights.ess)
        particles, _ = survivors(points, weights, rng)
        return particles, estimate

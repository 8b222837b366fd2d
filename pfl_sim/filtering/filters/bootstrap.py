"""The bootstrap particle filter, which proposes from the transition alone."""

from dataclasses import dataclass

import numpy as np

from pfl_sim.filtering.base import Estimate, Filter
from pfl_sim.filtering.clouds import fewest_points
from pfl_sim.filtering.model import Parts
from pfl_sim.filtering.observation import Observation
from pfl_sim.filtering.particles import Particles, survivors, weighted_estimate
from pfl_sim.filtering.weights import Weights
from pfl_sim.flow.stacks import blocks


@dataclass(frozen=True)
class Bootstrap(Filter):
    """BS."""

    samples: int = 10_000

    def largest_array(self, model: Parts) -> int:
        return max(self.samples * model.width, model.matrix_size)

    def start(self, model: Parts, rng: np.random.Generator) -> Particles:
        return Particles.from_prior(model, self.samples, rng)

    def step(self, state: Particles, observation: Observation, rng: np.random.Generator) -> tuple[Particles, Estimate]:
        model = observation.model
        points, logs = np.empty_like(state.points), state.log_weights.copy()
        # However large the state, a block has many particles: each call of the model has a cost of its own.
        for block in blocks(self.samples, model.f.size + model.h.size, fewest_points(model)):
            points[block] = model.moved(state.points[block], rng)
            logs[block] += observation.log_likelihood(points[block])
        weights = Weights.from_logs(logs)
        particles, _ = survivors(points, weights, rng)
        return particles, weighted_estimate(points, weights, model)

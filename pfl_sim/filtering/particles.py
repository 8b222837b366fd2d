"""Weighted particles, as the bootstrap filter and the PFPFs carry them."""

from typing import NamedTuple

import numpy as np

from pfl_sim.filtering.model import Parts
from pfl_sim.filtering.weights import Weights, resample
from pfl_sim.model.geometry import Floats, Indices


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

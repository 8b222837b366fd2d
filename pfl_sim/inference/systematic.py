"""Systematic resampling: equally spaced draws along the cumulative weight, from one random offset."""

import numpy as np

from pfl_sim.compiling.jit import compiled
from pfl_sim.model.geometry import Floats


def systematic_counts(weights: Floats, draws: int, rng: np.random.Generator) -> Floats:
    """How many of the draws fall on each weight."""
    counts = weights.copy()
    count_draws(counts, draws, rng.random())
    return counts


@compiled
def count_draws(weights: Floats, draws: int, offset: float) -> None:
    """Replace each weight by the number of draws that fall on it. `offset` is uniform in [0, 1)."""
    total = reached = 0.0
    for i in range(len(weights)):
        total += weights[i]
        weights[i] = total
    for i in range(len(weights)):
        before, reached = reached, np.floor(weights[i] / total * draws + offset)
        weights[i] = reached - before

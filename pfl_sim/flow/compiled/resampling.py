"""Draws from pairs' weighted samples. None was stored, so their weights are computed again from the same normals."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pfl_sim.compiling.jit import compiled
from pfl_sim.flow.compiled.intrinsics import exp2, larger
from pfl_sim.flow.compiled.weighting import LIGHTEST, Pairs, terms_of, weigh_block
from pfl_sim.model.compiled.algebra import lower_times, plus, vector_at
from pfl_sim.model.geometry import Floats, Indices


@compiled
def draw_samples(normals: NDArray[Any], pairs: Pairs, counts: Indices, offsets: Floats) -> Floats:
    """`counts[pair]` points from each pair in turn, by systematic resampling that starts at `offsets[pair]`."""
    real, samples = normals.dtype.type, normals.shape[1]
    weights, points, row = np.empty(samples, normals.dtype), np.empty((counts.sum(), 3)), 0
    for pair in range(len(counts)):
        if counts[pair] == 0:
            continue
        terms, L, _ = terms_of(pairs, pair, normals)
        mean, peak = vector_at(pairs.proposals, pair), real(weigh_block(normals, terms, weights).peak)
        for i in range(samples):
            weights[i] = exp2(larger(weights[i] - peak, real(LIGHTEST)))
        total = 0.0
        for i in range(samples):
            total += weights[i]
        i, cumulative = 0, 0.0 + weights[0]
        for draw in range(counts[pair]):
            while cumulative < (draw + offsets[pair]) / counts[pair] * total and i < samples - 1:
                i += 1
                cumulative += weights[i]
            normal = (np.float64(normals[0, i]), np.float64(normals[1, i]), np.float64(normals[2, i]))
            points[row, 0], points[row, 1], points[row, 2] = plus(mean, 1.0, lower_times(L, normal))
            row += 1
    return points

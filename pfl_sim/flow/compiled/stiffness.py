"""The drift and diffusion matrices along the flows of `migration`, which needs neither in full."""

import numpy as np

from pfl_sim.compiling.jit import compiled
from pfl_sim.flow.compiled.migration import Flow, linearize_flow, move_mean
from pfl_sim.flow.compiled.tdoa import linearize
from pfl_sim.model.compiled.algebra import PLACES, blend, covariance_at, plus_outer, vector_at
from pfl_sim.model.geometry import Floats


@compiled
def mean_matrices(
    kernels: Floats, weights: Floats, ranges: Floats, sensor: Floats, flow: Flow, lambdas: Floats, steps: Floats
) -> tuple[Floats, Floats]:
    """A and Q at each step, as (steps, 3, 3): the kernels' weighted sum, averaged over the measurements."""
    a, b = vector_at(sensor, 0), vector_at(sensor, 1)
    drift, diffusion = np.zeros((len(steps), 3, 3)), np.zeros((len(steps), 3, 3))
    for k in range(len(kernels)):
        prior_mean, P, share = vector_at(kernels, k), covariance_at(kernels, k), weights[k] / len(ranges)
        for measured in ranges:
            mean = prior_mean
            for n in range(len(steps)):
                predicted, H = linearize(mean, a, b)
                at = linearize_flow(flow, P, H, measured - predicted, lambdas[n])
                Q = plus_outer(blend(at.c, P, 0.0, P), at.g * at.d, at.u, at.u)
                for i in range(3):
                    drift[n, i, i] -= share * 0.5 * at.c
                    for j in range(3):
                        drift[n, i, j] -= share * 0.5 * (1.0 + flow.gamma) * at.g * at.u[i] * H[j]
                        diffusion[n, i, j] += share * Q[PLACES[i][j]]
                mean = move_mean(mean, prior_mean, flow, at, steps[n])
    return drift, diffusion

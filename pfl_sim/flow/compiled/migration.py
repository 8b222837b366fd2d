"""`flow.migration.migrate` for many (kernel, measurement) pairs of one sensor.

Each step linearizes h at the moving mean μ, and then moves the kernel by

    μ ← μ + Δ(Aμ + b)        C ← (I + ΔA) C (I + ΔA)ᵀ + ΔQ

A TDOA is a scalar, so M has rank one and nothing needs inverting. With u = PHᵀ, s = Hu and g = 1 / (R + λs):

    S⁻¹ = P - λg uuᵀ        Q_g = Rg² uuᵀ        Q = γ Q_g + c S⁻¹,  c = η √(sg)
    A = -½(1 + γ) g uH - ½c I
"""

import math
from typing import NamedTuple

import numpy as np

from pfl_sim.compiling.jit import compiled, inlined
from pfl_sim.flow.compiled.tdoa import curvature_variance, linearize
from pfl_sim.flow.schedule import Grid
from pfl_sim.model.compiled.algebra import (
    KERNEL_WIDTH,
    Symmetric,
    Vector,
    blend,
    covariance_at,
    dot,
    plus,
    plus_outer,
    scaled,
    store_kernel,
    times,
    vector_at,
)
from pfl_sim.model.geometry import Floats, Indices

# Pairs move in batches. Each number of a pair lies beside the same number of the next, so that a step vectorises.
_LANES = 64


class Flow(NamedTuple):
    """The noise's variance, and the diffusion as `diffusion.rank_one_form` gives it."""

    R: float
    gamma: float
    eta: float


class Linearized(NamedTuple):
    """A flow at one λ and one mean, in the symbols above."""

    time: float  # λ
    residual: float  # z - h(μ)
    H: Vector
    u: Vector
    g: float
    c: float
    d: float  # γRg - cλ, so that Q = cP + gd uuᵀ


@inlined
def linearize_flow(flow: Flow, P: Symmetric, H: Vector, residual: float, time: float) -> Linearized:
    u = times(P, H)
    s = abs(dot(H, u))
    g = 1.0 / (flow.R + time * s)
    c = flow.eta * math.sqrt(s * g)
    return Linearized(time, residual, H, u, g, c, flow.gamma * flow.R * g - c * time)


@inlined
def move_mean(mean: Vector, prior_mean: Vector, flow: Flow, at: Linearized, step: float) -> Vector:
    """μ + Δ(Aμ + b). The drift is Gromov's, g (z - h) u, plus ½(Q - Q_g)S times the way to the mode at this λ."""
    to_prior = plus(prior_mean, -1.0, mean)
    to_mode = plus(to_prior, at.time * at.g * (at.residual - dot(at.H, to_prior)), at.u)
    # (Q - Q_g)S = (γ - 1) g uH + cI
    along_u = at.g * (at.residual + 0.5 * (flow.gamma - 1.0) * dot(at.H, to_mode))
    return plus(plus(mean, step * along_u, at.u), 0.5 * step * at.c, to_mode)


@inlined
def _move_covariance(C: Symmetric, P: Symmetric, flow: Flow, at: Linearized, step: float) -> Symmetric:
    """(I + ΔA) C (I + ΔA)ᵀ + ΔQ. With I + ΔA = keep · I - pull · uH and v = CHᵀ, that is

    keep² C + Δc P + (pull² Hv + Δgd) uuᵀ - keep · pull (uvᵀ + vuᵀ)
    """
    keep, pull = 1.0 - 0.5 * step * at.c, 0.5 * step * (1.0 + flow.gamma) * at.g
    v = times(C, at.H)
    of_uu = pull * pull * dot(at.H, v) + step * at.g * at.d
    beside_u = plus(scaled(at.u, of_uu), -2.0 * keep * pull, v)
    return plus_outer(blend(keep * keep, C, step * at.c, P), 1.0, at.u, beside_u)


@compiled
def migrate_pairs(
    kernels: Floats, kernel_of: Indices, ranges: Floats, sensor: Floats, flow: Flow, grid: Grid
) -> Floats:
    """Each pair's migrated kernel. `ranges` has an entry for each pair; one column of `grid` may serve all kernels."""
    a, b, pairs = vector_at(sensor, 0), vector_at(sensor, 1), len(kernel_of)
    proposals = np.empty((pairs, KERNEL_WIDTH))
    priors, moving = np.empty((KERNEL_WIDTH, _LANES)), np.empty((KERNEL_WIDTH, _LANES))
    measured, lambdas, steps = np.empty(_LANES), np.empty(_LANES), np.empty(_LANES)
    for first in range(0, pairs, _LANES):
        for lane in range(_LANES):
            pair = min(first + lane, pairs - 1)  # the last pair fills any spare lanes
            measured[lane] = ranges[pair]
            for entry in range(KERNEL_WIDTH):
                priors[entry, lane] = moving[entry, lane] = kernels[kernel_of[pair], entry]

        for n in range(len(grid.steps)):
            if not _load_step(lambdas, steps, grid, n, kernel_of[first : first + _LANES]):
                break
            for lane in range(_LANES):
                (prior_mean, P), (mean, C), step = _load(priors, lane), _load(moving, lane), steps[lane]
                predicted, H = linearize(mean, a, b)
                at = linearize_flow(flow, P, H, measured[lane] - predicted, lambdas[lane])
                mean, C = move_mean(mean, prior_mean, flow, at, step), _move_covariance(C, P, flow, at, step)
                _store(moving, lane, mean, C)

        for lane in range(min(_LANES, pairs - first)):
            for entry in range(KERNEL_WIDTH):
                proposals[first + lane, entry] = moving[entry, lane]
    return proposals


@inlined
def _load(kernels: Floats, i: int) -> tuple[Vector, Symmetric]:
    mean = kernels[0, i], kernels[1, i], kernels[2, i]
    return mean, (kernels[3, i], kernels[4, i], kernels[5, i], kernels[6, i], kernels[7, i], kernels[8, i])


@inlined
def _store(kernels: Floats, i: int, mean: Vector, covariance: Symmetric) -> None:
    kernels[0, i], kernels[1, i], kernels[2, i] = mean
    kernels[3, i], kernels[4, i], kernels[5, i], kernels[6, i], kernels[7, i], kernels[8, i] = covariance


@inlined
def _load_step(lambdas: Floats, steps: Floats, grid: Grid, n: int, kernel_of: Indices) -> bool:
    """Give each lane its kernel's nth λ and Δ. False once all have arrived."""
    if grid.steps.shape[1] == 1:
        time, step = grid.times[n, 0], grid.steps[n, 0]
        for lane in range(_LANES):
            lambdas[lane], steps[lane] = time, step
        return True
    moving = False
    for lane in range(_LANES):
        kernel = kernel_of[min(lane, len(kernel_of) - 1)]
        lambdas[lane], steps[lane] = grid.times[n, kernel], grid.steps[n, kernel]
        moving |= grid.steps[n, kernel] > 0.0
    return moving


@compiled
def widen_for_curvature(proposals: Floats, kernels: Floats, kernel_of: Indices, sensor: Floats) -> None:
    """Thicken each flat proposal along the gain direction until it covers the curved hyperboloid."""
    a, b = vector_at(sensor, 0), vector_at(sensor, 1)
    for pair in range(len(proposals)):
        mean, C = vector_at(proposals, pair), covariance_at(proposals, pair)
        H = linearize(mean, a, b)[1]
        u = times(covariance_at(kernels, kernel_of[pair]), H)
        s = dot(H, u)
        if s > 0.0:
            # A posterior is no wider than its prior.
            extra = min(curvature_variance(mean, C, a, b), s)
            store_kernel(proposals, pair, mean, plus_outer(C, extra / (s * s), u, u))

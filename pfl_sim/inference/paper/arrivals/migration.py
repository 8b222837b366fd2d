"""`flow.kernels.migrate_kernels` for states (x, y, z, u), in the rank-one form of `flow.compiled.migration`."""

import math
from typing import NamedTuple

from pfl_sim.compiling.jit import compiled, inlined
from pfl_sim.flow.kernels import Kernels
from pfl_sim.flow.schedule import Grid
from pfl_sim.inference.paper.arrivals.measurement import Pairs, U, range_difference
from pfl_sim.model.compiled.algebra import Symmetric, Vector, blend, dot, plus, plus_outer, scaled, times, vector_at
from pfl_sim.model.compiled.propagation import Medium
from pfl_sim.model.geometry import Floats


class _Vector(NamedTuple):
    x: Vector
    u: float


class _Matrix(NamedTuple):
    """A symmetric one."""

    xx: Symmetric
    xu: Vector
    uu: float


class _Step(NamedTuple):
    """One step of the flow. With a = PHᵀ and s = HPHᵀ, the drift's matrix A is -(c I + (1 + γ) g aH) / 2."""

    time: float  # λ
    size: float  # Δ
    gamma: float
    g: float  # 1 / (R + λs)
    c: float  # η √(sg)


@inlined
def _mean_at(means: Floats, k: int) -> _Vector:
    return _Vector(vector_at(means, k), means[k, U])


@inlined
def _covariance_at(C: Floats, k: int) -> _Matrix:
    block = C[k, 0, 0], C[k, 0, 1], C[k, 0, 2], C[k, 1, 1], C[k, 1, 2], C[k, 2, 2]
    return _Matrix(block, (C[k, 0, U], C[k, 1, U], C[k, 2, U]), C[k, U, U])


@inlined
def _store(kernels: Kernels, k: int, mean: _Vector, covariance: _Matrix) -> None:
    m, C = kernels.means, kernels.covariances
    (m[k, 0], m[k, 1], m[k, 2]), m[k, U] = mean
    C[k, 0, 0], C[k, 0, 1], C[k, 0, 2], C[k, 1, 1], C[k, 1, 2], C[k, 2, 2] = covariance.xx
    (C[k, 0, U], C[k, 1, U], C[k, 2, U]), C[k, U, U] = covariance.xu, covariance.uu


@inlined
def _plus(v: _Vector, c: float, w: _Vector) -> _Vector:
    return _Vector(plus(v.x, c, w.x), v.u + c * w.u)


@inlined
def _measured(H: Vector, v: _Vector) -> float:
    """Hv. The gradient's part for u is 1, and is left out."""
    return dot(H, v.x) + v.u


@inlined
def _times_gradient(C: _Matrix, H: Vector) -> _Vector:
    """CHᵀ"""
    return _Vector(plus(times(C.xx, H), 1.0, C.xu), dot(C.xu, H) + C.uu)


@inlined
def _moved_mean(mean: _Vector, prior: _Vector, H: Vector, a: _Vector, residual: float, step: _Step) -> _Vector:
    """The mean moves along a toward the measurement, and the diffusion draws it toward the mode at λ."""
    to_prior = _plus(prior, -1.0, mean)
    to_mode = _plus(to_prior, step.time * step.g * (residual - _measured(H, to_prior)), a)
    along = step.size * step.g * (residual + 0.5 * (step.gamma - 1.0) * _measured(H, to_mode))
    return _plus(_plus(mean, along, a), 0.5 * step.size * step.c, to_mode)


@inlined
def _moved_covariance(C: _Matrix, P: _Matrix, H: Vector, a: _Vector, R: float, step: _Step) -> _Matrix:
    """I + ΔA = keep · I - pull · aH, which gives C ← keep² C + Δc P + (a bᵀ + b aᵀ) / 2."""
    v, fresh = _times_gradient(C, H), step.size * step.c
    keep, pull = 1.0 - 0.5 * fresh, 0.5 * step.size * (1.0 + step.gamma) * step.g
    aa = pull * pull * _measured(H, v) + step.size * step.g * (step.gamma * R * step.g - step.c * step.time)
    b = _plus(_Vector(scaled(a.x, aa), aa * a.u), -2.0 * keep * pull, v)
    return _Matrix(
        plus_outer(blend(keep * keep, C.xx, fresh, P.xx), 1.0, a.x, b.x),
        plus(plus(plus(scaled(C.xu, keep * keep), fresh, P.xu), 0.5 * b.u, a.x), 0.5 * a.u, b.x),
        keep * keep * C.uu + fresh * P.uu + a.u * b.u,
    )


@compiled
def migrate_pairs(medium: Medium, pairs: Pairs, moving: Kernels, grid: Grid, form: tuple[float, float]) -> None:
    """Move a copy of the pairs' kernels in place, but for the lower triangles. One column of `grid` may serve all."""
    (gamma, eta), priors, R = form, pairs.kernels, pairs.sigma**2
    here = pairs.receiver[0], pairs.receiver[1], pairs.receiver[2]
    # Steps are the outer loop, so that the processor overlaps the work of several pairs.
    for n in range(len(grid.steps)):
        for k in range(len(pairs.lags)):
            column = k if grid.steps.shape[1] > 1 else 0
            time, size = grid.times[n, column], grid.steps[n, column]
            if size == 0.0:
                continue
            mean, P = _mean_at(moving.means, k), _covariance_at(priors.covariances, k)
            difference, H = range_difference(medium, mean.x, here, vector_at(pairs.firsts, k))
            a = _times_gradient(P, H)
            s = abs(_measured(H, a))
            g = 1.0 / (R + time * s)
            step = _Step(time, size, gamma, g, eta * math.sqrt(s * g))
            mean = _moved_mean(mean, _mean_at(priors.means, k), H, a, pairs.lags[k] - mean.u - difference, step)
            _store(moving, k, mean, _moved_covariance(_covariance_at(moving.covariances, k), P, H, a, R, step))

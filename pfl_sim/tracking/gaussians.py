"""Gaussians in a centred region. A state is position, then velocity; a fixed axis has zero variance in both."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from pfl_sim.compiling.jit import compiled, inlined, subroutine
from pfl_sim.flow.kernels import Kernels
from pfl_sim.flow.stacks import symmetric
from pfl_sim.model.compiled.algebra import (
    PLACES,
    Symmetric,
    Triangular,
    Vector,
    cholesky,
    determinant,
    dot,
    inverse,
    lower_times,
    plus,
    times,
    vector_at,
)
from pfl_sim.model.geometry import Floats, Region

POSITION, VELOCITY, STATE_SIZE = slice(0, 3), slice(3, 6), 6


class Box(NamedTuple):
    """A region, as compiled code takes it."""

    lower: Vector
    upper: Vector
    free: Vector  # 1 for a free axis, and 0 for a fixed one


@lru_cache(maxsize=4)
def _box_of(region: Region) -> Box:
    return Box._make(tuple(map(float, values)) for values in (region.lower, region.upper, region.free))


@dataclass(frozen=True, eq=False)
class Axes:
    """A region's free and fixed axes."""

    region: Region

    @cached_property
    def free(self) -> Floats:
        """1 for a free axis, and 0 for a fixed one."""
        return self.region.free.astype(float)

    @cached_property
    def box(self) -> Box:
        return _box_of(self.region)

    @cached_property
    def fixed(self) -> Floats:
        """Added to a position's covariance, this makes it invertible and changes nothing else."""
        return np.diag(1 - self.free)

    @cached_property
    def fixed_in_state(self) -> Floats:
        return np.diag(np.tile(1 - self.free, 2))

    @cached_property
    def anywhere(self) -> Floats:
        """The covariance of a position uniform in the region."""
        return np.diag(self.region.sides**2 / 12)


def fuse(first: Kernels, second: Kernels, axes: Axes) -> Kernels:
    """The product of two Gaussians. This form is exact however broad one of them is."""
    fixed = axes.fixed_in_state if first.means.shape[-1] == STATE_SIZE else axes.fixed
    gains = np.linalg.solve(first.covariances + second.covariances + fixed, first.covariances).mT
    shifts = gains @ (second.means - first.means)[..., None]
    return Kernels(first.means + shifts[..., 0], symmetric(gains @ second.covariances))


def log_density(offsets: Floats, covariances: Floats, axes: Axes) -> Floats:
    """log N(offset; 0, covariance) on the free axes, from the shapes (..., 3) and (..., 3, 3)."""
    logs = np.empty(offsets.shape[:-1])
    _log_densities(offsets.reshape(-1, 3).copy(), covariances.reshape(-1, 3, 3).copy(), axes.box, logs.reshape(-1))
    return logs


def confine(positions: Floats, covariances: Floats, axes: Axes) -> Floats:
    """The likeliest positions in the region."""
    positions = positions.copy()
    _confine_each(positions, covariances.copy(), axes.box)
    return positions


@compiled
def _log_densities(offsets: Floats, covariances: Floats, box: Box, logs: Floats) -> None:
    constant = -0.5 * dot(box.free, box.free) * math.log(2.0 * math.pi)
    for row in range(len(logs)):
        W = _whitener(spread_of(covariances[row]), box)
        whitened = lower_times(W, vector_at(offsets, row))
        logs[row] = constant + math.log(determinant(W)) - 0.5 * dot(whitened, whitened)


@compiled
def _confine_each(positions: Floats, covariances: Floats, box: Box) -> None:
    for row in range(len(positions)):
        inside = confined(vector_at(positions, row), spread_of(covariances[row]), box)
        positions[row, 0], positions[row, 1], positions[row, 2] = inside


@inlined
def log_sum(a: float, b: float) -> float:
    """np.logaddexp, which is slow to compile."""
    high, low = (a, b) if a > b else (b, a)
    return high if low == -math.inf else high + math.log1p(math.exp(low - high))


@inlined
def position_of(state: Floats) -> Vector:
    return state[0], state[1], state[2]


@inlined
def velocity_of(state: Floats) -> Vector:
    return state[3], state[4], state[5]


@inlined
def spread_of(P: Floats) -> Symmetric:
    """The position's part of a covariance."""
    return P[0, 0], P[0, 1], P[0, 2], P[1, 1], P[1, 2], P[2, 2]


@inlined
def _whitener(spread: Symmetric, box: Box) -> Triangular:
    """L⁻¹, with a variance of 1 on each fixed axis."""
    (xx, xy, xz, yy, yz, zz), (x, y, z) = spread, box.free
    return inverse(cholesky((xx + (1.0 - x), xy, xz, yy + (1.0 - y), yz, zz + (1.0 - z))))


@inlined
def _solved(W: Triangular, v: Vector) -> Vector:
    """P⁻¹v = WᵀWv, from P's whitener."""
    (xx, yx, zx, yy, zy, zz), (x, y, z) = W, lower_times(W, v)
    return xx * x + yx * y + zx * z, yy * y + zy * z, zz * z


@subroutine
def condition(mean: Floats, P: Floats, position: Vector, spread: Symmetric, box: Box) -> None:
    """Make a state's position N(position, spread), in place. The velocity given the position stays as it was."""
    W, shift = _whitener(spread_of(P), box), plus(position, -1.0, position_of(mean))
    # Each entry of the velocity: its covariance with the position, and its regression on it.
    crosses = vector_at(P, 3), vector_at(P, 4), vector_at(P, 5)
    slopes = _solved(W, crosses[0]), _solved(W, crosses[1]), _solved(W, crosses[2])
    for i in range(3):
        cross = times(spread, slopes[i])
        mean[i], mean[3 + i] = position[i], mean[3 + i] + dot(slopes[i], shift)
        for j in range(3):
            P[i, j] = spread[PLACES[i][j]]
            P[3 + i, j] = P[j, 3 + i] = cross[j]
        for j in range(i + 1):
            P[3 + i, 3 + j] = P[3 + j, 3 + i] = P[3 + i, 3 + j] + dot(slopes[j], plus(cross, -1.0, crosses[i]))


@inlined
def _clipped(x: Vector, box: Box) -> Vector:
    low, high = box.lower, box.upper
    return min(max(x[0], low[0]), high[0]), min(max(x[1], low[1]), high[1]), min(max(x[2], low[2]), high[2])


@subroutine
def confined(position: Vector, spread: Symmetric, box: Box) -> Vector:
    """A position that is outside slides back along its own error ellipsoid, by the wall that it is farthest beyond."""
    for _ in range(3):
        excess, wall, farthest, pull = plus(position, -1.0, _clipped(position, box)), 0, 0.0, 0.0
        for axis in range(3):
            variance = spread[PLACES[axis][axis]]
            own = excess[axis] / variance if variance > 0.0 else 0.0
            if own * excess[axis] > farthest:
                wall, farthest, pull = axis, own * excess[axis], own
        x, y, z = PLACES[wall]
        position = plus(position, -pull, (spread[x], spread[y], spread[z]))
    return _clipped(position, box)

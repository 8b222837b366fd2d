"""Least squares within a centred box, given by its half sides. A half side of zero fixes that axis."""

import math
from typing import NamedTuple

from pfl_sim.compiling.jit import inlined, subroutine
from pfl_sim.model.compiled.algebra import Symmetric, Vector, blend, cholesky, determinant, dot, inverse, plus, times

_PINNED = 1e12  # how much stiffer than the rest an axis is made, to hold it on the region's edge
_SHORTEST_STEP = 1e-2  # as a share of Newton's


class Walk(NamedTuple):
    """The state of Gauss-Newton: the point to try next, and the best one so far."""

    x: Vector
    best_x: Vector
    best_cost: float
    best_step: Vector  # Newton's, from there
    length: float  # the share of that step that was last taken
    failures: int  # points tried since then
    stuck: bool


@inlined
def free_part(H: Vector, half: Vector) -> Vector:
    return H[0] if half[0] > 0.0 else 0.0, H[1] if half[1] > 0.0 else 0.0, H[2] if half[2] > 0.0 else 0.0


@inlined
def clip(x: Vector, half: Vector) -> Vector:
    return (min(max(x[0], -half[0]), half[0]), min(max(x[1], -half[1]), half[1]), min(max(x[2], -half[2]), half[2]))


@subroutine
def invert(J: Symmetric) -> tuple[Symmetric, float]:
    """J⁻¹ and √det J, on the free axes."""
    L = cholesky(J)
    W = inverse(L)
    x, y, z = (W[0], W[1], W[2]), (0.0, W[3], W[4]), (0.0, 0.0, W[5])
    return (dot(x, x), dot(x, y), dot(x, z), dot(y, y), dot(y, z), dot(z, z)), determinant(L)


@inlined
def _precision(half_side: float) -> float:
    return 3.0 / (half_side * half_side) if half_side > 0.0 else 0.0


@inlined
def uniform_precision(half: Vector) -> Symmetric:
    """The inverse covariance of a point that is uniform in the box."""
    return _precision(half[0]), 0.0, 0.0, _precision(half[1]), 0.0, _precision(half[2])


@inlined
def _pin(x: float, descent: float, half_side: float, stiffness: float) -> float:
    return stiffness if abs(x) >= half_side > 0.0 and x * descent > 0.0 else 0.0


@inlined
def newton_step(x: Vector, J: Symmetric, descent: Vector, half: Vector) -> Vector:
    """J⁻¹ descent, with x held on any face of the box that it is pressed against."""
    stiff = _PINNED * (J[0] + J[3] + J[5])
    pins = (
        _pin(x[0], descent[0], half[0], stiff), 0.0, 0.0,
        _pin(x[1], descent[1], half[1], stiff), 0.0, _pin(x[2], descent[2], half[2], stiff),
    )  # fmt: skip
    return times(invert(blend(1.0, J, 1.0, pins))[0], descent)


@inlined
def start_walk(x: Vector) -> Walk:
    return Walk(x, x, math.inf, (0.0, 0.0, 0.0), 1.0, 0, False)


@inlined
def walk_on(walk: Walk, cost: float, step: Vector, half: Vector, patience: int) -> Walk:
    """The next state, from the cost and Newton's step at `walk.x`.

    A step along a curved valley climbs its wall, and the next one comes down. So the walk goes back to the best point,
    for a shorter step, only after `patience` failures.
    """
    x, best_x, best_cost, best_step, length, failures, _ = walk
    failures += 1
    if cost < best_cost:
        best_x, best_cost, best_step, length, failures = x, cost, step, 1.0, 0
    if failures < patience:
        return Walk(clip(plus(x, 1.0, step), half), best_x, best_cost, best_step, length, failures, False)
    x = clip(plus(best_x, 0.25 * length, best_step), half)
    return Walk(x, best_x, best_cost, best_step, 0.25 * length, 1, length <= _SHORTEST_STEP)

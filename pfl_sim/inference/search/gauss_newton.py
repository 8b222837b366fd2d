"""Least squares within a centred box, given by its half sides. A half side of zero fixes that axis."""

import math
from typing import NamedTuple

from pfl_sim.compiling.jit import constant, inlined, subroutine
from pfl_sim.model.compiled.algebra import Symmetric, Vector, cholesky, determinant, dot, inverse, plus, times
from pfl_sim.model.geometry import NEVER

NEWTON_STEPS = constant(40)  # a limit on time; most fits take under ten
LEVERAGE = 1.0 - NEVER  # past this a pick alone fixes a direction, and cannot be checked
_CONVERGED = 1e-5  # the fall in χ² that the next step promises: it is 0.003 standard deviations long
_SHORTEST_STEP = 1e-2  # of Newton's; a walk that gains nothing by it is stuck


class Walk(NamedTuple):
    """The state of Gauss-Newton: the point to try next, and the best one so far."""

    x: Vector
    best_x: Vector
    best_cost: float
    best_step: Vector  # Newton's, from there
    length: float  # the share of that step that was last taken
    improved: bool  # whether the last point tried is the best
    done: bool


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
def _moves(x: float, descent: float, half_side: float) -> float:
    return 0.0 if abs(x) >= half_side and x * descent > 0.0 else 1.0


@inlined
def _newton_step(x: Vector, J: Symmetric, descent: Vector, half: Vector) -> Vector:
    """J⁻¹ descent, with x held on any face of the box that it is pressed against."""
    a, b, c = _moves(x[0], descent[0], half[0]), _moves(x[1], descent[1], half[1]), _moves(x[2], descent[2], half[2])
    return times(invert((a * J[0], a * b * J[1], a * c * J[2], b * J[3], b * c * J[4], c * J[5]))[0], descent)


@inlined
def start_walk(x: Vector) -> Walk:
    return Walk(x, x, math.inf, (0.0, 0.0, 0.0), 1.0, False, False)


@subroutine
def walk_on(walk: Walk, cost: float, J: Symmetric, descent: Vector, half: Vector) -> Walk:
    """The next state, from the cost and the normal equations, J step = descent, at `walk.x`.

    A step along a curved valley climbs its wall, and the next one comes down. So the walk goes back to the best point,
    for a shorter step, only after a second failure.
    """
    x, best_x, best_cost, best_step, length, improved, _ = walk
    if not (cost < best_cost or improved):
        x = clip(plus(best_x, 0.25 * length, best_step), half)
        return Walk(x, best_x, best_cost, best_step, 0.25 * length, False, length <= _SHORTEST_STEP)
    step = _newton_step(x, J, descent, half)
    onward = clip(plus(x, 1.0, step), half)
    if cost < best_cost:
        return Walk(onward, x, cost, step, 1.0, True, dot(step, descent) < _CONVERGED)
    return Walk(onward, best_x, best_cost, best_step, length, False, False)

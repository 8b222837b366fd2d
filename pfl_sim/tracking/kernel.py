"""One Gaussian kernel's update by delays or arrivals, in closed form.

A state is a position and a fourth number that is added to every measurement: the emission time in metres for
arrivals, and zero for delays. A kernel is a block of rows: four of covariance, the mean, and then PHᵀ for the
sensor at hand.
"""

import math
from typing import NamedTuple

from pfl_sim.compiling.by_reference import by_reference
from pfl_sim.compiling.jit import inlined, subroutine
from pfl_sim.flow.compiled.tdoa import curvature_variance
from pfl_sim.model.compiled.algebra import Symmetric, Vector, dot, plus, times, vector_at
from pfl_sim.model.compiled.errors import RangeErrors, log_firm_density
from pfl_sim.model.compiled.projection import place
from pfl_sim.model.compiled.propagation import Medium, range_from
from pfl_sim.model.geometry import Floats, Indices
from pfl_sim.tracking.gaussians import position_of, spread_of

SIZE, EMISSION = 4, 3  # of a state, and the place of its fourth number
MEAN, _GAIN = SIZE, SIZE + 1  # rows of a kernel
KERNEL_SHAPE = SIZE + 2, SIZE
_NEWTON_STEPS = 20
_CONVERGED = 1e-3  # in χ²


@by_reference
class Sensors(NamedTuple):
    """In metres. Sensor s measures the range to a less that to b, or else the range to a plus the emission time."""

    a: Floats  # (sensors, 3)
    b: Floats
    differences: bool
    errors: RangeErrors
    medium: Medium


@inlined
def _range_curvature(distance: float, H: Vector, P: Symmetric) -> float:
    """The mean square of what a range's tangent leaves out.

    A step d across the line of sight lengthens the range by d² / 2r, and the mean of d⁴ is at most 3 Var(d)².
    """
    xx, _, _, yy, _, zz = P
    across = max(xx + yy + zz - dot(H, times(P, H)) / max(dot(H, H), 1e-30), 0.0)
    return 0.75 * across * across / max(distance * distance, 0.25 * across)


@subroutine
def _measure(x: Vector, sensors: Sensors, s: int) -> tuple[float, Vector, Vector]:
    """What sensor s measures of a position, the gradient of that, and the position in local metres."""
    there = place(sensors.medium.projection, x)
    value, H = range_from(sensors.medium, there, vector_at(sensors.a, s))
    if sensors.differences:
        to_b, from_b = range_from(sensors.medium, there, vector_at(sensors.b, s))
        value, H = value - to_b, plus(H, -1.0, from_b)
    return value, H, there.point


@subroutine
def expect(kernel: Floats, at: Floats, sensors: Sensors, s: int) -> tuple[float, float, float]:
    """Linearize about `at`: the predicted value, its variance, and what curvature adds. PHᵀ is left in the kernel."""
    x, P = position_of(at), spread_of(kernel)
    value, H, point = _measure(x, sensors, s)
    if sensors.differences:
        curvature = curvature_variance(point, P, vector_at(sensors.a, s), vector_at(sensors.b, s))
    else:
        curvature = _range_curvature(value, H, P)
    for i in range(SIZE):
        kernel[_GAIN, i] = dot(vector_at(kernel, i), H) + kernel[i, EMISSION]
    value += dot(H, plus(vector_at(kernel, MEAN), -1.0, x)) + kernel[MEAN, EMISSION]
    return value, max(dot(H, vector_at(kernel, _GAIN)) + kernel[_GAIN, EMISSION], 0.0), curvature


@subroutine
def correct(kernel: Floats, residual: float, precision: float, out: Floats) -> None:
    """The Kalman update after `expect`, which a precision of 0 makes a copy. `out` may be the kernel."""
    for i in range(SIZE):
        out[MEAN, i] = kernel[MEAN, i] + kernel[_GAIN, i] * residual * precision
        for j in range(SIZE):
            out[i, j] = kernel[i, j] - kernel[_GAIN, i] * kernel[_GAIN, j] * precision


@inlined
def _log_normal(residual: float, variance: float) -> float:
    return -0.5 * (residual * residual / variance + math.log(2.0 * math.pi * variance))


@subroutine
def fit(kernel: Floats, prior: Floats, picks: Indices, sensors: Sensors, values: Floats, at: Floats) -> float:
    """Refit a kernel to its prior and its picks by reweighted Gauss-Newton, in place.

    Returns the picks' log likelihood, or -inf if the fit does not settle. `at` is room to work in.
    """
    for _ in range(_NEWTON_STEPS):
        for i in range(SIZE):
            at[i] = kernel[MEAN, i]
        correct(prior, 0.0, 0.0, kernel)
        log_likelihood = 0.0
        for s in range(len(picks)):
            if picks[s] >= 0:
                exact = values[picks[s]] - _measure(position_of(at), sensors, s)[0] - at[EMISSION]
                log_density, precision = log_firm_density(sensors.errors, exact, 0.0)
                value, spread, _ = expect(kernel, at, sensors, s)
                residual, variance = values[picks[s]] - value, spread + 1.0 / precision
                # Laplace: the Gaussian of this weight, scaled to the true density at the fit.
                log_likelihood += _log_normal(residual, variance) + log_density - _log_normal(exact, 1.0 / precision)
                correct(kernel, residual, 1.0 / variance, kernel)
        # Along the gradients, since a fit that leaps to and fro past a receiver has the same range at both ends.
        moved, step = 0.0, plus(vector_at(kernel, MEAN), -1.0, position_of(at))
        for s in range(len(picks)):
            if picks[s] >= 0:
                change = dot(_measure(position_of(at), sensors, s)[1], step) + kernel[MEAN, EMISSION] - at[EMISSION]
                moved += change * change / sensors.errors.variance
        if moved < _CONVERGED:
            return log_likelihood
    return log_likelihood if moved < 1.0 else -math.inf

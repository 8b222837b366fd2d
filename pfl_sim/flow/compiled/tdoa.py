"""The range difference with its first and second derivatives, and the pairs worth a flow."""

import math

import numpy as np

from pfl_sim.compiling.jit import compiled, hot_loop, inlined, subroutine
from pfl_sim.model.compiled.algebra import Symmetric, Vector, covariance_at, dot, plus, scaled, times, vector_at
from pfl_sim.model.geometry import Floats, Indices


def _range_difference(x: Vector, a: Vector, b: Vector) -> float:
    """h(x) = |x - a| - |x - b|, in the precision of its arguments."""
    to_a = (x[0] - a[0]) * (x[0] - a[0]) + (x[1] - a[1]) * (x[1] - a[1]) + (x[2] - a[2]) * (x[2] - a[2])
    to_b = (x[0] - b[0]) * (x[0] - b[0]) + (x[1] - b[1]) * (x[1] - b[1]) + (x[2] - b[2]) * (x[2] - b[2])
    return math.sqrt(to_a) - math.sqrt(to_b)


range_difference = inlined(_range_difference)
# For hot loops. A helper that they shared with other code would round as its first caller had it compiled.
hot_range_difference = hot_loop(_range_difference)


@inlined
def _bearing(x: Vector, receiver: Vector) -> tuple[float, Vector]:
    """The range and the unit vector from a receiver. On the receiver the vector is zero."""
    offset = plus(x, -1.0, receiver)
    distance = math.sqrt(dot(offset, offset) + 1e-60)
    return distance, scaled(offset, 1.0 / distance)


@inlined
def linearize(x: Vector, a: Vector, b: Vector) -> tuple[float, Vector]:
    """h(x) and its gradient H."""
    range_a, from_a = _bearing(x, a)
    range_b, from_b = _bearing(x, b)
    return range_a - range_b, plus(from_a, -1.0, from_b)


@subroutine
def curvature_variance(x: Vector, P: Symmetric, a: Vector, b: Vector) -> float:
    """The mean square of what linearizing h leaves out over N(x, P): ½tr((GP)²) + ¼tr(GP)².

    G, the Hessian, is cI - eeᵀ/|x - a| + ffᵀ/|x - b|, with e and f the two bearings.
    """
    range_a, e = _bearing(x, a)
    range_b, f = _bearing(x, b)
    trace = P[0] + P[3] + P[5]
    # Within a kernel's width of a receiver the expansion fails, and the curvature must stay bounded.
    floor = 0.5 * math.sqrt(trace) + 1e-30
    p, q = 1.0 / max(range_a, floor), 1.0 / max(range_b, floor)
    c, Pe, Pf = p - q, times(P, e), times(P, f)
    ePe, fPf, ePf = dot(e, Pe), dot(f, Pf), dot(e, Pf)
    trace_PP = P[0] * P[0] + P[3] * P[3] + P[5] * P[5] + 2.0 * (P[1] * P[1] + P[2] * P[2] + P[4] * P[4])
    trace_GP = c * trace - p * ePe + q * fPf
    trace_GPGP = (
        c * c * trace_PP
        + 2.0 * c * (q * dot(Pf, Pf) - p * dot(Pe, Pe))
        + p * p * ePe * ePe
        + q * q * fPf * fPf
        - 2.0 * p * q * ePf * ePf
    )
    return max(0.5 * trace_GPGP, 0.0) + 0.25 * trace_GP * trace_GP


@inlined
def count_below(ordered: Floats, start: int, stop: int, value: float) -> int:
    """The first index in [start, stop] whose entry is not below `value`."""
    while start < stop:
        middle = (start + stop) >> 1
        if ordered[middle] < value:
            start = middle + 1
        else:
            stop = middle
    return start


@compiled
def gate(kernels: Floats, ranges: Floats, sensor: Floats, variance: float, width: float) -> tuple[Indices, Indices]:
    """The (kernel, measurement) pairs within `width` standard deviations, in the kernels' order.

    `ranges` is sorted.
    """
    a, b = vector_at(sensor, 0), vector_at(sensor, 1)
    spans = np.empty((len(kernels), 2), np.int64)
    pairs = 0
    for k in range(len(kernels)):
        mean, P = vector_at(kernels, k), covariance_at(kernels, k)
        predicted, H = linearize(mean, a, b)
        spread = max(dot(H, times(P, H)), 0.0) + variance + curvature_variance(mean, P, a, b)
        margin = width * math.sqrt(spread)
        spans[k, 0] = count_below(ranges, 0, len(ranges), predicted - margin)
        spans[k, 1] = count_below(ranges, spans[k, 0], len(ranges), predicted + margin)
        pairs += spans[k, 1] - spans[k, 0]
    kernel_of, measurement_of = np.empty(pairs, np.int64), np.empty(pairs, np.int64)
    pair = 0
    for k in range(len(kernels)):
        for m in range(spans[k, 0], spans[k, 1]):
            kernel_of[pair], measurement_of[pair] = k, m
            pair += 1
    return kernel_of, measurement_of

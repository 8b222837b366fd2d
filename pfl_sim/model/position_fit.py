"""Least squares for one position, kept within a region."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import least_squares

from pfl_sim.model.arrivals import Array
from pfl_sim.model.geometry import Floats, Region

OfPoint = Callable[[Floats], Floats]


def fit_ranges(array: Array, across: OfPoint, measured: Floats, start: Floats, noise: float) -> Floats:
    """The point of the region, searched for from `start`, whose ranges fit best. All is in metres.

    `across` is linear, and turns (receivers, ...) into (measurements, ...): differences, say, for delays.
    """
    return fit_position(
        lambda point: across(array.ranges(point[None])[0]) - measured,
        lambda point: across(array.range_gradients(point[None])[0]),
        start,
        array.space.region,
        noise,
    )


def fit_position(misfits: OfPoint, gradients: OfPoint, start: Floats, region: Region, noise: float) -> Floats:
    """The point of the region, searched for from `start`, at which the squares of `misfits` sum to least.

    `misfits` gives (measurements,) in metres, like `noise`, and `gradients` their derivatives, (measurements, 3).
    """
    start, axes = np.clip(start, region.lower, region.upper), np.eye(3)[region.free]

    # The unknown is the step from the start in noise units, which gives the tolerances a scale.
    def point(step: Floats) -> Floats:
        return start + noise * step @ axes

    solution = least_squares(
        lambda step: misfits(point(step)) / noise,
        np.zeros(region.dimension),
        lambda step: gradients(point(step)) @ axes.T,
        bounds=(axes @ (region.lower - start) / noise, axes @ (region.upper - start) / noise),
        method="dogbox",
    )
    return point(solution.x)

"""Least squares for one position, kept within a region."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import least_squares

from pfl_sim.model.arrivals import Array
from pfl_sim.model.geometry import Floats


def fit_ranges(
    array: Array, across: Callable[[Floats], Floats], measured: Floats, start: Floats, noise: float
) -> Floats:
    """The point of the region, searched for from `start`, whose ranges fit best. All is in metres.

    `across` is linear, and turns (receivers, ...) into (measurements, ...): differences, say, for delays.
    """
    region = array.space.region
    start, axes = np.clip(start, region.lower, region.upper), np.eye(3)[region.free]

    # The unknown is the step from the start in noise units, which gives the tolerances a scale.
    def point(step: Floats) -> Floats:
        return start + noise * step @ axes

    solution = least_squares(
        lambda step: (across(array.ranges(point(step)[None])[0]) - measured) / noise,
        np.zeros(region.dimension),
        lambda step: across(array.range_gradients(point(step)[None])[0]) @ axes.T,
        bounds=(axes @ (region.lower - start) / noise, axes @ (region.upper - start) / noise),
        method="dogbox",
    )
    return point(solution.x)

"""The measurement model, in metres: a TDOA times the speed is the range difference |x - a| - |x - b|."""

import numpy as np

from pfl_sim.model.geometry import Floats


def range_differences(points: Floats, sensors: Floats) -> Floats:
    """(..., sensors) from points (..., 3) and sensors (sensors, 2, 3)."""
    ranges = np.linalg.norm(points[..., None, None, :] - sensors, axis=-1)
    return ranges[..., 0] - ranges[..., 1]


def range_difference_gradients(points: Floats, sensors: Floats) -> Floats:
    """(..., sensors, 3). On a receiver, where its range has no gradient, that term is zero."""
    offsets = points[..., None, None, :] - sensors
    directions = offsets / np.maximum(np.linalg.norm(offsets, axis=-1, keepdims=True), 1e-300)
    return directions[..., 0, :] - directions[..., 1, :]

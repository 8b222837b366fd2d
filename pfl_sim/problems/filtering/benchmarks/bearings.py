"""A weaving target and two bearing sensors (Csuzdi, Bécsi and Törő, arXiv 2605.14852).

The state is (x, y, vx, vy, ax, ay). The weave is far more than the assumed process noise allows.
"""

import numpy as np

from pfl_sim.filtering.model import StateSpaceModel
from pfl_sim.flow.migration import Gaussian
from pfl_sim.model.geometry import Floats
from pfl_sim.problems.filtering.episode import Episode, root_mean_square

_X, _Y = 0, 1
_SENSOR_X = np.array([10.0, 30.0])
_PRIOR = Gaussian([-5, 35, 0, 0, 2, 0], np.diag([200, 200, 10, 10, 1, 1]))
_MOTION = np.kron([[1, 1, 1 / 2], [0, 1, 1], [0, 0, 1]], np.eye(2))
_JERK = 0.1**2 * np.kron([[1 / 20, 1 / 8, 1 / 6], [1 / 8, 1 / 3, 1 / 2], [1 / 6, 1 / 2, 1]], np.eye(2))
_WEAVE = 2 * np.pi / 6  # radians a second


def _offsets(states: Floats) -> tuple[Floats, Floats]:
    """x and y from each sensor, as (sensors, points). NumPy is quickest along the last axis."""
    return states[:, _X] - _SENSOR_X[:, None], states[:, _Y].copy()


def _bearings(states: Floats) -> Floats:
    x, y = _offsets(states)
    return np.arctan2(y, x).T


def _jacobian(states: Floats) -> Floats:
    x, y = _offsets(states)
    squares, matrices = x * x + y * y, np.zeros((len(states), len(_SENSOR_X), states.shape[1]))
    matrices[..., _X], matrices[..., _Y] = (-y / squares).T, (x / squares).T
    return matrices


def bearings(rng: np.random.Generator, steps: int, noise: float) -> Episode:
    """`noise` is in degrees."""
    t, deviation = np.arange(1.0, steps + 1), np.radians(noise)
    cosine, sine = np.cos(_WEAVE * t), np.sin(_WEAVE * t)
    states = np.column_stack(
        [5 + t**2, 22 - 2 * cosine, 2 * t, 2 * _WEAVE * sine, np.full(steps, 2.0), 2 * _WEAVE**2 * cosine]
    )
    model = StateSpaceModel(_PRIOR, _MOTION, _JERK, _bearings, deviation**2, jacobian=_jacobian, angles=[0, 1])
    measurements = rng.normal(_bearings(states), deviation)
    return Episode(
        model, states, measurements, lambda offsets: root_mean_square(offsets[:, [_X, _Y]]), lost_above=100.0
    )

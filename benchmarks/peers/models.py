"""The benchmarks' measurement functions for peers, which hold them to pflsim's values before any run.

A state is a column, and `xp` is NumPy or JAX's NumPy. A task has the matrices F, Q and R; a run has the `mean` and the
`covariance` of the first predicted state, the `measurements` and a `seed`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

Task = dict[str, Any]
Method = Callable[[dict[str, Any]], Any]

_LINES, _SENSOR_X = np.linspace(0, 40, 5), np.array([10.0, 30.0])
_GRID_X, _GRID_Y = np.repeat(_LINES, 5), np.tile(_LINES, 5)


def _amplitudes(states: Any, xp: Any) -> Any:
    lines = _LINES.reshape(-1, *[1] * (states.ndim - 1))
    x, y = states[0::4, None, None] - lines[:, None], states[1::4, None, None] - lines
    return (10 / (xp.sqrt(x * x + y * y) + 0.1)).sum(axis=0).reshape(-1, *states.shape[1:])


def _amplitudes_jacobian(state: Any) -> Any:
    x, y = state[0::4] - _GRID_X[:, None], state[1::4] - _GRID_Y[:, None]
    distances, matrix = np.sqrt(x * x + y * y), np.zeros((len(x), len(state)))
    slopes = -10 / (distances * (distances + 0.1) ** 2)
    matrix[:, 0::4], matrix[:, 1::4] = slopes * x, slopes * y
    return matrix


def _bearings(states: Any, xp: Any) -> Any:
    return xp.stack([xp.arctan2(states[1], states[0] - x) for x in _SENSOR_X.tolist()])


def _bearings_jacobian(state: Any) -> Any:
    x, y, matrix = state[0] - _SENSOR_X, state[1], np.zeros((2, len(state)))
    matrix[:, 0], matrix[:, 1] = -y / (x * x + y * y), x / (x * x + y * y)
    return matrix


_FUNCTIONS = {"acoustic": _amplitudes, "bearings": _bearings, "sensor-grid": lambda states, xp: states}
_JACOBIANS = {"acoustic": _amplitudes_jacobian, "bearings": _bearings_jacobian, "sensor-grid": lambda x: np.eye(len(x))}


def measurement(task: Task, xp: Any = np) -> Callable[[Any], Any]:
    function = _FUNCTIONS[task["model"]]
    np.testing.assert_allclose(function(task["probe"], np), task["value"])
    return lambda states: function(states, xp)


def jacobian(task: Task) -> Callable[[Any], Any]:
    function = _JACOBIANS[task["model"]]
    np.testing.assert_allclose(function(task["probe"]), task["slopes"])
    return function

"""Four targets heard by 25 amplitude sensors (Li and Coates, arXiv 1607.08799). A target is (x, y, vx, vy)."""

import itertools

import numpy as np

from pfl_sim.filtering.model import StateSpaceModel
from pfl_sim.flow.migration import Gaussian
from pfl_sim.model.geometry import Floats
from pfl_sim.problems.filtering.episode import Episode, Errors

_SIDE, _MARGIN = 40.0, 2.0
_TARGETS, _ENTRIES = 4, 4
_X, _Y = slice(0, None, _ENTRIES), slice(1, None, _ENTRIES)  # of every target
_LINES = np.linspace(0, _SIDE, 5)  # a sensor stands wherever two cross
_SENSORS = len(_LINES) ** 2
_AMPLITUDE, _NEAR = 10.0, 0.1
_STARTS = np.array([[12, 6, 0.001, 0.001], [32, 32, -0.001, -0.005], [20, 13, -0.1, 0.01], [15, 35, 0.002, 0.002]])
_PRIOR_DEVIATIONS = np.array([10.0, 10.0, 1.0, 1.0])
_ORDERS = np.array(list(itertools.permutations(range(_TARGETS))))
# For one axis of one target.
_MOTION = np.array([[1.0, 1.0], [0.0, 1.0]])
_TRUE_NOISE = 0.05 * np.array([[1 / 3, 1 / 2], [1 / 2, 1]])
_ASSUMED_NOISE = np.array([[3, 0.1], [0.1, 0.03]])


def _offsets(states: Floats) -> tuple[Floats, Floats, Floats]:
    """x, y and distance from each sensor, as (targets, lines, lines, points). NumPy is quickest along the last."""
    entries = np.ascontiguousarray(states.T)
    x, y = entries[_X, None, None] - _LINES[:, None, None], entries[_Y, None, None] - _LINES[:, None]
    squares = x * x + y * y
    return x, y, np.sqrt(squares, out=squares)


def _amplitudes(states: Floats) -> Floats:
    _, _, distances = _offsets(states)
    distances += _NEAR
    return np.divide(_AMPLITUDE, distances, out=distances).sum(axis=0).reshape(_SENSORS, -1).T


def _jacobian(states: Floats) -> Floats:
    x, y, distances = _offsets(states)
    slopes = -_AMPLITUDE / (distances * (distances + _NEAR) ** 2)
    columns = np.zeros((*states.shape, _SENSORS))
    for entries, offsets in ((_X, x), (_Y, y)):
        columns[:, entries] = (slopes * offsets).reshape(_TARGETS, _SENSORS, -1).transpose(2, 0, 1)
    return columns.mT


def _axis_path(position: float, velocity: float, steps: int, rng: np.random.Generator) -> Floats:
    """(steps, 2), drawn again until it keeps off the edges.

    The authors draw all eight axes again together. They are independent, so this gives the same paths, far sooner.
    """
    while True:
        noises = rng.standard_normal((64, steps, 2)) @ np.linalg.cholesky(_TRUE_NOISE).T
        velocities = velocity + np.cumsum(noises[..., 1], axis=1)
        positions = position + np.cumsum(velocities - noises[..., 1] + noises[..., 0], axis=1)
        for path in np.flatnonzero((np.abs(positions - _SIDE / 2) <= _SIDE / 2 - _MARGIN).all(axis=1)):
            return np.column_stack([positions[path], velocities[path]])


def _prior(rng: np.random.Generator) -> Gaussian:
    while True:
        means = rng.normal(_STARTS, _PRIOR_DEVIATIONS)
        if (np.abs(means[:, :2] - _SIDE / 2) <= _SIDE / 2).all():
            return Gaussian(means.ravel(), np.diag(np.tile(_PRIOR_DEVIATIONS**2, _TARGETS)))


def _nearest_order(states: Floats, means: Floats) -> Floats:
    ordered = states.reshape(-1, _TARGETS, _ENTRIES)[:, _ORDERS]
    distances = np.linalg.norm((ordered - means.reshape(-1, 1, _TARGETS, _ENTRIES))[..., :2], axis=-1).sum(axis=-1)
    return ordered[np.arange(len(states)), distances.argmin(axis=1)].reshape(states.shape)


def _omat(offsets: Floats) -> Errors:
    by_step = np.hypot(offsets[:, _X], offsets[:, _Y]).mean(axis=1)
    return Errors(by_step, by_step.mean())


def acoustic(rng: np.random.Generator, steps: int, noise: float) -> Episode:
    states = np.empty((steps, _TARGETS, _ENTRIES))
    for target, axis in np.ndindex(_TARGETS, 2):
        position, velocity = _STARTS[target, axis::2]
        states[:, target, axis::2] = _axis_path(position, velocity, steps, rng)
    flat = states.reshape(steps, -1)
    motion, assumed = (np.kron(np.eye(_TARGETS), np.kron(block, np.eye(2))) for block in (_MOTION, _ASSUMED_NOISE))
    model = StateSpaceModel(_prior(rng), motion, assumed, _amplitudes, noise**2, jacobian=_jacobian)
    return Episode(model, flat, rng.normal(_amplitudes(flat), noise), _omat, matched=_nearest_order)

"""Lorenz's chaotic models, as twin experiments with no process noise. The set-ups are those of DAPPER.

Lorenz-63 is that of Sakov, Oliver and Bertino (2012), and Lorenz-96 that of Frei and Künsch (2013).
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from pfl_sim.filtering.model import StateSpaceModel
from pfl_sim.flow.migration import Gaussian
from pfl_sim.model.geometry import Floats
from pfl_sim.problems.filtering.episode import Episode, Errors

_SIGMA, _RHO, _BETA = 10.0, 28.0, 8 / 3
_FORCING, _SITES = 8.0, 40
_BURN_IN = 0.1  # the share of a run that is not scored


def runge_kutta(states: Floats, slope: Callable[[Floats], Floats], dt: float, steps: int) -> Floats:
    """`slope` works on (n, points), since NumPy is quickest along the last axis."""
    x = np.ascontiguousarray(states.T)
    for _ in range(steps):
        a = slope(x)
        b = slope(x + dt / 2 * a)
        c = slope(x + dt / 2 * b)
        x = x + dt / 6 * (a + 2 * (b + c) + slope(x + dt * c))
    return x.T


def convection(state: Floats) -> Floats:
    x, y, z = state
    return np.array([_SIGMA * (y - x), x * (_RHO - z) - y, x * y - _BETA * z])


def _circulation(x: Floats) -> Floats:
    ring = np.concatenate([x[-2:], x, x[:1]])
    return (ring[3:] - ring[:-3]) * ring[1:-2] - x + _FORCING


def _after_burn_in(offsets: Floats) -> Errors:
    """The mean over time of one entry's RMS error."""
    by_step = np.sqrt(np.mean(offsets**2, axis=1))
    return Errors(by_step, by_step[int(_BURN_IN * len(by_step)) :].mean())


@lru_cache(maxsize=4)
def _model63(noise: float) -> StateSpaceModel:
    prior = Gaussian([1.509, -1.531, 25.46], 2 * np.eye(3))
    return StateSpaceModel(prior, lambda x: runge_kutta(x, convection, 0.01, 25), 0, 1, noise**2)


@lru_cache(maxsize=4)
def _model96(noise: float) -> StateSpaceModel:
    prior = Gaussian(np.zeros(_SITES), 0.001 * np.eye(_SITES))
    return StateSpaceModel(prior, lambda x: runge_kutta(x, _circulation, 0.05, 8), 0, np.eye(_SITES)[1::2], noise**2)


def lorenz63(rng: np.random.Generator, steps: int, noise: float) -> Episode:
    return Episode(_model63(noise), *_model63(noise).simulate(steps, rng), _after_burn_in)


def lorenz96(rng: np.random.Generator, steps: int, noise: float) -> Episode:
    return Episode(_model96(noise), *_model96(noise).simulate(steps, rng), _after_burn_in)

"""Small models that the filters were not built for, on which a large bootstrap filter is the reference."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats

from pfl_sim import Gaussian, Noise, StateSpaceModel
from pfl_sim.model.geometry import Floats
from pfl_sim.problems.filtering.benchmarks.lorenz import convection, runge_kutta

VELOCITY = np.kron([[1, 1], [0, 1]], np.eye(2))
KICKS = np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2))
COUNTS = Noise(lambda rates: rates, lambda rng, rates: rng.poisson(rates), stats.poisson.logpmf)


class Trial(NamedTuple):
    model: Callable[[], StateSpaceModel]
    steps: int
    scored: slice | list[int] = slice(None)


def _normal(mean: list[float], deviations: list[float]) -> Gaussian:
    return Gaussian(mean, np.diag(np.square(deviations)))


def pendulum() -> StateSpaceModel:
    """No process noise, and an unknown length. Only the sine of the angle is seen."""

    def swing(x: Floats) -> Floats:
        for _ in range(4):
            x[:, 1] -= 0.05 * np.exp(x[:, 2]) * np.sin(x[:, 0])
            x[:, 0] += 0.05 * x[:, 1]
        return x

    return StateSpaceModel(_normal([1.2, 0, 1.5], [0.4, 0.5, 0.3]), swing, 0, lambda x: np.sin(x[:, 0]), 0.1)


def autoregression() -> StateSpaceModel:
    """Its coefficient and its level are constants of the state."""

    def step(x: Floats) -> Floats:
        return np.column_stack([x[:, 2] + np.tanh(x[:, 1]) * (x[:, 0] - x[:, 2]), x[:, 1:]])

    return StateSpaceModel(_normal([0, 0.8, 0], [1, 0.5, 2]), step, [0.5, 0, 0], [[1, 0, 0]], 0.3)


def outliers() -> StateSpaceModel:
    """A target whose position is read with Cauchy noise."""
    return StateSpaceModel(
        _normal([0, 0, 1, 0], [3, 3, 1, 1]), VELOCITY, 0.05 * KICKS, np.eye(4)[:2], stats.cauchy(0, 0.5)
    )


def jumps() -> StateSpaceModel:
    """A level and its slope, both driven by noise of no finite variance."""
    return StateSpaceModel(_normal([0, 0], [1, 0.3]), [[1, 1], [0, 0.9]], stats.t(1.8, scale=[0.2, 0.05]), [[1, 0]], 1)


def growth() -> StateSpaceModel:
    """The sign of the state is hidden."""

    def step(x: Floats, k: int) -> Floats:
        return x / 2 + 25 * x / (1 + x * x) + 8 * np.cos(1.2 * k)

    return StateSpaceModel(Gaussian(0, 5), step, 10, lambda x: x**2 / 20, 1)


def one_range() -> StateSpaceModel:
    """A slow target, and its distance from a circling beacon. The posterior begins as a ring."""

    def distance(x: Floats, k: int) -> Floats:
        return np.hypot(x[:, 0] - 4 * np.cos(k / 6), x[:, 1] - 4 * np.sin(k / 6))

    return StateSpaceModel(_normal([5, 5, 0, 0], [8, 8, 0.2, 0.2]), VELOCITY, 1e-3 * KICKS, distance, 0.3**2)


def volatility() -> StateSpaceModel:
    """Only the size of the noise tells of the state."""
    return StateSpaceModel(Gaussian(0, 1), 0.95, 0.1, 0, lambda x: np.exp(x))


def lorenz_one_seen() -> StateSpaceModel:
    """Lorenz-63 with a little process noise, of which only x is seen."""
    prior = _normal([1.5, -1.5, 25], [1.5, 1.5, 1.5])
    return StateSpaceModel(prior, lambda x: runge_kutta(x, convection, 0.04, 5), 0.01, [[1, 0, 0]], 4)


def epidemic() -> StateSpaceModel:
    """The logs of the susceptible and infected shares and of a constant rate of contact. New cases are counted."""

    def day(x: Floats) -> Floats:
        susceptible, infected, rate = np.exp(x.T)
        return x + np.column_stack([-rate * infected, rate * susceptible - 0.15, 0 * rate])

    prior = _normal([0, -6, -1], [0, 0.7, 0.25])
    return StateSpaceModel(prior, day, [0, 0.003, 0], lambda x: 0.1 + 500 * np.exp(x.sum(axis=1)), COUNTS)


def van_der_pol() -> StateSpaceModel:
    """An oscillator with an unknown damping and almost no process noise. Its position is read with t noise."""

    def step(x: Floats) -> Floats:
        for _ in range(5):
            x[:, 1] += 0.05 * (np.exp(x[:, 2]) * (1 - x[:, 0] ** 2) * x[:, 1] - x[:, 0])
            x[:, 0] += 0.05 * x[:, 1]
        return x

    prior = _normal([1, 0, 0], [0.7, 0.7, 0.4])
    return StateSpaceModel(prior, step, [0, 1e-4, 0], [[1, 0, 0]], stats.t(2, scale=0.3))


def one_bearing() -> StateSpaceModel:
    """A target on a nearly straight course, seen from a ship that weaves."""

    def bearing(x: Floats, k: int) -> Floats:
        return np.arctan2(x[:, 1] - 4 * np.sin(k / 5), x[:, 0] - 0.3 * k)

    prior = _normal([10, 20, 0, -0.2], [6, 6, 0.2, 0.2])
    return StateSpaceModel(prior, VELOCITY, 1e-5 * KICKS, bearing, 0.02**2, angles=[0])


def double_well() -> StateSpaceModel:
    """A state that now and then crosses to the other well, seen through much Laplace noise."""
    return StateSpaceModel(Gaussian(0, 1), lambda x: x + 0.5 * np.tanh(2 * x) - 0.5 * x, 0.08, 1, stats.laplace(0, 0.8))


def terrain() -> StateSpaceModel:
    """A vehicle finds itself by the height of the ground. Its speed is a constant."""

    def height(x: Floats) -> Floats:
        return np.sin(x[:, 0]) + 0.7 * np.sin(0.37 * x[:, 0] + 1) + 0.4 * np.sin(2.3 * x[:, 0])

    return StateSpaceModel(_normal([0, 0.5], [8, 0.1]), [[1, 1], [0, 1]], [1e-3, 0], height, 0.2**2)


def ricker() -> StateSpaceModel:
    """The log of a chaotic population, which is counted, with a constant rate of growth."""

    def year(x: Floats) -> Floats:
        return np.column_stack([x[:, 0] + x[:, 1] - np.exp(x[:, 0]), x[:, 1]])

    return StateSpaceModel(_normal([0.5, 3], [0.4, 0.3]), year, [0.05, 0], lambda x: 0.1 + 10 * np.exp(x[:, 0]), COUNTS)


# The first group served to develop the filters. The second was first run when their constants were fixed.
TRIED = {
    "pendulum": Trial(pendulum, 60),
    "autoregression": Trial(autoregression, 150, [1, 2]),
    "outliers": Trial(outliers, 50, [0, 1]),
    "jumps": Trial(jumps, 60),
    "growth": Trial(growth, 50),
    "one range": Trial(one_range, 50, [0, 1]),
    "volatility": Trial(volatility, 60),
    "Lorenz, one seen": Trial(lorenz_one_seen, 60),
}
HELD_OUT = {
    "epidemic": Trial(epidemic, 60),
    "Van der Pol": Trial(van_der_pol, 80),
    "one bearing": Trial(one_bearing, 50, [0, 1]),
    "double well": Trial(double_well, 80),
    "terrain": Trial(terrain, 50, [0]),
    "Ricker": Trial(ricker, 50),
}

"""A field on a square grid of sensors, seen in Gaussian noise or as counts (Li and Coates, arXiv 1607.08799)."""

import math
from functools import lru_cache

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import gammaln, kve

from pfl_sim.filtering.model import StateSpaceModel
from pfl_sim.filtering.noise import Noise
from pfl_sim.flow.stacks import diagonal_matrices
from pfl_sim.model.geometry import Floats
from pfl_sim.problems.filtering.episode import Episode, mean_square

_MEMORY = 0.9
_FREEDOM, _SKEW = 7.0, 0.3  # ν, and each entry of γ
_MEAN_W = _FREEDOM / (_FREEDOM - 2)
_VARIANCE_W = 2 * _MEAN_W**2 / (_FREEDOM - 4)


def dispersion(dimension: int) -> Floats:
    """Σ."""
    places = np.argwhere(np.ones((math.isqrt(dimension),) * 2))
    return 3 * np.exp(-cdist(places, places, "sqeuclidean") / 20) + 0.01 * np.eye(dimension)


@lru_cache(maxsize=4)
def _linear_model(noise: float, dimension: int) -> StateSpaceModel:
    return StateSpaceModel(np.zeros(dimension), _MEMORY, dispersion(dimension), 1.0, noise**2)


def sensor_grid(rng: np.random.Generator, steps: int, noise: float, dimension: int) -> Episode:
    model = _linear_model(noise, dimension)
    return Episode(model, *model.simulate(steps, rng), mean_square)


def _log_bessel_k(order: float, x: Floats) -> Floats:
    """log K(x). Where K overflows the order is large, and Debye's expansion is then accurate."""
    radius = np.hypot(order, x)
    share = order / radius
    series = np.log1p(-(3 * share - 5 * share**3) / (24 * order))
    expansion = 0.5 * np.log(np.pi / (2 * radius)) - radius + order * np.log((order + radius) / x) + series
    scaled = kve(order, x)
    return np.where(np.isfinite(scaled), np.log(scaled) - x, expansion)


def skewed_t(dimension: int) -> Noise:
    """Wγ + √W N(0, Σ) less its mean, with W inverse-gamma(ν/2, ν/2)."""
    spread = dispersion(dimension)
    root = np.linalg.cholesky(spread)
    whitener, order = np.linalg.inv(root).T, (_FREEDOM + dimension) / 2
    skew = _SKEW * whitener.sum(axis=0)
    log_scale = np.log(2) + _FREEDOM / 2 * np.log(_FREEDOM / 2) - gammaln(_FREEDOM / 2)
    log_scale -= np.log(np.sqrt(2 * np.pi) * np.diag(root)).sum()

    def sample(rng: np.random.Generator, centres: Floats) -> Floats:
        w = _FREEDOM / rng.chisquare(_FREEDOM, (len(centres), 1))
        return centres + (w - _MEAN_W) * _SKEW + np.sqrt(w) * (rng.standard_normal(centres.shape) @ root.T)

    def log_density(values: Floats, centres: Floats) -> Floats:
        whitened = (values - centres + _MEAN_W * _SKEW) @ whitener
        a, b = _FREEDOM + np.sum(whitened**2, axis=1), skew @ skew
        return log_scale + whitened @ skew + _log_bessel_k(order, np.sqrt(a * b)) - order / 2 * np.log(a / b)

    return Noise(_MEAN_W * spread + _VARIANCE_W * _SKEW**2, sample, log_density)


_POISSON = Noise(
    covariance=lambda rates: rates,
    sample=lambda rng, rates: rng.poisson(np.minimum(rates, 1e18)),  # NumPy's limit
    log_density=lambda seen, rates: seen * np.log(rates) - rates - gammaln(seen + 1),
)


def _rates_jacobian(states: Floats) -> Floats:
    return diagonal_matrices(np.exp(states / 3) / 3)


@lru_cache(maxsize=4)
def _counts_model(dimension: int) -> StateSpaceModel:
    return StateSpaceModel(
        prior=np.zeros(dimension),
        transition=lambda x: _MEMORY * x + _MEAN_W * _SKEW,
        process_noise=skewed_t(dimension),
        measurement=lambda x: np.exp(x / 3),
        measurement_noise=_POISSON,
        jacobian=_rates_jacobian,
        transition_jacobian=lambda x: _MEMORY * np.eye(dimension),
    )


def counts(rng: np.random.Generator, steps: int, dimension: int) -> Episode:
    model = _counts_model(dimension)
    return Episode(model, *model.simulate(steps, rng), mean_square, lost_above=math.sqrt(dimension))

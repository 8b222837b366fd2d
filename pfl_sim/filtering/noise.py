"""The noise of a transition or a measurement: a Gaussian for the flows, and the exact law for the weights."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pfl_sim.errors import InputError, quoted
from pfl_sim.filtering.precision import Correlated, Independent, Precision
from pfl_sim.flow.stacks import diagonals, inverse, is_diagonal
from pfl_sim.model.geometry import Floats

# An eigenvalue of a correlation matrix below this is taken as zero.
_RANK_TOLERANCE = 1e-11
_GAUSSIAN_QUARTILE_RANGE = 1.349  # in standard deviations
_ROUNDING = 1e-8  # by which a correlation matrix may be asymmetric, or have a negative eigenvalue


@dataclass(frozen=True)
class Noise:
    """Noise that is not Gaussian, or that depends on the signal.

    A centre is what the model's function gives: the mean of the noisy value. Centres and values have the shape
    (points, m), but a value that all centres share comes once, as (1, m).

    Args:
        covariance: that of the Gaussian which flows and the EKF use instead: a variance, m variances or a matrix.
            For a measurement it may be a function from centres to variances (points, m) or matrices (points, m, m).
        sample: from a NumPy generator and centres to noisy values.
        log_density: from values and centres to the exact log-density, as (points,), or as (points, m) if the
            entries are independent.
    """

    covariance: ArrayLike | Callable[[Floats], ArrayLike]
    sample: Callable[[np.random.Generator, Floats], ArrayLike]
    log_density: Callable[[Floats, Floats], ArrayLike]


def as_covariance(given: Any, size: int, name: str) -> Floats:
    """A (size, size) matrix, which may be singular, from one variance, `size` variances or a matrix."""
    try:
        matrix = np.array(given, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} should be a variance, a list of variances or a matrix, got {quoted(given)}") from None
    if matrix.shape in ((), (size,)):
        matrix = np.diag(np.broadcast_to(matrix, size))
    if matrix.shape != (size, size):
        raise InputError(f"{name} should have the shape (), ({size},) or ({size}, {size}), got {matrix.shape}")
    if not np.isfinite(matrix).all():
        raise InputError(f"{name} should be finite")
    correlation, _ = _correlation_of(matrix)
    if np.abs(correlation - correlation.T).max() > _ROUNDING or np.linalg.eigvalsh(correlation).min() < -_ROUNDING:
        raise InputError(f"{name} should be symmetric, with no negative variance in any direction")
    return (matrix + matrix.T) / 2


def _correlation_of(covariance: Floats) -> tuple[Floats, Floats]:
    """The correlations and the standard deviations, with 1 for a zero one. Units then play no part in a rank."""
    deviations = np.sqrt(np.abs(np.diag(covariance)))
    deviations[deviations == 0] = 1.0
    return covariance / np.outer(deviations, deviations), deviations


class GaussianLaw:
    """N(centre, covariance). If the covariance is singular, the density is that within its range."""

    gaussian, varies = True, False

    def __init__(self, covariance: Floats) -> None:
        correlation, deviations = _correlation_of(covariance)
        variances, axes = np.linalg.eigh(correlation)
        kept = variances > _RANK_TOLERANCE
        self.covariance, self.singular = covariance, not kept.all()
        self.offset = np.zeros(len(covariance))  # of the noise's mean from the model's function
        self._root = deviations[:, None] * axes[:, kept] * np.sqrt(variances[kept])
        self._whitener = axes[:, kept] / np.sqrt(variances[kept]) / deviations[:, None]
        self._log_scale = np.linalg.slogdet(2 * np.pi * self._root.T @ self._root)[1] / 2
        if not self.singular:
            self._log_scale = np.log(np.sqrt(2 * np.pi * variances) * deviations).sum()
        precision = (self._whitener @ self._whitener.T)[None]
        self._precision = Independent(diagonals(precision)) if is_diagonal(covariance) else Correlated(precision)

    def covariances(self, centres: Floats) -> Floats:
        """R at each centre, or once for all, as (1, m, m)."""
        return self.precision(centres).covariances if self.varies else self.covariance[None]

    def precision(self, centres: Floats) -> Precision:
        """R⁻¹ at each centre, or once for all."""
        return self._precision

    def sample(self, rng: np.random.Generator, centres: Floats) -> Floats:
        values = rng.standard_normal((len(centres), self._root.shape[1])) @ self._root.T
        values += centres
        return values

    def log_density(self, values: Floats, centres: Floats) -> Floats:
        return self.gaussian_log_density(values - centres)

    def gaussian_log_density(self, offsets: Floats) -> Floats:
        if isinstance(self._precision, Independent):
            return -0.5 * (np.square(offsets) @ self._precision.diagonal[0]) - self._log_scale
        whitened = offsets @ self._whitener
        return -0.5 * np.einsum("...i,...i->...", whitened, whitened) - self._log_scale


class GivenLaw(GaussianLaw):
    """A user's `Noise`, with the shapes of its answers checked."""

    gaussian = False

    def __init__(self, noise: Noise, size: int, name: str) -> None:
        self._noise, self._name, self.varies = noise, name, callable(noise.covariance)
        for part in ("sample", "log_density"):
            if not callable(getattr(noise, part)):
                raise InputError(f"{name}.{part} should be a function, got {quoted(getattr(noise, part))}")
        super().__init__(as_covariance(1.0 if self.varies else noise.covariance, size, f"{name}.covariance"))
        if self.singular:
            raise InputError(f"{name}.covariance should be positive definite, since the noise has a density")

    def _shaped(self, part: str, answer: ArrayLike, *shapes: tuple[int, ...]) -> Floats:
        array = np.asarray(answer, float)
        if array.shape not in shapes:
            wanted = " or ".join(map(str, shapes))
            raise InputError(f"{self._name}.{part} should return the shape {wanted}, got {array.shape}")
        return array

    def precision(self, centres: Floats) -> Precision:
        if not callable(self._noise.covariance):
            return super().precision(centres)
        answer = self._noise.covariance(centres.copy())
        covariances = self._shaped("covariance", answer, centres.shape, (*centres.shape, centres.shape[1]))
        if covariances.shape == centres.shape:
            return Independent(np.where(covariances > 0, 1 / covariances, np.nan))
        return Correlated(inverse(covariances))

    def sample(self, rng: np.random.Generator, centres: Floats) -> Floats:
        return self._shaped("sample", self._noise.sample(rng, centres.copy()), centres.shape)

    def log_density(self, values: Floats, centres: Floats) -> Floats:
        answer = self._noise.log_density(np.array(values, ndmin=2), centres.copy())
        logs = self._shaped("log_density", answer, centres.shape[:1], centres.shape)
        return logs if logs.ndim == 1 else logs.sum(axis=1)


def _from_scipy(distribution: Any, size: int, name: str) -> GivenLaw:
    """Independent draws of a frozen one-dimensional distribution, added to each entry."""
    mean, variance = distribution.mean(), distribution.var()
    if np.shape(mean) not in ((), (size,)):
        raise InputError(f"{name} should have one set of parameters or {size}, got the shape {np.shape(mean)}")
    # Tails too heavy for a variance: match the quartiles instead.
    spread = (distribution.ppf(0.75) - distribution.ppf(0.25)) / _GAUSSIAN_QUARTILE_RANGE
    offset = np.where(np.isfinite(variance), mean, distribution.median())
    noise = Noise(
        np.where(np.isfinite(variance), variance, spread**2),
        lambda rng, centres: centres - offset + distribution.rvs(size=centres.shape, random_state=rng),
        lambda values, centres: distribution.logpdf(values - centres + offset),
    )
    law = GivenLaw(noise, size, name)
    law.offset = law.offset + offset
    return law


def as_law(given: Any, size: int, name: str) -> GaussianLaw:
    if isinstance(given, Noise):
        return GivenLaw(given, size, name)
    if hasattr(given, "dist") and hasattr(given.dist, "logpdf"):
        return _from_scipy(given, size, name)
    if callable(given) or hasattr(given, "rvs"):
        raise InputError(
            f"{name} should be a covariance, a continuous one-dimensional SciPy distribution with its parameters, "
            f"such as scipy.stats.t(3), or a pfl_sim.Noise, got {quoted(given)}"
        )
    return GaussianLaw(as_covariance(given, size, name))

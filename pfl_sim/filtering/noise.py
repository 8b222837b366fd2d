"""The noise of a transition or a measurement: a Gaussian for the flows, and the exact law for the weights.

A law's methods take the centres, which are what the model's function gave, and the states that it was given.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pfl_sim.errors import InputError, quoted
from pfl_sim.filtering.precision import Correlated, Independent, Precision
from pfl_sim.flow.stacks import diagonal_matrices, diagonals, finite, inverse, is_diagonal, times
from pfl_sim.model.geometry import Floats, Indices

JITTER = 1e-10  # the share of a variance that counts as rounding


@dataclass(frozen=True)
class Noise:
    """Noise that is not Gaussian, or that depends on the signal.

    A centre is what the model's function gives: the mean of the noisy value. Centres and values have the shape
    (points, m), but a value that all centres share comes once, as (1, m).

    Args:
        covariance: that of the Gaussian which flows and Kalman filters use instead: a variance, m variances or a
            matrix; or a function from centres to variances (points, m) or matrices (points, m, m).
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
    asymmetry, least = np.abs(correlation - correlation.T).max(), np.linalg.eigvalsh(correlation).min()
    # Half of float64's digits may be lost in working a covariance out.
    if max(asymmetry, -least) > np.sqrt(np.finfo(float).eps):
        raise InputError(f"{name} should be symmetric, with no negative variance in any direction")
    return (matrix + matrix.T) / 2


def _correlation_of(covariances: Floats) -> tuple[Floats, Floats]:
    """The correlations and the standard deviations, with 1 for a zero one. Units then play no part in a rank."""
    deviations = np.sqrt(np.abs(diagonals(covariances)))
    deviations[deviations == 0] = 1.0
    return covariances / (deviations[..., None] * deviations[..., None, :]), deviations


class Law:
    """Gaussian with the covariances that a subclass gives, unless it says otherwise."""

    gaussian = False  # with one covariance everywhere, so that the flows' stand-in is exact
    varies = True  # whether the covariance differs from point to point
    singular = False
    offset: Floats | float = 0.0  # of the noise's mean from the model's function

    def spreads(self, centres: Floats, states: Floats) -> Floats:
        """Variances (points, m) or matrices (points, m, m), with one row if all the points share it."""
        raise NotImplementedError

    def covariances(self, centres: Floats, states: Floats) -> Floats:
        spreads = self.spreads(centres, states)
        return diagonal_matrices(spreads) if spreads.ndim == 2 else spreads

    def mean_covariance(self, centres: Floats, states: Floats) -> Floats:
        mean = self.spreads(centres, states).mean(axis=0)
        return np.diag(mean) if mean.ndim == 1 else mean

    def precision(self, centres: Floats, states: Floats) -> Precision:
        spreads = self.spreads(centres, states)
        if spreads.ndim == 2:
            return Independent(np.where(spreads > 0, 1 / spreads, np.nan))
        return Correlated(inverse(spreads))

    def sample(self, rng: np.random.Generator, centres: Floats, states: Floats) -> Floats:
        spreads, normals = self.spreads(centres, states), rng.standard_normal(centres.shape)
        if spreads.ndim == 2:
            return centres + np.sqrt(spreads) * normals
        correlations, deviations = _correlation_of(spreads)
        variances, axes = np.linalg.eigh(finite(correlations))
        return centres + deviations * times(axes, np.sqrt(np.maximum(variances, 0)) * normals)

    def log_densities(self, values: Floats, centres: Floats, states: Floats) -> Floats:
        """(points, m) if the entries are independent, or else (points,)."""
        if not self.singular:
            return self.precision(centres, states).log_densities(values - centres)
        # Within the range, which is where all values lie, a trace of variance across it changes no ratio.
        covariances = self.covariances(centres, states)
        extra = diagonal_matrices(np.where(diagonals(covariances) > 0, JITTER * diagonals(covariances), 1.0))
        return Correlated(inverse(covariances + extra)).log_densities(values - centres)

    def log_density(self, values: Floats, centres: Floats, states: Floats) -> Floats:
        logs = self.log_densities(values, centres, states)
        return logs if logs.ndim == 1 else logs.sum(axis=1)


class GaussianLaw(Law):
    """N(centre, covariance). If the covariance is singular, the density is that within its range."""

    gaussian, varies = True, False

    def __init__(self, covariance: Floats) -> None:
        correlation, deviations = _correlation_of(covariance)
        variances, axes = np.linalg.eigh(correlation)
        kept = variances > JITTER
        self.covariance, self.singular = covariance, not kept.all()
        self._root = deviations[:, None] * axes[:, kept] * np.sqrt(variances[kept])
        self._whitener = axes[:, kept] / np.sqrt(variances[kept]) / deviations[:, None]
        self._log_scale = np.linalg.slogdet(2 * np.pi * self._root.T @ self._root)[1] / 2
        if not self.singular:
            self._log_scale = np.log(np.sqrt(2 * np.pi * variances) * deviations).sum()
        precision = (self._whitener @ self._whitener.T)[None]
        self._precision = Independent(diagonals(precision)) if is_diagonal(covariance) else Correlated(precision)

    def spreads(self, centres: Floats, states: Floats) -> Floats:
        return self.covariance[None]

    def mean_covariance(self, centres: Floats, states: Floats) -> Floats:
        return self.covariance

    def precision(self, centres: Floats, states: Floats) -> Precision:
        return self._precision

    def sample(self, rng: np.random.Generator, centres: Floats, states: Floats) -> Floats:
        values = rng.standard_normal((len(centres), self._root.shape[1])) @ self._root.T
        values += centres
        return values

    def log_densities(self, values: Floats, centres: Floats, states: Floats) -> Floats:
        return self.log_density_of(values - centres)

    def log_density_of(self, offsets: Floats) -> Floats:
        if isinstance(self._precision, Independent):
            return -0.5 * (np.square(offsets) @ self._precision.diagonal[0]) - self._log_scale
        whitened = offsets @ self._whitener
        return -0.5 * np.einsum("...i,...i->...", whitened, whitened) - self._log_scale


def _shaped(name: str, answer: ArrayLike, *shapes: tuple[int, ...]) -> Floats:
    array = np.asarray(answer, float)
    if array.shape not in shapes:
        raise InputError(f"{name} should return the shape {' or '.join(map(str, shapes))}, got {array.shape}")
    return array


class StateLaw(Law):
    """Gaussian, with a covariance that is a user's function of the states."""

    def __init__(self, function: Callable[[Floats], Floats], name: str, singular: bool) -> None:
        self._function, self._name, self.singular = function, name, singular

    def spreads(self, centres: Floats, states: Floats) -> Floats:
        (count, size), answer = centres.shape, self._function(states)
        if answer.shape in ((count,), (count, 1)):
            return np.broadcast_to(answer.reshape(count, 1), centres.shape)
        return _shaped(self._name, answer, (count, size), (count, size, size))


class GivenLaw(Law):
    """A user's `Noise`, with the shapes of its answers checked."""

    def __init__(self, noise: Noise, size: int, name: str) -> None:
        self._noise, self._name, self.varies = noise, name, callable(noise.covariance)
        for part in ("sample", "log_density"):
            if not callable(getattr(noise, part)):
                raise InputError(f"{name}.{part} should be a function, got {quoted(getattr(noise, part))}")
        self._fixed = GaussianLaw(as_covariance(1.0 if self.varies else noise.covariance, size, f"{name}.covariance"))
        if self._fixed.singular:
            raise InputError(f"{name}.covariance should be positive definite, since the noise has a density")

    def spreads(self, centres: Floats, states: Floats) -> Floats:
        if not callable(self._noise.covariance):
            return self._fixed.spreads(centres, states)
        answer = self._noise.covariance(centres.copy())
        return _shaped(f"{self._name}.covariance", answer, centres.shape, (*centres.shape, centres.shape[1]))

    def precision(self, centres: Floats, states: Floats) -> Precision:
        return super().precision(centres, states) if self.varies else self._fixed.precision(centres, states)

    def sample(self, rng: np.random.Generator, centres: Floats, states: Floats) -> Floats:
        return _shaped(f"{self._name}.sample", self._noise.sample(rng, centres.copy()), centres.shape)

    def log_densities(self, values: Floats, centres: Floats, states: Floats) -> Floats:
        answer = self._noise.log_density(np.array(values, ndmin=2), centres.copy())
        return _shaped(f"{self._name}.log_density", answer, centres.shape[:1], centres.shape)


class MarginalLaw(Law):
    """That of the entries which were seen. A joint density cannot be cut, so its Gaussian stands in for it."""

    def __init__(self, law: Law, whole: Callable[[Floats], Floats], seen: Indices) -> None:
        self._law, self._whole, self._seen, self.varies = law, whole, seen, law.varies

    def _filled(self, centres: Floats, states: Floats) -> Floats:
        whole = self._whole(states)
        whole[:, self._seen] = centres
        return whole

    def spreads(self, centres: Floats, states: Floats) -> Floats:
        spreads = self._law.spreads(self._filled(centres, states), states)[..., self._seen]
        return spreads if spreads.ndim == 2 else spreads[:, self._seen]

    def sample(self, rng: np.random.Generator, centres: Floats, states: Floats) -> Floats:
        return self._law.sample(rng, self._filled(centres, states), states)[:, self._seen]

    def log_densities(self, values: Floats, centres: Floats, states: Floats) -> Floats:
        whole = self._filled(centres, states)
        filled = whole[: len(np.atleast_2d(values))].copy()
        filled[:, self._seen] = values
        logs = self._law.log_densities(filled, whole, states)
        return logs[:, self._seen] if logs.ndim == 2 else super().log_densities(values, centres, states)


def _from_scipy(distribution: Any, size: int, name: str) -> GivenLaw:
    """Independent draws of a one-dimensional distribution, frozen or of the newer kind, added to each entry."""
    from scipy.special import ndtri

    frozen = hasattr(distribution, "rvs")
    mean, variance = distribution.mean(), distribution.var() if frozen else distribution.variance()
    if np.shape(mean) not in ((), (size,)):
        raise InputError(f"{name} should have one set of parameters or {size}, got the shape {np.shape(mean)}")
    low, median, high = map(distribution.ppf if frozen else distribution.icdf, (1 / 4, 1 / 2, 3 / 4))
    if not np.all(high > low):
        raise InputError(f"{name} has parameters that its distribution does not allow")
    # Where there is no variance, SciPy may give its formula's value all the same. A true one obeys Cantelli's bound.
    proper = np.isfinite(variance) & (np.maximum(high - mean, mean - low) ** 2 <= 3 * variance)
    offset = np.where(proper, mean, median)

    def sample(rng: np.random.Generator, centres: Floats) -> Floats:
        if frozen:
            return centres - offset + distribution.rvs(size=centres.shape, random_state=rng)
        return centres - offset + distribution.sample(centres.shape[: 2 - np.ndim(mean)], rng=rng)

    # With no variance, the Gaussian that stands in has the same quartiles.
    variance = np.where(proper, variance, ((high - low) / (2 * ndtri(3 / 4))) ** 2)
    law = GivenLaw(
        Noise(variance, sample, lambda values, centres: distribution.logpdf(values - centres + offset)), size, name
    )
    law.offset = offset
    return law


def as_law(given: Any, size: int, name: str) -> Law:
    """Of anything but a function."""
    if isinstance(given, Noise):
        return GivenLaw(given, size, name)
    newer = hasattr(given, "icdf") and not isinstance(given, type) and "Discrete" not in str(type(given).__mro__)
    if newer or hasattr(getattr(given, "dist", None), "logpdf"):
        return _from_scipy(given, size, name)
    if is_distribution(given):
        raise InputError(
            f"{name} should be a covariance, a continuous one-dimensional SciPy distribution with its parameters, "
            f"such as scipy.stats.t(3), or a pfl_sim.Noise, got {quoted(given)}"
        )
    return GaussianLaw(as_covariance(given, size, name))


def is_distribution(given: Any) -> bool:
    return hasattr(given, "rvs") or hasattr(given, "icdf")

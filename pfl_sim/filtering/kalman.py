"""Gaussian beliefs: through a function by its tangent or by sigma points, and Kalman's update."""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from pfl_sim.filtering.base import Lost
from pfl_sim.filtering.functions import ModelFunction, wrapped
from pfl_sim.filtering.model import Parts
from pfl_sim.filtering.noise import JITTER
from pfl_sim.filtering.observation import Observation
from pfl_sim.flow.kernels import Kernels, Linearization
from pfl_sim.flow.moments import Moments
from pfl_sim.flow.stacks import (
    cholesky,
    diagonal_matrices,
    diagonals,
    log_determinants,
    symmetric,
    symmetric_inverse,
    times,
)
from pfl_sim.model.geometry import Floats


def invertible(covariances: Floats, model: Parts) -> Floats:
    """Flows need P⁻¹, which a known start or singular noise denies them. This adds a trace of variance."""
    return covariances + diagonal_matrices(JITTER * (diagonals(covariances) + JITTER * model.scales**2))


def roots_of(covariances: Floats, model: Parts) -> Floats:
    """Lower factors, even of singular ones."""
    return cholesky(invertible(covariances, model))


def predict(kernels: Kernels, model: Parts) -> Kernels:
    """As the EKF does. A covariance that all kernels share may come, and stay, as (1, n, n)."""
    F, means = model.f.jacobian(kernels.means, model.step), model.f(kernels.means, model.step)
    return Kernels(means, symmetric(F @ kernels.covariances @ F.mT) + model.process.covariances(means, kernels.means))


def updated_covariances(covariances: Floats, points: Floats, observation: Observation) -> Floats:
    """(P⁻¹ + HᵀR⁻¹H)⁻¹, for an invertible P, with H and R taken at the points."""
    return symmetric_inverse(symmetric_inverse(covariances) + observation.linearize(points).information)


def kalman_update(priors: Kernels, at: Floats, linearization: Linearization) -> tuple[Kernels, Floats]:
    """The posteriors under a likelihood linearized `at` one point, and their log-evidence less its value there."""
    M, score = linearization
    P_inv = symmetric_inverse(priors.covariances)
    covariances = symmetric_inverse(P_inv + M)
    shifts = times(covariances, score + times(P_inv, priors.means - at))
    moves = at + shifts - priors.means
    # Laplace's formula, which is exact here: the log-likelihood and the log-prior at the peak, and the peak's width.
    heights = np.sum(shifts * (score - 0.5 * times(M, shifts)) - 0.5 * moves * times(P_inv, moves), axis=1)
    widths = (log_determinants(covariances) - log_determinants(priors.covariances)) / 2
    return Kernels(at + shifts, covariances), heights + widths


class Transformed(NamedTuple):
    """A belief through a function. XᵀX is its covariance before, YᵀY that after, and XᵀY the one between."""

    mean: Floats
    X: Floats
    Y: Floats
    noise: Floats  # the covariance that the model adds

    @property
    def moments(self) -> Moments:
        return Moments(self.mean, self.Y.T @ self.Y + self.noise)


def by_tangent(belief: Moments, model: Parts) -> Transformed:
    """Through f, as the EKF takes it."""
    point, X = belief.mean[None], roots_of(belief.covariance, model).T
    image = model.f(point, model.step)
    return Transformed(image[0], X, model.f.slope(point, model.step)(X), model.process.mean_covariance(image, point))


def by_sigma_points(belief: Moments, model: Parts) -> Transformed:
    """Through f, as the UKF takes it."""
    return unscented(belief, model.f, model)


def unscented(belief: Moments, function: ModelFunction, model: Parts) -> Transformed:
    """Through f or h, by the scaled unscented transform with β = 2 and κ = 0.

    α² is 3/n, which gives each axis a Gaussian's fourth moment, or 1 if that is less.
    """
    n = len(belief.mean)
    reach = min(n, 3)  # α²n
    arms = math.sqrt(reach) * roots_of(belief.covariance, model).T
    arms = np.concatenate([np.zeros((1, n)), arms, -arms])
    points = belief.mean + arms
    images = function(points, model.step)
    offsets = wrapped(images - images[0], function.angles)
    shift = offsets.sum(axis=0) / (2 * reach)
    # Taken about the centre's image, the covariance has no negative weight.
    offsets /= math.sqrt(2 * reach)
    offsets[0] = math.sqrt(2 - reach / n) * shift
    noise = (model.process if function is model.f else model.sensor).mean_covariance(images, points)
    return Transformed(images[0] + shift, arms / math.sqrt(2 * reach), offsets, noise)


@cache
def _lapack() -> Any:
    """Imported late, so that a config is read without SciPy."""
    from scipy.linalg import lapack

    return lapack


def gain(cross: Floats, innovation: Floats, residual: Floats) -> tuple[Floats, float, float]:
    """Kᵀ = S⁻¹ Cov(z, x), the normalized innovation squared and the log-evidence.

    S is overwritten. For one small matrix, NumPy's wrappers would be half the cost.
    """
    if not len(residual):
        return cross, 0.0, 0.0
    lapack = _lapack()
    root, failed = lapack.dpotrf(innovation.T, 1, 1, 1)  # lower, clean, in place
    if failed:
        raise Lost("the measurement's predicted covariance is not positive")
    log_scale = sum(map(math.log, root.diagonal().tolist())) + len(residual) * math.log(2 * math.pi) / 2
    whiten = lapack.dtrtri(root, 1, 0, 1)[0]
    white = whiten.dot(residual)
    misfit = float(white.dot(white))
    return whiten.T.dot(whiten).dot(cross), misfit, -misfit / 2 - log_scale

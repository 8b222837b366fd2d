"""The extended Kalman filter's covariances, for many kernels at once. They steer the flows."""

import numpy as np

from pfl_sim.filtering.model import Parts
from pfl_sim.filtering.observation import Observation
from pfl_sim.flow.kernels import Kernels
from pfl_sim.flow.stacks import diagonal_matrices, diagonals, symmetric, symmetric_inverse
from pfl_sim.model.geometry import Floats

_JITTER = 1e-10  # of a variance


def invertible(covariances: Floats, model: Parts) -> Floats:
    """Flows need P⁻¹, which a known start or singular noise denies them. This adds a trace of variance."""
    variances = diagonals(covariances)
    extra = _JITTER * np.where(variances > 0, variances, _JITTER * model.scales**2)
    return covariances + diagonal_matrices(extra)


def predict(kernels: Kernels, model: Parts, step: int) -> Kernels:
    """A covariance that all kernels share may come, and stay, as (1, n, n)."""
    F = model.f.jacobian(kernels.means, step)
    return Kernels(model.f(kernels.means, step), symmetric(F @ kernels.covariances @ F.mT) + model.process.covariance)


def updated_covariances(covariances: Floats, points: Floats, observation: Observation) -> Floats:
    """(P⁻¹ + HᵀR⁻¹H)⁻¹, for an invertible P, with H and R taken at the points."""
    return symmetric_inverse(symmetric_inverse(covariances) + observation.linearize(points).information)

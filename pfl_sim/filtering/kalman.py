"""The extended Kalman filter, whose covariances also steer the Daum-Huang flows."""

from dataclasses import dataclass

import numpy as np

from pfl_sim.filtering.base import Estimate
from pfl_sim.filtering.model import Parts
from pfl_sim.filtering.observation import Observation
from pfl_sim.flow.kernels import Kernels
from pfl_sim.flow.migration import as_kernels
from pfl_sim.flow.stacks import diagonal_matrices, diagonals, symmetric, symmetric_inverse, times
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


@dataclass(frozen=True)
class ExtendedKalman:
    """EKF. On a linear model with Gaussian noise it is the Kalman filter, and exact."""

    def start(self, model: Parts, rng: np.random.Generator) -> Kernels:
        return as_kernels(model.prior)

    def step(self, state: Kernels, observation: Observation, rng: np.random.Generator) -> tuple[Kernels, Estimate]:
        model, step = observation.model, observation.step
        means, P = predict(state, model, step)
        centres, H = model.h(means, step), model.h.jacobian(means, step)
        R, residuals = model.sensor.precision(centres).covariances, observation.residuals(centres)

        cross = P @ H.mT
        innovation = H @ cross + R
        innovation_inv = symmetric_inverse(innovation)
        gain = cross @ innovation_inv
        # Joseph's form, which rounding cannot make indefinite.
        kept = np.eye(means.shape[1]) - gain @ H
        state = Kernels(means + times(gain, residuals), symmetric(kept @ P @ kept.mT + gain @ R @ gain.mT))

        misfit = np.vdot(residuals, times(innovation_inv, residuals))
        log_evidence = -0.5 * (misfit + np.linalg.slogdet(2 * np.pi * innovation[0]).logabsdet)
        return state, Estimate(state.means[0], state.covariances[0], float(log_evidence))

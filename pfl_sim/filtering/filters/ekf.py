"""The extended Kalman filter."""

from dataclasses import dataclass

import numpy as np

from pfl_sim.filtering.base import Estimate, Lost
from pfl_sim.filtering.model import Parts
from pfl_sim.filtering.observation import Observation
from pfl_sim.flow.moments import Moments
from pfl_sim.flow.stacks import symmetric
from pfl_sim.model.geometry import Floats

_LOG_TWO_PI = np.log(2 * np.pi)


@dataclass(frozen=True)
class ExtendedKalman:
    """EKF. On a linear model with Gaussian noise it is the Kalman filter, and exact."""

    def largest_array(self, model: Parts) -> int:
        return model.matrix_size

    def start(self, model: Parts, rng: np.random.Generator) -> Moments:
        return Moments(model.prior.mean, model.prior.covariance)

    def step(self, state: Moments, observation: Observation, rng: np.random.Generator) -> tuple[Moments, Estimate]:
        model, step = observation.model, observation.step
        (F,), means = model.f.jacobian(state.mean[None], step), model.f(state.mean[None], step)
        P = F.dot(state.covariance).dot(F.T) + model.process.covariance
        (H,), centres = model.h.jacobian(means, step), model.h(means, step)
        (R,), (residual,) = model.sensor.covariances(centres), observation.residuals(centres)

        cross = H.dot(P)
        innovation_inv, log_determinant = _inverted(cross.dot(H.T) + R)
        gain = cross.T.dot(innovation_inv)
        # Joseph's form, which rounding cannot make indefinite.
        kept = np.eye(len(P)) - gain.dot(H)
        covariance = symmetric(kept.dot(P).dot(kept.T) + gain.dot(R).dot(gain.T))
        state = Moments(means[0] + gain.dot(residual), covariance)

        misfit = residual.dot(innovation_inv).dot(residual)
        return state, Estimate(*state, -0.5 * float(misfit + log_determinant + len(R) * _LOG_TWO_PI))


def _inverted(matrix: Floats) -> tuple[Floats, float]:
    """The inverse and log |det|, from one factoring. For one small matrix, NumPy's wrappers would be half the cost."""
    from scipy.linalg.lapack import dgetrf, dgetri

    factors, pivots, singular = dgetrf(matrix)
    if singular:
        raise Lost("the measurement's predicted covariance is singular")
    return dgetri(factors, pivots)[0], np.log(np.abs(factors.diagonal())).sum()

"""The unscented Kalman filter."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pfl_sim.filtering.base import Estimate, Filter
from pfl_sim.filtering.kalman import by_sigma_points, gain, unscented
from pfl_sim.filtering.model import Parts
from pfl_sim.filtering.observation import Observation
from pfl_sim.flow.moments import Moments


@dataclass(frozen=True)
class UnscentedKalman(Filter):
    """UKF. The sigma points are drawn again after the prediction, so that they carry the process noise."""

    sigma_points: ClassVar[bool] = True

    def largest_array(self, model: Parts) -> int:
        return 2 * model.width**2

    def start(self, model: Parts, rng: np.random.Generator) -> Moments:
        return Moments(model.prior.mean, model.prior.covariance)

    def step(self, state: Moments, observation: Observation, rng: np.random.Generator) -> tuple[Moments, Estimate]:
        model = observation.model
        predicted = by_sigma_points(state, model).moments
        expected, X, Y, R = unscented(predicted, model.h, model)
        residual = observation.residuals(expected)
        K_T, misfit, log_evidence = gain(Y.T @ X, Y.T @ Y + R, residual)
        # Joseph's form, which rounding cannot make indefinite.
        left = X - Y @ K_T
        state = Moments(predicted.mean + residual @ K_T, left.T @ left + K_T.T @ R @ K_T)
        return state, Estimate(*state, log_evidence, predicted=predicted, misfit=misfit)

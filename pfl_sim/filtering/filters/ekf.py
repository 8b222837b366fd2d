"""The extended Kalman filter."""

from dataclasses import dataclass

import numpy as np

from pfl_sim.filtering.base import Estimate, Filter
from pfl_sim.filtering.kalman import gain
from pfl_sim.filtering.model import Parts
from pfl_sim.filtering.observation import Observation


@dataclass(frozen=True)
class ExtendedKalman(Filter):
    """EKF. On a linear model with Gaussian noise it is the Kalman filter, and exact."""

    def largest_array(self, model: Parts) -> int:
        return model.width**2

    def start(self, model: Parts, rng: np.random.Generator) -> Estimate:
        return Estimate(model.prior.mean, model.prior.covariance)

    def step(self, state: Estimate, observation: Observation, rng: np.random.Generator) -> tuple[Estimate, Estimate]:
        model, before = observation.model, state.mean[None]
        by_F, means = model.f.slope(before, model.step), model.f(before, model.step)
        P = by_F(by_F(state.covariance).T) + model.process.mean_covariance(means, before)
        by_H, centres = model.h.slope(means, model.step), model.h(means, model.step)
        R, residual = model.sensor.mean_covariance(centres, means), observation.residuals(centres[0])

        cross = by_H(P).T
        K_T, misfit, log_evidence = gain(cross, by_H(cross) + R, residual)
        # Joseph's form, (I - KH) P (I - KH)ᵀ + KRKᵀ, in which an error of the gain counts only squared.
        P -= K_T.T.dot(cross)
        P -= (by_H(P) - K_T.T.dot(R)).dot(K_T)
        P = P + P.T
        P *= 0.5
        mean = means[0] + residual.dot(K_T)
        state = Estimate(mean, P, log_evidence, plausible=mean, misfit=misfit)
        return state, state

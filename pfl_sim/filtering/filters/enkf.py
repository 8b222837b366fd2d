"""The ensemble Kalman filter."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from pfl_sim.errors import InputError
from pfl_sim.filtering.base import Estimate, Filter
from pfl_sim.filtering.clouds import centred
from pfl_sim.filtering.kalman import gain
from pfl_sim.filtering.model import Parts, draws_from
from pfl_sim.filtering.noise import GaussianLaw
from pfl_sim.filtering.observation import Observation
from pfl_sim.filtering.weights import drawn_from
from pfl_sim.model.geometry import Floats


@dataclass(frozen=True)
class EnsembleKalman(Filter):
    """EnKF, with perturbed measurements and no localization."""

    samples: int = 1000  # members
    inflate: float = 1.0  # the factor on their offsets from the mean, after each update

    def __post_init__(self) -> None:
        if self.samples < 2:
            raise InputError("samples: should be at least 2 for the EnKF")

    def largest_array(self, model: Parts) -> int:
        return max(self.samples, model.width) * model.width

    def start(self, model: Parts, rng: np.random.Generator) -> Floats:
        return draws_from(model.prior, self.samples, rng)

    def step(self, state: Floats, observation: Observation, rng: np.random.Generator) -> tuple[Floats, Estimate]:
        model, freedom = observation.model, self.samples - 1
        members = model.moved(state, rng)
        centres = observation.centres(members)
        (mean, X), (expected, Y) = centred(members, model.f.angles), centred(centres, model.h.angles)
        R, residual = model.sensor.mean_covariance(centres, members), observation.residuals(expected)
        K_T, misfit, log_evidence = gain(Y.T @ X / freedom, Y.T @ Y / freedom + R, residual)

        # The gain is that of a Gaussian noise, and so are the perturbations. Centred, they leave the mean alone.
        noise = model.sensor if model.sensor.gaussian else GaussianLaw(R)
        X -= centred(noise.sample(rng, Y, members))[1] @ K_T
        X *= self.inflate if len(residual) else 1.0
        mean = mean + residual @ K_T
        members = mean + X
        draws = partial(drawn_from, members, np.ones(self.samples))
        return members, Estimate(mean, X.T @ X / freedom, log_evidence, misfit=misfit, draws=draws)

"""The exact Daum-Huang filter."""

from dataclasses import dataclass

import numpy as np

from pfl_sim.filtering.base import AUTO_SCHEDULE, Estimate, Filter
from pfl_sim.filtering.daum_huang import EkfAt, daum_huang_flow, flow_prior
from pfl_sim.filtering.functions import wrapped
from pfl_sim.filtering.kalman import invertible, updated_covariances
from pfl_sim.filtering.model import Parts
from pfl_sim.filtering.observation import Observation
from pfl_sim.filtering.weights import moments
from pfl_sim.flow.kernels import Kernels
from pfl_sim.flow.migration import as_kernels
from pfl_sim.flow.stacks import cholesky
from pfl_sim.inference.methods import ScheduleSettings


@dataclass(frozen=True)
class ExactDaumHuang(Filter):
    """EDH: one flow moves all the particles, which have no weights and are drawn afresh at each step."""

    samples: int = 500
    schedule: ScheduleSettings = AUTO_SCHEDULE
    ekf_at: EkfAt = "estimate"

    def largest_array(self, model: Parts) -> int:
        return max(self.samples * model.width, model.matrix_size)

    def start(self, model: Parts, rng: np.random.Generator) -> Kernels:
        return as_kernels(model.prior)

    def step(self, state: Kernels, observation: Observation, rng: np.random.Generator) -> tuple[Kernels, Estimate]:
        model, equal = observation.model, np.full(self.samples, 1 / self.samples)
        root = cholesky(invertible(state.covariances, model))[0]
        points = state.means + rng.standard_normal((self.samples, len(root))) @ root.T
        points = model.moved(points, rng)
        centre = moments(points, equal, model.f.angles).mean[None]
        points = centre + wrapped(points - centre, model.f.angles)

        predicted = flow_prior(state, observation)
        flowed = daum_huang_flow(
            Kernels(centre, predicted.covariances), points[None], observation, self.schedule.build()
        )
        mean = flowed.points.mean(axis=1)
        at = mean if self.ekf_at == "estimate" else predicted.means
        state = Kernels(mean, updated_covariances(predicted.covariances, at, observation))
        return state, Estimate(state.means[0], state.covariances[0])

"""The paper's method as a filter: a Gaussian mixture whose kernels are migrated into proposals, all at once."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from pfl_sim.filtering.base import AUTO_SCHEDULE, Estimate
from pfl_sim.filtering.kernels import Mixture, predict_kernels, process_correction, reweighted, scattered, split
from pfl_sim.filtering.model import Parts
from pfl_sim.filtering.observation import Observation
from pfl_sim.filtering.weights import Weights
from pfl_sim.flow.diffusion import Diffusion, OptimizedDiffusion, gromov_diffusion, no_diffusion
from pfl_sim.flow.kernels import Kernels, migrate_kernels
from pfl_sim.flow.stacks import blocks
from pfl_sim.inference.methods import ScheduleSettings


@dataclass(frozen=True)
class MixtureFlow(ABC):
    """The flows differ in their diffusion alone."""

    kernels: int = 32  # N_g
    samples: int = 64  # N_p, for each kernel
    spread: float = 0.5
    schedule: ScheduleSettings = AUTO_SCHEDULE

    @property
    @abstractmethod
    def diffusion(self) -> Diffusion: ...

    def largest_array(self, model: Parts) -> int:
        return self.kernels * max(self.samples * model.width, model.matrix_size)

    def start(self, model: Parts, rng: np.random.Generator) -> Mixture:
        return Mixture.from_prior(model)

    def step(self, state: Mixture, observation: Observation, rng: np.random.Generator) -> tuple[Mixture, Estimate]:
        from pfl_sim.flow.importance import sample_kernels

        model = observation.model
        # Kernels are split before the transition, so that they follow its bends, and in two after it, so that flows
        # can part toward modes within the process noise. The second split shrinks as the dimension grows, where
        # the measurement would leave all the weight on one kernel.
        halves = min(self.kernels, 2)
        before = split(state, self.kernels // halves, self.spread, model, rng)
        predicted = predict_kernels(before.kernels, model, observation.step)
        parents = np.repeat(np.arange(len(before.shares)), halves)
        priors = scattered(predicted, parents, 2 * self.spread / model.f.size, model, rng)
        proposals = self._migrated(priors, observation)

        drawn = sample_kernels(priors, proposals, observation.log_likelihood, self.samples, rng)
        logs = drawn.log_weights + process_correction(predicted.only(parents), drawn.points, model, rng)
        weights = Weights.from_logs(logs - np.log(logs.size))
        state = reweighted(proposals, drawn.points, weights)
        return state, Estimate(*state.moments(model), weights.log_total, weights.ess, int(drawn.diverged.sum()))

    def _migrated(self, priors: Kernels, observation: Observation) -> Kernels:
        schedule = self.schedule.build()
        parts = [
            migrate_kernels(priors.only(block), observation.linearize, schedule, self.diffusion, heed_pull=True)
            for block in blocks(len(priors.means), observation.model.matrix_size)
        ]
        return Kernels(*map(np.concatenate, zip(*parts, strict=True)))


class DeterministicFlow(MixtureFlow):
    """PFL-D."""

    diffusion = staticmethod(no_diffusion)


class StochasticFlow(MixtureFlow):
    """PFL-S."""

    diffusion = staticmethod(gromov_diffusion)


@dataclass(frozen=True)
class OptimizedFlow(MixtureFlow):
    """PFL-OS."""

    alpha: float = 0.1
    diffusion_scale: float = 2.0

    @property
    def diffusion(self) -> Diffusion:
        return OptimizedDiffusion(self.alpha, self.diffusion_scale)


@dataclass(frozen=True, kw_only=True)
class OwnFlow(MixtureFlow):
    """With a plugin's diffusion."""

    own: Diffusion

    @property
    def diffusion(self) -> Diffusion:
        return self.own

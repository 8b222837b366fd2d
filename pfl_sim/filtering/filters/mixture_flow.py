"""The paper's method as a filter: a Gaussian mixture whose kernels are migrated into proposals, all at once.

The paper gives the update. Around it, points carry the mixture through the transition and are cut into new kernels.
"""

from abc import abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from pfl_sim.filtering.base import AUTO_SCHEDULE, Estimate, Filter
from pfl_sim.filtering.cells import as_mixture, cell_means, cells_of
from pfl_sim.filtering.clouds import Forecast, centred, fewest_points, is_affine, matched, transition, usual_points
from pfl_sim.filtering.functions import wrapped
from pfl_sim.filtering.kalman import invertible, kalman_update, roots_of
from pfl_sim.filtering.kernels import Mixture, corrected
from pfl_sim.filtering.model import Parts
from pfl_sim.filtering.noise import JITTER
from pfl_sim.filtering.observation import Observation
from pfl_sim.filtering.symmetry import identical_targets, numbered_alike
from pfl_sim.filtering.tangents import widening
from pfl_sim.filtering.weights import Weights, by_rows, resample, typical
from pfl_sim.flow.diffusion import Diffusion, OptimizedDiffusion, gromov_diffusion, no_diffusion
from pfl_sim.flow.kernels import Kernels, Linearization, Linearize, migrate_kernels
from pfl_sim.flow.moments import Moments
from pfl_sim.flow.stacks import blocks, log_normal
from pfl_sim.inference.methods import ScheduleSettings
from pfl_sim.model.geometry import Floats, Indices

_KEPT = 0.15  # the share of the kernels that a measurement must leave; more blurs a ring, and less a constant


class MixtureState(NamedTuple):
    mixture: Mixture
    targets: Indices | None  # see `identical_targets`
    gaussian: bool  # so far the model has been linear, and any other shape is only the noise of the cells


@dataclass(frozen=True)
class MixtureFlow(Filter):
    """The flows differ in their diffusion alone."""

    kernels: int | None = None  # N_g; by default see `_count`
    samples: int = 64  # N_p, for each kernel
    spread: float = 1.0  # the most of the cells' scatter that stays between the kernels
    relabel: bool = False
    schedule: ScheduleSettings = AUTO_SCHEDULE

    @property
    @abstractmethod
    def diffusion(self) -> Diffusion: ...

    def _count(self, model: Parts) -> int:
        """More kernels follow a shape better in few dimensions, where they also cost least."""
        return self.kernels or (64 if model.width <= 8 else 32)

    def largest_array(self, model: Parts) -> int:
        return max(
            self._count(model) * max(self.samples * model.width, model.matrix_size), usual_points(model) * model.width
        )

    def start(self, model: Parts, rng: np.random.Generator) -> MixtureState:
        return MixtureState(Mixture.from_prior(model), identical_targets(model) if self.relabel else None, True)

    def step(
        self, state: MixtureState, observation: Observation, rng: np.random.Generator
    ) -> tuple[MixtureState, Estimate]:
        from pfl_sim.flow.importance import sample_kernels  # which loads SciPy, as reading a config must not

        model = observation.model
        prior, trust = self._prior(state.mixture, observation, rng)
        predicted = prior.moments(model)

        def linearize(points: Floats) -> Linearization:
            centres = observation.centres(points)
            precision = model.sensor.precision(centres, points)
            precision = precision if model.sensor.gaussian else precision.scaled(np.sqrt(trust))
            return precision.linearization(observation.residuals(centres), observation.jacobian(points))

        proposals = self._migrated(prior.kernels, linearize, model)
        drawn = sample_kernels(prior.kernels, proposals, observation.log_likelihood, self.samples, rng)
        logs = drawn.log_weights + np.log(prior.shares / self.samples)[:, None]
        weights = Weights.from_logs(logs)
        kept = np.flatnonzero(weights.shares.sum(axis=1) > JITTER)

        # Euler's steps leave a kernel a little too wide or narrow, which would add up. Its tangent's update does not.
        ends, points = proposals.only(kept), drawn.points[kept]
        straight, _ = kalman_update(prior.kernels.only(kept), ends.means, linearize(ends.means))
        controls = log_normal(points - straight.means[:, None], invertible(straight.covariances, model))
        controls -= log_normal(points - ends.means[:, None], ends.covariances)
        (exact, totals), (linear, control_totals) = by_rows(logs[kept]), by_rows(controls - np.log(self.samples))
        # The same goes for its evidence, but only a tangent that is exact can be believed where no point has tried it.
        is_linear = model.sensor.gaussian and is_affine(model.h, predicted, model, rng)
        masses = Weights.from_logs(totals - control_totals if is_linear else totals)
        mixture = Mixture(masses.shares, corrected(straight, points, exact, linear, model))
        if state.targets is not None:
            mixture, _ = numbered_alike(mixture, state.targets)
        estimate = Estimate(
            *mixture.moments(model), masses.log_total, weights.ess, int(drawn.diverged.sum()),
            plausible=drawn.points.reshape(-1, model.f.size)[typical(weights.shares)], predicted=predicted,
            draws=partial(_cloud, mixture, model),
        )  # fmt: skip
        gaussian = state.gaussian and is_linear and model.process.gaussian
        if gaussian := gaussian and is_affine(model.f, state.mixture.moments(model), model, rng):
            mixture = Mixture(np.ones(1), Kernels(estimate.mean[None], estimate.covariance[None]))
        return MixtureState(mixture, state.targets, gaussian), estimate

    def _prior(self, mixture: Mixture, observation: Observation, rng: np.random.Generator) -> tuple[Mixture, Floats]:
        """The kernels to migrate, and how far the flows are to believe each entry of the measurement."""
        model = observation.model
        points = _cloud(mixture, model, max(usual_points(model), 4 * self._count(model), 2 * fewest_points(model)), rng)
        images, allowed = transition(points, model)
        points, images = points[allowed], images[allowed]
        forecast = Forecast.of(points, images, model).with_noise_drawn(points, len(points), model, rng)
        offsets = forecast.offsets
        if model.process.gaussian:
            offsets = matched(offsets, Moments(0 * forecast.mean, forecast.scatter), model)
        cells = cells_of(offsets, forecast.scatter, self._count(model), model, rng)
        shares, (means, covariances) = as_mixture(offsets, cells)

        residual, seen, trust = _measured(forecast.mean + offsets, cells, observation)
        share = max(widening(residual, seen, _KEPT / shares.dot(shares)).share, 1 - self.spread)
        covariances = invertible(covariances + share * (means.T * shares @ means), model)
        return Mixture(shares, Kernels(forecast.mean + np.sqrt(1 - share) * means, covariances)), trust

    def _migrated(self, priors: Kernels, linearize: Linearize, model: Parts) -> Kernels:
        schedule = self.schedule.build()
        parts = [
            migrate_kernels(priors.only(block), linearize, schedule, self.diffusion, heed_pull=True)
            for block in blocks(len(priors.means), model.matrix_size)
        ]
        return Kernels(*map(np.concatenate, zip(*parts, strict=True)))


def _cloud(mixture: Mixture, model: Parts, count: int, rng: np.random.Generator) -> Floats:
    """Drawn in opposite pairs, which keep each kernel's mean and add no skew."""
    belief, parents = mixture.moments(model), resample(mixture.shares, count // 2, rng)
    edges = np.cumsum(np.bincount(parents, minlength=len(mixture.shares))[:-1])
    normals = np.split(rng.standard_normal((len(parents), model.f.size)), edges)
    arms = np.concatenate(
        [own @ root.T for own, root in zip(normals, roots_of(mixture.kernels.covariances, model), strict=True)]
    )
    means = wrapped(mixture.kernels.means - belief.mean, model.f.angles)[parents]
    return matched(np.concatenate([means + arms, means - arms]), belief, model)


def _measured(points: Floats, cells: Indices, observation: Observation) -> tuple[Floats, Forecast, Floats]:
    """The innovation, the cells' forecast of the measurement, and the factor on each entry's precision.

    Whether an entry is an outlier is judged against the whole forecast's spread, and not the noise's alone.
    """
    model, centres = observation.model, observation.centres(points)
    allowed = np.isfinite(centres).all(axis=1)
    centres[~allowed] = centres[allowed.argmax()]
    (expected, Y), shares = centred(centres, model.h.angles), np.bincount(cells) / len(cells)
    R, between = model.sensor.mean_covariance(centres[allowed], points[allowed]), cell_means(Y, cells)
    Y -= between[cells]
    scatter, within = between.T * shares @ between, Y.T @ Y / len(Y)
    residual, trust = observation.residuals(expected), np.ones((1, len(expected)))
    if not model.sensor.gaussian:
        r, S = R.diagonal(), (scatter + within + R).diagonal()
        believed = observation.trust((observation.value - residual * np.sqrt(r / S))[None], points.mean(axis=0)[None])
        trust = r / (r + S * (1 / believed - 1))
    return residual, Forecast(expected, shares, between, scatter, within + R / np.sqrt(trust * trust.T)), trust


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

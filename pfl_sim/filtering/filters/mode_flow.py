"""PFL-M, which is not from the paper: flows find the posterior's modes, and those make the proposal.

Its belief is a cloud of points for each mode. A step has four parts.

1. Every point goes through the transition, and becomes a kernel whose covariance is the process noise.
2. Flows find the modes of each cloud's posterior, and the likelihood has a tangent at each.
3. The kernels are widened until the measurement leaves enough of them, and are updated by each tangent.
4. Points are drawn from those updates and from the forecast itself, and weighted by the exact likelihood.

With no widening this is a particle filter with a good proposal, and with all of it a Gaussian sum filter.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from pfl_sim.filtering.base import Estimate, Filter
from pfl_sim.filtering.cloud_update import Part, linear_update, sampled_update
from pfl_sim.filtering.clouds import (
    Forecast,
    fewest_points,
    gaussian_cloud,
    is_affine,
    matched,
    most_draws,
    transition,
    usual_points,
)
from pfl_sim.filtering.functions import wrapped
from pfl_sim.filtering.kalman import invertible, roots_of
from pfl_sim.filtering.kernels import Mixture, leaders
from pfl_sim.filtering.model import Parts
from pfl_sim.filtering.observation import Observation
from pfl_sim.filtering.search import NEGLIGIBLE, SAME, find_modes
from pfl_sim.filtering.symmetry import identical_targets, numbered_alike
from pfl_sim.filtering.tangents import Tangent
from pfl_sim.filtering.weights import Weights, drawn_from, typical
from pfl_sim.flow.kernels import Kernels
from pfl_sim.flow.moments import Moments
from pfl_sim.flow.stacks import whiteners
from pfl_sim.model.geometry import Floats, Indices

_BLUR = 5.0  # a cloud's smoothing over its sampling noise; with less, a pendulum's constant length is lost more often


class Cloud(NamedTuple):
    share: float
    moments: Moments
    points: Floats
    gaussian: bool  # so far the model has been linear, and the points add nothing to the moments


class ModeState(NamedTuple):
    clouds: list[Cloud]
    targets: Indices | None  # see `identical_targets`


@dataclass(frozen=True)
class ModeFlow(Filter):
    kernels: int = 16  # the most modes
    samples: int | None = None  # shared among them; by default `usual_points`
    scouts: int = 16  # scattered flows in each round of the search
    relabel: bool = True
    adapt: bool = True

    def largest_array(self, model: Parts) -> int:
        flows = self.kernels + 4 * self.scouts
        points = (self.samples or usual_points(model)) + self.kernels * fewest_points(model)
        return max(
            points * max(self.kernels * model.f.size, model.width), flows * model.matrix_size, flows**2 * model.f.size
        )

    def start(self, model: Parts, rng: np.random.Generator) -> ModeState:
        prior = Moments(model.prior.mean, model.prior.covariance)
        points = gaussian_cloud(prior, self._counts(np.ones(1), model)[0], model, rng)
        return ModeState([Cloud(1.0, prior, points, True)], identical_targets(model) if self.relabel else None)

    def _counts(self, shares: Floats, model: Parts) -> Indices:
        """Points go by the root of a share, so that a light mode keeps enough to come back."""
        roots = np.sqrt(shares)
        return np.maximum((self.samples or usual_points(model)) * roots / roots.sum(), fewest_points(model)).astype(int)

    def step(self, state: ModeState, observation: Observation, rng: np.random.Generator) -> tuple[ModeState, Estimate]:
        model = observation.model
        prior, forecasts, gaussian = _predicted(state.clouds, model, rng)
        predicted = prior.moments(model)
        linear = model.sensor.gaussian and is_affine(model.h, predicted, model, rng)
        modes: list[Part] = []
        for share, forecast, plain, (tangents, counts) in zip(
            prior.shares, forecasts, gaussian, self._tangents(prior, linear, observation, rng), strict=True
        ):
            if linear:
                family = [linear_update(forecast, plain, tangents[0], counts[0], observation, rng)]
            else:
                family = sampled_update(forecast, plain, tangents, counts, observation, rng)
            modes += [mode._replace(log_mass=mode.log_mass + np.log(share)) for mode in family]

        masses = Weights.from_logs(np.array([mode.log_mass for mode in modes]))
        ess = 1 / (masses.shares**2).dot([1 / mode.ess for mode in modes])
        kept = np.flatnonzero(masses.shares > np.exp(-NEGLIGIBLE) * masses.shares.max())
        clouds = self._gathered([modes[each] for each in kept], masses.shares[kept], state.targets, model, rng)
        mixture = _mixture(np.array([cloud.share for cloud in clouds]), [cloud.moments for cloud in clouds])
        heaviest = modes[masses.shares.argmax()]
        estimate = Estimate(
            *mixture.moments(model), masses.log_total, ess,
            heaviest=mixture.heaviest, plausible=heaviest.points[typical(heaviest.weights)], predicted=predicted,
            draws=partial(_draws, clouds),
        )  # fmt: skip
        return ModeState(clouds, state.targets), estimate

    def _tangents(
        self, prior: Mixture, linear: bool, observation: Observation, rng: np.random.Generator
    ) -> list[tuple[list[Tangent], Indices]]:
        """For each cloud, the tangents at its modes and how many points each gets.

        The search knows only a cloud's moments. One in which it finds nothing is still weighted, as it stands.
        """
        model, means = observation.model, prior.kernels.means
        modes = None if linear else find_modes(prior, observation, self.scouts, self.kernels, rng)
        if modes is None or not len(modes.parents):
            tangents = Tangent.each(means, observation) if linear else list(map(Tangent.flat, means))
            counts = self._counts(prior.shares, model)
            return [([tangent], counts[[at]]) for at, tangent in enumerate(tangents)]
        families = [([Tangent.flat(mean)], np.array([fewest_points(model)])) for mean in means]
        tangents = Tangent.each(modes.points, observation)
        counts = self._counts(Weights.from_logs(modes.log_masses).shares, model)
        for parent in np.unique(modes.parents):
            own = np.flatnonzero(modes.parents == parent)
            families[parent] = [tangents[each] for each in own], counts[own]
        return families

    def _gathered(
        self, modes: list[Part], shares: Floats, targets: Indices | None, model: Parts, rng: np.random.Generator
    ) -> list[Cloud]:
        """Even clouds, with the modes that overlap made one."""
        mixture = _mixture(shares, [mode.moments for mode in modes])
        points = [mode.points for mode in modes]
        if targets is not None and len(modes) > 1:
            mixture, orders = numbered_alike(mixture, targets)
            points = [each[:, order] for each, order in zip(points, orders, strict=True)]
        means, covariances = mixture.kernels
        offsets = wrapped(means - means[:, None], model.f.angles) @ whiteners(invertible(covariances, model)).mT
        groups = leaders(mixture.shares, np.linalg.norm(offsets, axis=-1) < SAME)[: self.kernels]
        totals, clouds = np.array([mixture.shares[group].sum() for group in groups]), []
        for group, total, count in zip(groups, totals, self._counts(totals, model), strict=True):
            part = mixture.only(group)
            weights = np.concatenate(
                [share * modes[each].weights for share, each in zip(part.shares, group, strict=True)]
            )
            noise = part.shares**2 @ [modes[each].noise for each in group]
            mean, covariance = part.moments(model)
            target = Moments(mean, (1 + noise) * covariance)
            drawn = drawn_from(np.concatenate([points[each] for each in group]), weights, count, rng)
            drawn = wrapped(drawn - mean, model.f.angles)
            if blur := min(_BLUR * model.f.size * noise, 1.0):
                root = np.sqrt(blur) * roots_of(covariance, model)
                drawn = np.sqrt(1 - blur) * drawn + rng.standard_normal(drawn.shape) @ root.T
            gaussian = blur == 1 or (len(group) == 1 and modes[group[0]].gaussian)
            clouds.append(Cloud(total, target, matched(drawn, target, model), gaussian))
        return clouds


def _draws(clouds: list[Cloud], count: int, rng: np.random.Generator) -> Floats:
    shares = np.concatenate([np.full(len(cloud.points), cloud.share / len(cloud.points)) for cloud in clouds])
    return drawn_from(np.concatenate([cloud.points for cloud in clouds]), shares, count, rng)


def _mixture(shares: Floats, parts: list[Moments]) -> Mixture:
    return Mixture(shares / shares.sum(), Kernels(*map(np.array, zip(*parts, strict=True))))


def _predicted(
    clouds: list[Cloud], model: Parts, rng: np.random.Generator
) -> tuple[Mixture, list[Forecast], list[bool]]:
    """Each cloud's moments and kernels after the transition, and whether it is still Gaussian."""
    edges = np.cumsum([len(cloud.points) for cloud in clouds[:-1]], dtype=int)
    images, allowed = transition(np.concatenate([cloud.points for cloud in clouds]), model)
    shares, forecasts, gaussian = [], [], []
    for cloud, moved, kept in zip(clouds, np.split(images, edges), np.split(allowed, edges), strict=True):
        if not kept.any():
            continue
        points, moved = (cloud.points, moved) if kept.all() else (cloud.points[kept], moved[kept])
        forecast = Forecast.of(points, moved, model)
        if not model.process.gaussian:
            forecast = forecast.with_noise_drawn(points, most_draws(len(points), model), model, rng)
        shares.append(cloud.share * kept.mean())
        forecasts.append(forecast)
        gaussian.append(cloud.gaussian and model.process.gaussian and is_affine(model.f, cloud.moments, model, rng))
    mixture = _mixture(
        np.array(shares), [Moments(each.mean, invertible(each.moments.covariance, model)) for each in forecasts]
    )
    return mixture, forecasts, gaussian

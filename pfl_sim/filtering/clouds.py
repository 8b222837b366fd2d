"""Clouds of points that have a belief's mean and covariance exactly, and its shape as well as they can.

Resampling, smoothing and drawing all add noise to the moments. Where no process noise hides it, that noise adds up
from step to step until the filter is sure of a wrong state. So each cloud is set back to its moments.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pfl_sim.filtering.base import Lost
from pfl_sim.filtering.functions import ModelFunction, wrapped
from pfl_sim.filtering.kalman import invertible, roots_of
from pfl_sim.filtering.model import Parts
from pfl_sim.filtering.noise import JITTER
from pfl_sim.filtering.weights import resample
from pfl_sim.flow.moments import Moments
from pfl_sim.flow.stacks import triangular_inverse
from pfl_sim.model.geometry import Floats, Mask

_POINTS = 8000  # of a cloud, over the root of the dimension
_SPARE_NUMBERS = 32  # for each point of a cloud, that extra draws may take


def usual_points(model: Parts) -> int:
    """From 4000 in few dimensions, where a shape counts most and points cost least, down to 2000."""
    return int(_POINTS / np.sqrt(np.clip(model.width, 4, 16)))


def fewest_points(model: Parts) -> int:
    """With which a cloud's covariance is well enough conditioned to be set."""
    return 4 * (model.f.size + 4)


def centred(points: Floats, angles: Sequence[int] = ()) -> tuple[Floats, Floats]:
    """The mean, and the offsets from it."""
    equal = np.full(len(points), 1 / len(points))
    if angles:
        middle = np.arctan2(equal @ np.sin(points), equal @ np.cos(points)) - points[0]
        middle = points[0] + np.where(np.isin(np.arange(len(middle)), angles), wrapped(middle, angles), 0)
        points = middle + wrapped(points - middle, angles)
    mean = equal @ points
    return mean, points - mean


def matched(points: Floats, target: Moments, model: Parts) -> Floats:
    """The points, moved and stretched to have just these moments."""
    _, offsets = centred(points)
    have, want = roots_of(np.array([offsets.T @ offsets / len(points), target.covariance]), model)
    return target.mean + offsets @ (want @ triangular_inverse(have)).T


def gaussian_cloud(target: Moments, count: int, model: Parts, rng: np.random.Generator) -> Floats:
    return matched(rng.standard_normal((count, len(target.mean))) * model.scales, target, model)


def is_affine(function: ModelFunction, about: Moments, model: Parts, rng: np.random.Generator) -> bool:
    """Whether the function is straight, to rounding, along chords across all that a belief allows."""
    if function.matrix is not None:
        return True
    normals = rng.standard_normal((2, fewest_points(model), len(about.mean)))
    a, b = about.mean + 3 * normals @ roots_of(about.covariance, model).T
    first, between, last = function(np.array([a, (2 * a + b) / 3, b]), model.step)
    bends = np.abs(wrapped(2 * first - 3 * between + last, function.angles))
    return bool((bends <= JITTER * np.abs(first).max(axis=0, initial=0)).all())


def most_draws(count: int, model: Parts) -> int:
    """How many points a cloud of `count` may draw where it has need: 16 times as many, or less in many dimensions."""
    return count * max(_SPARE_NUMBERS // max(model.width, 2), 1)


class Forecast(NamedTuple):
    """A cloud after the transition, as kernels with one covariance. `widened` trades their scatter for their width."""

    mean: Floats
    shares: Floats  # of the kernels
    offsets: Floats  # of their means
    scatter: Floats  # the covariance of those
    own: Floats  # the covariance of each

    @classmethod
    def of(cls, points: Floats, images: Floats, model: Parts) -> "Forecast":
        """From the points and what the transition makes of them. The process noise is each kernel's own covariance."""
        mean, offsets = centred(images, model.f.angles)
        Q, equal = model.process.mean_covariance(images, points), np.full(len(points), 1 / len(points))
        return cls(mean, equal, offsets, offsets.T @ offsets / len(offsets), Q)

    def with_noise_drawn(self, points: Floats, draws: int, model: Parts, rng: np.random.Generator) -> "Forecast":
        """The same with kernels of no width, which have the noise's exact law.

        Of the `draws`, about one is kept for each point. A large one is likelier to be kept, and has less weight for
        it, so that there are kernels where a rare jump lands. The noise's stated covariance still counts as its own,
        since one draw may swamp that of the draws.
        """
        parents = np.arange(draws) * len(points) // draws
        images = self.mean + self.offsets.take(parents, axis=0)
        noises = model.process.sample(rng, images, points.take(parents, axis=0)) - images
        shares = self.shares
        if draws > len(points):
            sizes = np.square(noises) @ (1 / invertible(self.own, model).diagonal()) / model.f.size
            odds = np.clip(np.nan_to_num(sizes), 1, draws / len(points))
            kept = resample(odds, len(points), rng)
            parents, noises, shares = parents[kept], noises[kept], 1 / odds[kept] / np.sum(1 / odds[kept])
        return Forecast(self.mean, shares, self.offsets[parents] + noises, self.scatter + self.own, 0 * self.own)

    @property
    def moments(self) -> Moments:
        return Moments(self.mean, self.scatter + self.own)

    def widened(self, share: float) -> "Forecast":
        """With this share of the scatter moved into the kernels, which keeps both moments. At 1 it is one Gaussian."""
        if share == 1:
            return Forecast(self.mean, np.ones(1), 0 * self.offsets[:1], 0 * self.scatter, self.own + self.scatter)
        offsets, own = np.sqrt(1 - share) * self.offsets, self.own + share * self.scatter
        return Forecast(self.mean, self.shares, offsets, (1 - share) * self.scatter, own)

    def draws(self, count: int, model: Parts, rng: np.random.Generator) -> Floats:
        means = self.mean + self.offsets.take(resample(self.shares, count, rng), axis=0)
        return means + rng.standard_normal(means.shape) @ roots_of(self.own, model).T


def transition(points: Floats, model: Parts) -> tuple[Floats, Mask]:
    """The points' images, and which are allowed: a state at which the model gives NaN is impossible."""
    images = model.f(points, model.step)
    if not (allowed := np.isfinite(images @ np.ones(model.f.size))).any():
        raise Lost("the transition gives no finite state")
    return images, allowed

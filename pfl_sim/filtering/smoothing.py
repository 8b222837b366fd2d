"""From each step's belief given the past to its belief given the whole series, by a pass backward.

A filter's beliefs agree only with its own way of predicting. With any other, the pass magnifies the difference along
the directions that the transition shrinks. So a Kalman filter is smoothed by its own linearization, and a filter that
has points by those points.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from pfl_sim.filtering.base import Estimate
from pfl_sim.filtering.cloud_update import wanted_points
from pfl_sim.filtering.clouds import Forecast, fewest_points, is_affine, matched, usual_points
from pfl_sim.filtering.functions import wrapped
from pfl_sim.filtering.kalman import Transformed, invertible, roots_of
from pfl_sim.filtering.model import Parts, at_step
from pfl_sim.filtering.tangents import SHARES
from pfl_sim.filtering.weights import by_rows
from pfl_sim.flow.moments import Moments, point_moments
from pfl_sim.flow.stacks import blocks, symmetric, whiteners
from pfl_sim.model.geometry import Floats


class Kept(NamedTuple):
    """What the pass needs of a step."""

    estimate: Estimate
    model: Parts
    points: Floats | None  # of equal weight

    @classmethod
    def of(cls, estimate: Estimate, model: Parts, rng: np.random.Generator) -> "Kept":
        points = estimate.draws(points_kept(model), rng) if estimate.draws else None
        return cls(estimate.for_keeping(), model, points)

    @property
    def moments(self) -> Moments:
        return Moments(self.estimate.mean, self.estimate.covariance)


def points_kept(model: Parts) -> int:
    return max(usual_points(model) // 2, fewest_points(model))


def smoothed(
    steps: Sequence[Kept], through: Callable[[Moments, Parts], Transformed], rng: np.random.Generator
) -> list[Estimate]:
    """`through` is how the filter takes a Gaussian through the transition."""
    if not steps:
        return []
    last, done = steps[-1], [steps[-1].estimate]
    with np.errstate(all="ignore"):
        later = None if last.points is None or all(_is_linear(each, rng) for each in steps) else last.points
    if later is not None:
        later = later[rng.choice(len(later), max(len(later) // 8, fewest_points(last.model)), replace=False)]
        later = matched(wrapped(later - last.estimate.mean, last.model.f.angles), last.moments, last.model)
    for now, following in zip(steps[-2::-1], steps[:0:-1], strict=True):
        model = following.model
        with at_step(partial(int, model.step.k)):
            if later is None:
                belief = _by_moments(now.moments, done[-1], through(now.moments, model), model)
            else:
                belief, later = _by_points(now, later, model, rng)
        # Where the model gives NaN, the later measurements cannot be carried back.
        if not np.isfinite(belief.covariance).all():
            belief = now.moments
            later = None if later is None or now.points is None else rng.permutation(now.points)[: len(later)]
        done.append(now.estimate._replace(mean=belief.mean, covariance=belief.covariance))
    return done[::-1]


def _is_linear(step: Kept, rng: np.random.Generator) -> bool:
    """And Gaussian. Moments then say all, and points would only add noise."""
    model = step.model
    straight = (is_affine(function, step.moments, model, rng) for function in (model.f, model.h))
    return model.process.gaussian and model.sensor.gaussian and all(straight)


def _regression(X: Floats, Y: Floats, noise: Floats, model: Parts) -> tuple[Floats, Floats, Floats]:
    """Of a state on the next one: the transposed gain, the covariance that is left, and the next one's whitener."""
    whiten = whiteners(invertible(Y.T @ Y + noise, model))
    G_T = whiten.T @ ((Y @ whiten.T).T @ X)
    left = X - Y @ G_T
    return G_T, left.T @ left + G_T.T @ noise @ G_T, whiten


def _by_moments(now: Moments, later: Estimate, through: Transformed, model: Parts) -> Moments:
    """Rauch, Tung and Striebel's step."""
    G_T, left, _ = _regression(through.X, through.Y, through.noise, model)
    mean = now.mean + wrapped(later.mean - through.mean, model.f.angles) @ G_T
    return Moments(mean, symmetric(left + G_T.T @ later.covariance @ G_T))


def _by_points(now: Kept, later: Floats, model: Parts, rng: np.random.Generator) -> tuple[Moments, Floats]:
    """Each later point is traced to the points that could have led to it.

    Those are widened into kernels, as in the filters, until enough of them could. With no widening this is backward
    simulation, and with all of it the step above.
    """
    assert now.points is not None
    points = matched(wrapped(now.points - now.estimate.mean, model.f.angles), now.moments, model)
    images = model.f(points, model.step)
    allowed = np.isfinite(images).all(axis=1)
    if not allowed.any():
        return Moments(now.estimate.mean, np.nan * now.estimate.covariance), later
    points, forecast = points[allowed], Forecast.of(points[allowed], images[allowed], model)
    X, Y, count = points - now.estimate.mean, forecast.offsets, len(points)
    ahead = wrapped(later - forecast.mean, model.f.angles)

    def weights(share: float, whiten: Floats, targets: Floats) -> Floats:
        if share == 0 and not model.process.gaussian:
            return by_rows(_log_transitions(points, forecast.mean + Y, forecast.mean + targets, model))[0]
        sources = np.sqrt(1 - share) * Y @ whiten.T
        return by_rows(targets @ whiten.T @ sources.T - np.sum(sources**2, axis=1) / 2)[0]

    trial = ahead[:: len(ahead) // fewest_points(model)][: fewest_points(model)]
    for share in SHARES:
        G_T, left, whiten = _regression(np.sqrt(share / count) * X, np.sqrt(share / count) * Y, forecast.own, model)
        # The later points pool their parents, so each needs fewer than a measurement must leave.
        if np.median(1 / np.sum(weights(share, whiten, trial) ** 2, axis=1)) >= wanted_points(count, model) / 4:
            break
    W = np.nan_to_num(weights(share, whiten, ahead), nan=1 / count)
    own, moved = np.sqrt(1 - share) * (X - Y @ G_T), ahead @ G_T

    # The moments are those of all the pairs, and not only of the one that is drawn for each later point.
    equal, expected = np.full(len(W), 1 / len(W)), W @ own
    (mean, between), within = point_moments(equal, expected + moved), point_moments(equal @ W, own).covariance
    covariance = between + within - point_moments(equal, expected).covariance + left
    belief = Moments(now.estimate.mean + mean, symmetric(covariance))
    parents = np.minimum((W.cumsum(axis=1) < rng.random((len(W), 1))).sum(axis=1), count - 1)
    drawn = own[parents] + moved + rng.standard_normal(moved.shape) @ roots_of(symmetric(left), model).T
    return belief, matched(drawn, belief, model)


def _log_transitions(points: Floats, images: Floats, later: Floats, model: Parts) -> Floats:
    """(later, points), by the noise's exact density."""
    parts = []
    for block in blocks(len(later), points.size):
        values = np.repeat(later[block], len(points), axis=0)
        centres, states = (np.tile(each, (len(later[block]), 1)) for each in (images, points))
        parts.append(model.process.log_density(values, centres, states).reshape(-1, len(points)))
    return np.concatenate(parts)

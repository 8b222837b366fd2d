"""Weighted particles, as the bootstrap filter and the PFPFs carry them."""

from functools import partial
from typing import NamedTuple

import numpy as np

from pfl_sim.filtering.base import Estimate
from pfl_sim.filtering.model import Parts, draws_from
from pfl_sim.filtering.weights import Weights, drawn_from, moments, resample, typical
from pfl_sim.model.geometry import Floats, Indices


class Particles(NamedTuple):
    points: Floats
    log_weights: Floats  # normalized

    @classmethod
    def from_prior(cls, model: Parts, count: int, rng: np.random.Generator) -> "Particles":
        return cls(draws_from(model.prior, count, rng), np.full(count, -np.log(count)))


def weighted_estimate(points: Floats, weights: Weights, model: Parts) -> Estimate:
    mean, covariance = moments(points, weights.shares, model.f.angles)
    # With so few, the covariance means nothing, however well they fit the measurements.
    collapsed = _effective_values(points, weights, model) < min(2 + model.f.size / 4, len(points))
    plausible, misfit = points[typical(weights.shares)], np.inf if collapsed else None
    draws = partial(drawn_from, points, weights.shares)
    return Estimate(mean, covariance, weights.log_total, weights.ess, plausible=plausible, misfit=misfit, draws=draws)


def _effective_values(points: Floats, weights: Weights, model: Parts) -> float:
    """The ESS, with particles counted as one if they share an uncertain entry that no noise parts again."""
    if not model.process.singular:
        return weights.ess
    quiet = model.process.mean_covariance(points[:1], points[:1]).diagonal() == 0
    counts = [weights.ess]
    for values in points.T[quiet & (model.prior.covariance.diagonal() > 0)]:
        # Resampling leaves the copies of a particle side by side.
        shares = np.bincount(np.cumsum(np.diff(values, prepend=values[0]) != 0), weights.shares)
        counts.append(1 / shares.dot(shares))
    return min(counts)


def survivors(points: Floats, weights: Weights, rng: np.random.Generator) -> tuple[Particles, Indices]:
    """The particles to go on with, and where each came from. They are resampled once the ESS is under half."""
    count = len(points)
    if weights.ess >= count / 2:
        # A particle with no weight may not be finite, and must not reach the model again.
        chosen = np.where(weights.shares > 0, np.arange(count), weights.shares.argmax())
        return Particles(points.take(chosen, axis=0), np.log(weights.shares)), chosen
    chosen = resample(weights.shares, count, rng)
    return Particles(points.take(chosen, axis=0), np.full(count, -np.log(count))), chosen

"""Beliefs as plain particles, weighted and resampled: the bootstrap method, BS.

Sources do not move, so resampling only repeats particles, and a belief is held without loss as
distinct points with counts. The prior's N_p particles are streamed, and only those with any weight are
kept. Memory therefore follows the particles that survive, not N_p.
"""

import math

import numpy as np

from pfl_sim import limits
from pfl_sim.compiling.jit import compiled, hot_loop
from pfl_sim.errors import InputError
from pfl_sim.flow.compiled.intrinsics import exp2, larger
from pfl_sim.flow.compiled.tdoa import range_difference
from pfl_sim.flow.compiled.weighting import HALF_LOG2E
from pfl_sim.inference.estimate import Diagnostics
from pfl_sim.inference.paper.delays.prior_particles import UniformPrior, draw_within
from pfl_sim.inference.paper.delays.screening import Shells
from pfl_sim.inference.paper.delays.wide_prior import WidePrior
from pfl_sim.inference.systematic import count_draws
from pfl_sim.model.compiled.algebra import vector_at
from pfl_sim.model.geometry import Floats, Indices, Setup

_REACH = 8.0  # noise deviations; beyond it the likelihood is 1e-14 of its peak, and is taken as zero

Rows = tuple[Floats, Floats, Floats]  # the particles' x, y and z


class ParticleBeliefs:
    """`setup` is centred, and `samples` is N_p. The prior is uniform in the region, unless another is given."""

    def __init__(
        self,
        setup: Setup,
        samples: int,
        rng: np.random.Generator,
        diagnostics: Diagnostics,
        prior: WidePrior | None = None,
    ) -> None:
        self._prior = prior or UniformPrior(setup.region)
        self._setup, self._samples, self._rng, self._diagnostics = setup, samples, rng, diagnostics
        self._points: list[Floats] = [np.empty((3, 0))]  # for each belief, (3, distinct particles)
        self._shares: list[Floats] = [np.empty(0)]  # count / N_p

    def evidence(self, sensor: int, ranges: Floats, births: bool) -> Floats:
        receivers = self._setup.sensors[sensor]
        self._points[0] = self._draw_births(receivers, ranges) if births and len(ranges) else np.empty((3, 0))
        self._shares[0] = np.full(self._points[0].shape[1], 1 / self._samples)
        self._ranges = ranges
        self._predicted = [_range_differences(_rows(points), receivers) for points in self._points]
        sigma = self._setup.range_std
        beliefs = zip(self._predicted, self._shares, strict=True)
        return np.array([_evidence(predicted, shares, ranges, sigma) for predicted, shares in beliefs])

    def update(self, parents: Indices, missed: Floats, gains: Floats) -> None:
        points, shares, sigma = [np.empty((3, 0))], [np.empty(0)], self._setup.range_std
        for parent, miss, gain in zip(parents, missed, gains, strict=True):
            weights = _weights(self._predicted[parent], self._shares[parent], self._ranges, sigma, miss, gain)
            survivors, new_shares, ess = _resample(
                _rows(self._points[parent]), weights, self._samples, self._rng.random()
            )
            points.append(survivors)
            shares.append(new_shares)
            self._diagnostics.updates += 1
            self._diagnostics.ess_total += ess
        self._points, self._shares = points, shares

    def support(self, belief: int) -> tuple[Floats, Floats, Floats]:
        shares = self._shares[belief]
        return shares, self._points[belief].T, np.broadcast_to(0.0, (len(shares), 3, 3))

    def _draw_births(self, receivers: Floats, ranges: Floats) -> Floats:
        """Those of N_p particles from the prior that are within reach of a measurement."""
        shells = Shells(receivers, ranges, _REACH * self._setup.range_std)
        room = limits.STORED_PARTICLES - sum(len(shares) for shares in self._shares)
        points = draw_within(shells, self._prior.parts(self._samples, self._rng), self._rng, room)
        if points.shape[1] > room:
            raise InputError(
                f"method.samples: with this noise, BS at {self._samples:g} would hold more than the "
                f"limit of {limits.STORED_PARTICLES:g} distinct particles"
            )
        self._diagnostics.samples += self._samples
        return points


def _rows(points: Floats) -> Rows:
    """Each row is contiguous even where the whole is not, so one compilation serves all beliefs."""
    return points[0], points[1], points[2]


@compiled
def _range_differences(points: Rows, receivers: Floats) -> Floats:
    a, b = vector_at(receivers, 0), vector_at(receivers, 1)
    x, y, z = points
    predicted = np.empty(len(x))
    for i in range(len(predicted)):
        predicted[i] = range_difference((x[i], y[i], z[i]), a, b)
    return predicted


@hot_loop
def _gaussian(residual: float) -> float:
    """exp(-residual²/2) within reach, and 0 beyond."""
    exponent = -residual * residual
    value = exp2(HALF_LOG2E * larger(exponent, -_REACH * _REACH))
    return value if exponent > -_REACH * _REACH else 0.0


@hot_loop
def _weighted_sum(predicted: Floats, shares: Floats, measured: float, sigma: float) -> float:
    total = 0.0
    for i in range(len(predicted)):
        total += shares[i] * _gaussian((measured - predicted[i]) * (1.0 / sigma))
    return total


@compiled
def _evidence(predicted: Floats, shares: Floats, ranges: Floats, sigma: float) -> Floats:
    """Σ share · f(z_m|x) for each measurement."""
    evidence = np.empty(len(ranges))
    for m in range(len(ranges)):
        evidence[m] = _weighted_sum(predicted, shares, ranges[m], sigma) / (sigma * math.sqrt(2 * math.pi))
    return evidence


@compiled
def _weights(predicted: Floats, shares: Floats, ranges: Floats, sigma: float, missed: float, gains: Floats) -> Floats:
    """share · [missed + Σ_m gains[m] f(z_m|x)] for each particle."""
    weights = np.empty(len(predicted))
    for i in range(len(predicted)):
        weights[i] = shares[i] * missed
    for m in range(len(ranges)):
        measured, peak = ranges[m], gains[m] / (sigma * math.sqrt(2 * math.pi))
        for i in range(len(predicted) if peak > 0.0 else 0):
            weights[i] += shares[i] * peak * _gaussian((measured - predicted[i]) * (1.0 / sigma))
    return weights


@hot_loop
def _effective_size(weights: Floats) -> float:
    """Copies of a particle count as one: they add weight, but cover no more ground."""
    total = squares = 0.0
    for i in range(len(weights)):
        total += weights[i]
    for i in range(len(weights)):
        squares += (weights[i] / total) * (weights[i] / total)
    return 1.0 / squares


@compiled
def _resample(points: Rows, weights: Floats, draws: int, offset: float) -> tuple[Floats, Floats, float]:
    """The points that are drawn, their shares of the draws, and the ESS of the weights, which are overwritten."""
    ess, counts = _effective_size(weights), weights
    count_draws(counts, draws, offset)
    rows, kept = np.empty(len(counts), np.int64), 0
    for i in range(len(counts)):
        rows[kept] = i
        kept += counts[i] > 0.0
    survivors, shares, (x, y, z) = np.empty((3, kept)), np.empty(kept), points
    for k in range(kept):
        shares[k] = counts[rows[k]] / draws
        survivors[0, k], survivors[1, k], survivors[2, k] = x[rows[k]], y[rows[k]], z[rows[k]]
    return survivors, shares, ess

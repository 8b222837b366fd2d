"""Weighted points: their normalization, moments and resampling."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pfl_sim.filtering.base import Lost
from pfl_sim.filtering.functions import wrapped
from pfl_sim.filtering.noise import JITTER
from pfl_sim.flow.moments import Moments, point_moments
from pfl_sim.model.geometry import Floats, Indices


class Weights(NamedTuple):
    shares: Floats  # they sum to 1
    log_total: float  # of the weights as they were given

    @classmethod
    def from_logs(cls, logs: Floats) -> "Weights":
        """NaN counts as no weight."""
        logs = np.where(logs < np.inf, logs, -np.inf)
        highest = logs.max(initial=-np.inf)
        if highest == -np.inf:
            raise Lost("no sample has any weight: the flows diverged, or the model rules the measurement out")
        shares = np.exp(logs - highest)
        total = shares.sum()
        return cls(shares / total, float(highest + np.log(total)))

    @property
    def ess(self) -> float:
        return float(1 / np.vdot(self.shares, self.shares))


def moments(points: Floats, shares: Floats, angles: Sequence[int] = ()) -> Moments:
    """Angles are averaged about the heaviest point."""
    felt = shares > JITTER**2  # most of a collapsed cloud is under it
    if not felt.all():
        points, shares = points.compress(felt, axis=0), shares[felt]
    heaviest = points[shares.argmax()]
    shift, covariance = point_moments(shares, wrapped(points - heaviest, angles))
    return Moments(heaviest + shift, covariance)


def typical(shares: Floats) -> int:
    """A point that is as good as a draw. The heaviest is not: it tends to lie in a proposal's tail."""
    return int(shares.cumsum().searchsorted(0.5))


def drawn_from(points: Floats, shares: Floats, count: int, rng: np.random.Generator) -> Floats:
    return points.take(resample(shares, count, rng), axis=0)


def resample(shares: Floats, count: int, rng: np.random.Generator) -> Indices:
    """Systematic resampling: `count` indices, in order."""
    totals = np.cumsum(shares)
    # The draws are at (u + k) / count. This many of them lie below each total, which is quicker than a search.
    below = np.ceil(totals[:-1] / totals[-1] * count - rng.random()).astype(np.int64)
    return np.cumsum(np.bincount(below, minlength=count)[:count])


def by_rows(logs: Floats) -> tuple[Floats, Floats]:
    """Weights that sum to 1 in each row, and the log of what they summed to."""
    highest = logs.max(axis=1, keepdims=True)
    totals = (weights := np.exp(logs - highest)).sum(axis=1, keepdims=True)
    return weights / totals, (highest + np.log(totals))[:, 0]

"""A likelihood's tangent: that of the model linearized at a point. Under it, a mixture's update is exact."""

from typing import NamedTuple

import numpy as np

from pfl_sim.filtering.clouds import Forecast
from pfl_sim.filtering.kalman import roots_of
from pfl_sim.filtering.model import Parts
from pfl_sim.filtering.observation import Observation
from pfl_sim.filtering.weights import Weights, resample
from pfl_sim.flow.moments import Moments, point_moments
from pfl_sim.flow.stacks import cholesky, triangular_inverse, whiteners
from pfl_sim.model.geometry import Floats

# The shares of a forecast's scatter that its kernels may take: none, all, and between those even steps in the odds.
SHARES = np.concatenate([[0], 1 / (1 + np.exp(-np.arange(-8.0, 5.0))), [1]])


class Tangent(NamedTuple):
    """log L(x) = -½|y - W(x - at)|², with W = R^(-1/2) H and y = R^(-1/2) (z - h(at))."""

    at: Floats
    W: Floats
    y: Floats

    @classmethod
    def each(cls, points: Floats, observation: Observation) -> list["Tangent"]:
        centres = observation.centres(points)
        precision = observation.robust_precision(centres, points)
        W, y = (
            precision.whitened(observation.jacobian(points)),
            precision.whitened(observation.residuals(centres)[..., None]),
        )
        return list(map(cls, points, np.broadcast_to(W, (len(points), *W.shape[1:])), y[..., 0]))

    @classmethod
    def flat(cls, at: Floats) -> "Tangent":
        """Which tells nothing."""
        return cls(at, np.empty((0, len(at))), np.empty(0))

    def residuals(self, points: Floats) -> Floats:
        return self.y - (points - self.at) @ self.W.T

    def logs(self, points: Floats) -> Floats:
        residuals = self.residuals(points)
        return -0.5 * np.einsum("...i,...i->...", residuals, residuals)


class Widening(NamedTuple):
    share: float  # of the kernels' scatter, which goes into their covariance
    extra: float  # a further share that they get, with their means left where they are


def widening(residual: Floats, forecast: Forecast, wanted: float) -> Widening:
    """The least that leaves an effective number `wanted` of the kernels. This is the rule of Frei and Künsch (2013).

    The forecast is of the measurement, with its noise. Widening makes it more Gaussian, which is wrong if the
    measurement lands on a small lobe or in a heavy tail. So less is taken where the evidence is higher by more than the
    factor by which the kernels fall short, and the few that count are then made wider for being few.
    """
    whiten = whiteners(forecast.own)
    scatter = whiten @ forecast.scatter @ whiten.T
    if not np.isfinite(scatter).all():
        return Widening(1.0, 0.0)
    variances, axes = np.linalg.eigh(scatter)
    residual, offsets = residual @ whiten.T @ axes, forecast.offsets @ (whiten.T @ axes)
    squares, scores, counts = np.square(offsets), [], []
    for share in SHARES:
        precisions = 1 / (1 + share * np.maximum(variances, 0))
        logs = offsets @ (np.sqrt(1 - share) * precisions * residual) - squares @ ((1 - share) / 2 * precisions)
        highest = logs.max()
        weights = forecast.shares * np.exp(logs - highest)
        total = weights.sum()
        counts.append(total**2 / weights.dot(weights))
        log_evidence = highest + np.log(total) + np.sum(np.log(precisions) - precisions * residual**2) / 2
        scores.append(log_evidence + np.log(min(counts[-1] / wanted, 1.0)))
        if counts[-1] >= wanted:
            break
    best = int(np.argmax(scores))
    return Widening(SHARES[best], 0.0 if counts[best] >= wanted else 1 / counts[best])


class Updated(NamedTuple):
    """A forecast times a tangent."""

    weights: Weights  # of the kernels; their total is the tangent's evidence
    means: Floats
    root: Floats  # of the covariance that they share

    @classmethod
    def of(cls, forecast: Forecast, tangent: Tangent, model: Parts) -> "Updated":
        # In square roots, since the measurement may outweigh a kernel by more digits than a covariance has.
        root = roots_of(forecast.own, model)
        A = tangent.W @ root
        shrink = triangular_inverse(cholesky(np.eye(len(root)) + A.T @ A))
        means = forecast.mean + forecast.offsets
        residuals = tangent.residuals(means)
        moves = residuals @ (A @ shrink.T @ shrink)
        residuals -= moves @ A.T
        misfits = np.einsum("ij,ij->i", residuals, residuals) + np.einsum("ij,ij->i", moves, moves)
        logs = np.log(shrink.diagonal()).sum() + np.log(forecast.shares) - misfits / 2
        return cls(Weights.from_logs(logs), means + moves @ root.T, root @ shrink.T)

    @property
    def moments(self) -> Moments:
        mean, between = point_moments(self.weights.shares, self.means)
        return Moments(mean, between + self.root @ self.root.T)

    def draws(self, count: int, rng: np.random.Generator) -> Floats:
        means = self.means.take(resample(self.weights.shares, count, rng), axis=0)
        return means + rng.standard_normal(means.shape) @ self.root.T

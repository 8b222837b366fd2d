"""What the mixture filters share: a Gaussian mixture, and the correction of its kernels by weighted samples."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pfl_sim.filtering.kalman import roots_of
from pfl_sim.filtering.model import Parts
from pfl_sim.filtering.weights import moments
from pfl_sim.flow.kernels import Kernels
from pfl_sim.flow.moments import Moments, point_moments
from pfl_sim.flow.stacks import cholesky, times, triangular_inverse
from pfl_sim.model.geometry import Floats, Indices


class Mixture(NamedTuple):
    shares: Floats
    kernels: Kernels

    @classmethod
    def from_prior(cls, model: Parts) -> "Mixture":
        return cls(np.ones(1), Kernels(model.prior.mean[None], model.prior.covariance[None]))

    @property
    def heaviest(self) -> Moments:
        return Moments(self.kernels.means[self.shares.argmax()], self.kernels.covariances[self.shares.argmax()])

    def moments(self, model: Parts) -> Moments:
        mean, between = moments(self.kernels.means, self.shares, model.f.angles)
        return Moments(mean, between + np.einsum("k,kij->ij", self.shares, self.kernels.covariances))

    def only(self, rows: Indices) -> "Mixture":
        return Mixture(self.shares[rows] / self.shares[rows].sum(), self.kernels.only(rows))


def leaders(ranks: Floats, near: NDArray[np.bool_]) -> list[Indices]:
    """Groups, each of the highest-ranking item that is left and then those left that are near it."""
    order = np.argsort(-ranks, kind="stable")
    groups = []
    while len(order):
        joins = near[order[0], order] | (order == order[0])
        groups.append(order[joins])
        order = order[~joins]
    return groups


def corrected(tangent: Kernels, points: Floats, exact: Floats, linear: Floats, model: Parts) -> Kernels:
    """The posteriors under the tangents, moved by what the exact likelihood adds.

    Each kernel's points (kernels, samples, n) have two sets of weights that sum to 1: under the `exact` likelihood,
    and under its tangent. Only the difference of their moments is used, so a linear model adds no noise. It is believed
    as far as it exceeds its own noise, which is James and Stein's shrinkage: in many dimensions, where the weights fall
    on a few points, the tangent's answer stands.
    """
    n, roots = points.shape[-1], roots_of(tangent.covariances, model)
    points = (points - tangent.means[:, None]) @ triangular_inverse(roots).mT
    (mean, covariance), (control_mean, control) = point_moments(exact, points), point_moments(linear, points)
    noise, plain_noise = np.sum((exact - linear) ** 2, axis=1), np.sum(exact**2, axis=1)
    # A tangent that is far off only adds noise of its own. Its moments are known without the points.
    useless = plain_noise < noise
    control_mean[useless], control[useless], noise = 0.0, np.eye(n), np.minimum(noise, plain_noise)

    def trust(numbers: int, change: Floats) -> Floats:
        return np.fmax(1 - numbers * noise / np.sum(change.reshape(len(noise), -1) ** 2, axis=1), 0.0)

    shifts = trust(n, mean - control_mean)[:, None] * (mean - control_mean)
    # A covariance needs more points than it has rows. Taken as a ratio, the change leaves it positive.
    enough = 1 - np.minimum((n + 1) * plain_noise, 1.0) ** 2
    share = np.minimum(trust(n * (n + 1), covariance - control), enough)[:, None, None]
    rest = (1 - share) * np.eye(n)
    stretch = roots @ triangular_inverse(cholesky(rest + share * control))
    return Kernels(tangent.means + times(roots, shifts), stretch @ (rest + share * covariance) @ stretch.mT)

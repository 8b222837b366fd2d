"""What the mixture filters share: a Gaussian mixture, its prediction, and its update from weighted samples."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pfl_sim.filtering.functions import wrapped
from pfl_sim.filtering.kalman import invertible, predict
from pfl_sim.filtering.model import Parts
from pfl_sim.filtering.weights import Weights, moments, resample
from pfl_sim.flow.kernels import Kernels
from pfl_sim.flow.moments import Moments
from pfl_sim.flow.stacks import cholesky, diagonals, symmetric, symmetric_inverse, times, whiteners
from pfl_sim.model.geometry import Floats, Indices

_OVERLAP = 2.0  # standard deviations, within which a kernel joins a heavier one
_ARM = 1.5  # standard deviations from a kernel's mean, at which the transition is held to its tangent
_BENT = 0.2  # predicted standard deviations, by which it may miss the tangent there
_VANISHED = 1e-200  # a kernel's share
_JITTER = 1e-8  # of the process noise's variances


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
        return Moments(mean, between + np.tensordot(self.shares, self.kernels.covariances, 1))


def leaders(ranks: Floats, near: NDArray[np.bool_]) -> list[Indices]:
    """Groups, each of the highest-ranking item that is left and then those left that are near it."""
    order = np.argsort(-ranks, kind="stable")
    groups = []
    while len(order):
        joins = near[order[0], order] | (order == order[0])
        groups.append(order[joins])
        order = order[~joins]
    return groups


def merged(mixture: Mixture, model: Parts) -> Mixture:
    """The mixture with overlapping kernels made one, which keeps its mean and covariance."""
    means, covariances = mixture.kernels
    if len(means) == 1:
        return mixture
    offsets = wrapped(means - means[:, None], model.f.angles) @ whiteners(covariances).mT
    groups = leaders(mixture.shares, np.linalg.norm(offsets, axis=-1) < _OVERLAP)
    shares = np.array([mixture.shares[group].sum() for group in groups])
    joined = (
        Mixture(mixture.shares[group] / share, mixture.kernels.only(group)).moments(model)
        for group, share in zip(groups, shares, strict=True)
    )
    return Mixture(shares, Kernels(*map(np.array, zip(*joined, strict=True))))


def split(mixture: Mixture, count: int, spread: float, model: Parts, rng: np.random.Generator) -> Mixture:
    """`count` equal kernels, drawn from the mixture and scattered."""
    parents = resample(mixture.shares, count, rng)
    return Mixture(np.full(count, 1 / count), scattered(mixture.kernels, parents, spread, model, rng))


def scattered(kernels: Kernels, parents: Indices, spread: float, model: Parts, rng: np.random.Generator) -> Kernels:
    """A copy of each of the parents.

    The share `spread` of a kernel's covariance goes into scattering its copies, and they keep the rest, so that
    on average they add up to it. A kernel that is copied only once stays whole.
    """
    means, covariances = kernels.only(parents)
    roots = cholesky(invertible(kernels.covariances, model))[parents]
    copies = np.bincount(parents)[parents]
    normals = rng.standard_normal(means.shape)
    # Centred, the copies keep their parent's mean exactly, and (copies - 1) / copies of the scatter.
    normals -= (parents[:, None] == parents) @ normals / copies[:, None]
    kept = 1 - spread * (copies - 1) / copies
    return Kernels(means + np.sqrt(spread) * times(roots, normals), kept[:, None, None] * covariances)


def predict_kernels(kernels: Kernels, model: Parts, step: int) -> Kernels:
    """Each kernel's moments after the transition, by the cubature rule if that is not linear."""
    if model.f.matrix is not None:
        means, covariances = predict(kernels, model, step)
    else:
        n = kernels.means.shape[1]
        arms = np.sqrt(n) * cholesky(invertible(kernels.covariances, model)).mT
        centres = model.f(kernels.means, step)
        images = model.f(kernels.means[:, None] + np.concatenate([arms, -arms], axis=1), step)
        offsets = wrapped(images - centres[:, None], model.f.angles)
        shifts = offsets.mean(axis=1)
        offsets -= shifts[:, None]
        means, covariances = centres + shifts, offsets.mT @ offsets / (2 * n) + model.process.covariance
    return Kernels(means, invertible(covariances, model))


def bends(mixture: Mixture, model: Parts, step: int) -> bool:
    """Whether the transition is so far from linear across the kernels that they would not stay Gaussian."""
    if model.f.matrix is not None:
        return False
    means, covariances = mixture.kernels
    arms = _ARM * cholesky(invertible(covariances, model)).mT
    arms = np.concatenate([arms, -arms], axis=1)
    images = model.f(means[:, None] + arms, step) - model.f(means, step)[:, None]
    errors = wrapped(images - arms @ model.f.jacobian(means, step).mT, model.f.angles)
    deviations = np.sqrt(diagonals(predict_kernels(mixture.kernels, model, step).covariances))
    return bool(mixture.shares @ np.abs(errors / deviations[:, None]).max(axis=(1, 2)) > _BENT)


def process_correction(priors: Kernels, points: Floats, model: Parts, rng: np.random.Generator) -> Floats:
    """The log-weights that put the exact process noise in place of the Gaussian one in predicted kernels.

    For each point, the noise v that led to it is drawn as if all were Gaussian, and weighted by p(v) / N(v; 0, Q).
    """
    if model.process.gaussian:
        return np.zeros(points.shape[:2])
    Q = model.process.covariance
    gains = Q @ symmetric_inverse(priors.covariances)
    roots = cholesky(symmetric(Q - gains @ Q) + _JITTER * np.diag(np.diag(Q)))
    noises = (points - priors.means[:, None]) @ gains.mT + rng.standard_normal(points.shape) @ roots.mT
    noises = noises.reshape(-1, len(Q))
    logs = model.process.log_density(noises, np.zeros_like(noises)) - model.process.gaussian_log_density(noises)
    return logs.reshape(points.shape[:2])


def reweighted(proposals: Kernels, points: Floats, weights: Weights, paired: bool = False) -> Mixture:
    """The posterior, from each proposal's points (kernels, samples, n). A kernel with no weight is dropped.

    Points that are `paired` with their opposites tell only half as much of a covariance.
    """
    from pfl_sim.flow.importance import KernelSamples

    shares = weights.shares.sum(axis=1)
    kept = np.flatnonzero(shares > _VANISHED)
    samples = KernelSamples(points[kept], np.log(weights.shares[kept]), np.zeros(len(kept), bool))
    return Mixture(shares[kept], _corrected(proposals.only(kept), samples, paired))


def _corrected(proposals: Kernels, samples: Any, paired: bool) -> Kernels:
    """Each proposal, moved toward its samples' weighted moments as far as these differ by more than their noise.

    This is James and Stein's shrinkage. With many samples it gives the weighted moments. With few, or in many
    dimensions, it keeps the flow's, where the weighted covariance would be noise or singular.
    """
    n, weighted, ess = proposals.means.shape[1], samples.posteriors, np.maximum(samples.ess, 1.0)
    whiten = whiteners(proposals.covariances)
    shifts, changes = weighted.means - proposals.means, weighted.covariances - proposals.covariances

    def trust(noise: float, whitened: Floats) -> Floats:
        return np.maximum(1 - noise / ess / np.sum(whitened.reshape(len(ess), -1) ** 2, axis=1), 0.0)

    mean_trust = trust(n, times(whiten, shifts))
    covariance_trust = trust((1 + paired) * n * (n + 1), whiten @ changes @ whiten.mT)
    return Kernels(
        proposals.means + mean_trust[:, None] * shifts,
        proposals.covariances + covariance_trust[:, None, None] * changes,
    )

"""The mean and covariance of weighted points, and of a Gaussian mixture. Weights sum to 1."""

from typing import NamedTuple

import numpy as np

from pfl_sim.model.geometry import Floats


class Moments(NamedTuple):
    mean: Floats
    covariance: Floats


def point_moments(weights: Floats, points: Floats) -> Moments:
    """Of points (..., count, n) with weights (..., count): one cloud, or a stack of them."""
    mean = (weights[..., None, :] @ points)[..., 0, :]
    offsets = points - mean[..., None, :]
    offsets *= np.sqrt(weights)[..., None]
    return Moments(mean, offsets.mT @ offsets)


def mixture_moments(weights: Floats, means: Floats, covariances: Floats) -> Moments:
    """Of kernels (count, n) and (count, n, n)."""
    # einsum, since a threaded BLAS would make the last digits depend on the number of cores.
    mean = np.einsum("k,ki->i", weights, means)
    offsets = means - mean
    within, between = np.einsum("k,kij->ij", weights, covariances), np.einsum("k,ki,kj->ij", weights, offsets, offsets)
    return Moments(mean, within + between)

"""Cuts a forecast into a few kernels that together keep both its moments."""

import numpy as np

from pfl_sim.filtering.kalman import roots_of
from pfl_sim.filtering.kernels import Mixture
from pfl_sim.filtering.model import Parts
from pfl_sim.flow.kernels import Kernels
from pfl_sim.flow.stacks import triangular_inverse
from pfl_sim.model.geometry import Floats, Indices


def cells_of(offsets: Floats, covariance: Floats, count: int, model: Parts, rng: np.random.Generator) -> Indices:
    """Each point's cell, by three rounds of k-means in standard deviations. No cell is empty."""
    from scipy.cluster.vq import vq

    points = offsets @ triangular_inverse(roots_of(covariance, model)).T
    centres = _seeds(points, count, rng)
    for _ in range(3):
        cells = vq(points, centres, check_finite=False)[0]
        cells = (np.cumsum(np.bincount(cells) > 0) - 1)[cells]
        centres = cell_means(points, cells)
    return cells


def _seeds(points: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Each is drawn by its squared distance from those before (k-means++), so that a light mode gets a cell."""
    squares, distances, chosen = np.einsum("ij,ij->i", points, points), np.ones(len(points)), []
    for at, draw in enumerate(rng.random(count)):
        totals = distances.cumsum()
        chosen.append(seed := min(totals.searchsorted(draw * totals[-1]), len(points) - 1))
        own = np.abs(squares - points @ (2 * points[seed]) + squares[seed])
        distances = np.minimum(distances, own) if at else own
    return points[chosen]


def cell_means(values: Floats, cells: Indices) -> Floats:
    sums = [np.bincount(cells, column) for column in values.T]
    return np.reshape(sums, (-1, cells.max() + 1)).T / np.bincount(cells)[:, None]


def as_mixture(offsets: Floats, cells: Indices) -> Mixture:
    """Each cell's moments. Its covariance leans on that of all cells, as far as it has too few points for its own."""
    counts, means, n = np.bincount(cells), cell_means(offsets, cells), offsets.shape[1]
    inside = np.split((offsets - means[cells])[np.argsort(cells, kind="stable")], np.cumsum(counts[:-1]))
    covariances = np.array([part.T @ part / len(part) for part in inside])
    # The prior's weight is a point for each number in a covariance.
    leaning = n * (n + 1) / (counts + n * (n + 1))
    pooled = np.einsum("k,kij->ij", counts * leaning, covariances) / (counts @ leaning)
    return Mixture(counts / len(cells), Kernels(means, covariances + leaning[:, None, None] * (pooled - covariances)))

"""Gaussian mixtures that stand for the prior of a source not yet seen. Regions here are centred."""

import heapq
import itertools
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from pfl_sim.flow.compiled.update import pack
from pfl_sim.model.geometry import Floats, Region, Setup


class Mixture(NamedTuple):
    kernels: Floats
    weights: Floats


def _axis_aligned(means: Floats, stds: Floats) -> Floats:
    return pack(means, np.broadcast_to(stds, means.shape)[:, None, :] ** 2 * np.eye(3))


@cache
def _halton(count: int, dimension: int) -> Floats:
    from scipy.stats import qmc  # slow to import, and most methods do without it

    return qmc.Halton(dimension, scramble=False).random(count)


def wide_births(
    region: Region,
    count: int,
    width: float,
    rng: np.random.Generator,
    spread: float = 1.0,
    layout: str = "halton",
    confined: bool = True,
) -> Mixture:
    """Kernels that are each `width` times as wide as the uniform prior.

    Their means fill `spread` of each side, at randomly shifted Halton points or at random. If `confined`, the
    mixture has mass 1 within the region, and otherwise over all space.
    """
    free = region.free
    means = np.zeros((count, 3))
    if layout == "halton":
        unit_cube = (_halton(count, region.dimension) + rng.random(region.dimension)) % 1
    else:
        unit_cube = rng.random((count, region.dimension))
    means[:, free] = (unit_cube - 0.5) * spread * region.sides[free]
    stds = width * region.sides / np.sqrt(12)  # a uniform density's variance is side² / 12
    upper, lower = ((bound - means)[:, free] / stds[free] for bound in (region.upper, region.lower))
    # Samples outside the region get no weight, so each kernel is scaled up by what it loses there.
    inside = (ndtr(upper) - ndtr(lower)).prod(axis=1) if confined else np.ones(count)
    return Mixture(_axis_aligned(means, stds), 1 / (count * inside))


def tiled_births(setup: Setup, count: int) -> Mixture:
    """Equally weighted kernels that tile the region, smaller near receivers, where hyperboloids bend most.

    This is not the uniform prior. It only steers a search whose finds are then weighed against that prior.
    """
    receivers = setup.sensors.reshape(-1, 3)
    return tile(receivers.tobytes(), tuple(setup.region.sides), float(setup.baselines.min()), count)


class _Cell(NamedTuple):
    fineness: float  # the cell with the least is cut next
    ticket: int  # breaks ties
    centre: Floats
    size: Floats


@lru_cache(maxsize=32)
def tile(receiver_bytes: bytes, sides: tuple[float, ...], aperture: float, count: int) -> Mixture:
    """Halve cells until there are `count`. The arguments are plain values, so that the tiling can be cached."""
    receivers = np.unique(np.frombuffer(receiver_bytes).reshape(-1, 3), axis=0)
    ticket = itertools.count()

    def cell(centre: Floats, size: Floats) -> _Cell:
        gaps = np.maximum(np.abs(receivers - centre) - size / 2, 0)
        distance = np.sqrt((gaps**2).sum(axis=1).min())
        return _Cell(-size.max() / (aperture + distance + size.max()), next(ticket), centre, size)

    cells = [cell(np.zeros(3), np.array(sides))]
    while len(cells) < count:
        _, _, centre, size = heapq.heappop(cells)
        cut = size * np.eye(3)[size.argmax()] / 2
        for side in (-0.5, 0.5):
            heapq.heappush(cells, cell(centre + side * cut, size - cut))
    centres, sizes = np.array([each.centre for each in cells]), np.array([each.size for each in cells])
    return Mixture(_axis_aligned(centres, sizes / 2), np.full(count, 1 / count))

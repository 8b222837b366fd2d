"""The region in cells, within each of which a receiver's chance of hearing a source is taken as constant."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from pfl_sim.model.arrivals import ArrivalSetup
from pfl_sim.model.geometry import NEVER, Floats, Indices

_CELLS = 8192  # about 20 on a side, over which the chance of hearing changes little


@dataclass(frozen=True, eq=False)
class Cells:
    """Points are about the region's centre. A density is one number for each cell."""

    sides: Floats  # of the region
    shape: Indices
    centres: Floats
    chances: Floats  # (receivers, cells): of an arrival that is not a wrong peak

    def __len__(self) -> int:
        return len(self.centres)

    @property
    def size(self) -> Floats:
        return self.sides / self.shape

    def holding(self, points: Floats) -> Indices:
        """The cell of each point, or the nearest one."""
        places = np.clip((points / np.where(self.sides > 0, self.sides, 1) + 0.5) * self.shape, 0, self.shape - 1)
        return np.ravel_multi_index(tuple(np.moveaxis(places.astype(np.int64), -1, 0)), tuple(self.shape))

    def spread(self, density: Floats) -> Floats:
        """The standard deviation along each axis."""
        offsets = self.centres - np.average(self.centres, axis=0, weights=density)
        return np.sqrt(np.average(offsets**2, axis=0, weights=density) + self.size**2 / 12)

    def quantiles(self, density: Floats, units: Floats) -> Floats:
        """Map points of the unit cube to the density, one axis after another, which keeps them evenly spread."""
        below = np.concatenate([[0.0], np.cumsum(density)])
        points, first, span = np.empty_like(units), np.zeros(len(units), np.int64), len(self)
        for axis, count in enumerate(self.shape.tolist()):
            wanted = below[first] + units[:, axis] * (below[first + span] - below[first])
            span //= count
            place = np.clip((np.searchsorted(below, wanted, "right") - 1 - first) // span, 0, count - 1)
            first = first + place * span
            within = (wanted - below[first]) / np.maximum(below[first + span] - below[first], 1e-300)
            points[:, axis] = ((place + within) / count - 0.5) * self.sides[axis]
        return points


@lru_cache(maxsize=2)
def cells_of(setup: ArrivalSetup) -> Cells:
    """Nearly cubic cells, or a single one where hearing does not fall with range."""
    array, hearing, region = setup.array, setup.hearing, setup.array.space.region
    shape = np.ones(3, np.int64)
    while hearing.falloff and shape.prod() < _CELLS:
        shape[(region.sides / shape).argmax()] *= 2
    centres = ((np.indices(tuple(shape)).reshape(3, -1).T + 0.5) / shape - 0.5) * region.sides
    # Receivers are taken as independent, although one loudness holds for all of them.
    heard = (hearing.chances(array.log_ranges(centres + region.centre)) * hearing.loudness).sum(axis=-1)
    chances = np.clip(heard.T * (1 - setup.errors.wrong_share), NEVER, 1 - NEVER)  # either leaves a belief some mass
    return Cells(region.sides, shape, centres, np.ascontiguousarray(chances))

"""What an estimator may know before it sees a measurement: the array, the region and the noise."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pfl_sim.model.propagation import STRAIGHT, Propagation

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]

Delays = list[Floats]
"""One frame of measurements: for each sensor, any number of TDOAs in seconds."""

NEVER = 1e-6  # stands in for no clutter and for no misses, where odds would be infinite or 0/0


@dataclass(frozen=True, eq=False)
class Region:
    """The box in which sources lie. Equal bounds on an axis fix that coordinate."""

    lower: Floats
    upper: Floats

    @cached_property
    def centre(self) -> Floats:
        return (self.lower + self.upper) / 2

    @cached_property
    def sides(self) -> Floats:
        return self.upper - self.lower

    @cached_property
    def free(self) -> Mask:
        return self.sides > 0

    @cached_property
    def dimension(self) -> int:
        return int(self.free.sum())

    @cached_property
    def volume(self) -> float:
        """Volume, area or length, over the free axes."""
        return float(self.sides[self.free].prod())


class Plane(NamedTuple):
    """A plane or, where sources have two free coordinates, a line."""

    anchor: Floats  # any point on it
    normal: Floats

    def mirror(self, points: Floats) -> Floats:
        """The reflections of points (..., 3)."""
        return points - 2 * ((points - self.anchor) @ self.normal)[..., None] * self.normal


def best_plane(points: Floats, free: Mask) -> Plane:
    """The plane that fits these points best, along the free axes."""
    offsets, normal = (points - points.mean(axis=0))[:, free], np.zeros(3)
    normal[free] = np.linalg.eigh(offsets.T @ offsets).eigenvectors[:, 0]
    return Plane(points.mean(axis=0), normal)


@dataclass(frozen=True, eq=False)
class Setup:
    """An array listening to a region. A sensor is an ordered pair of receivers (a, b)."""

    receivers: Floats  # (receivers, 3), m
    pairs: Indices  # (sensors, 2), rows of `receivers`
    region: Region
    propagation: Propagation
    noise_std: float  # s
    p_d: float
    clutter_mean: float  # false measurements for each sensor and frame

    @cached_property
    def sensors(self) -> Floats:
        """(sensors, 2, 3): the positions of a and b."""
        return self.receivers[self.pairs]

    @cached_property
    def baselines(self) -> Floats:
        """The most that each sensor's range difference can be."""
        return self.propagation.baselines(self.receivers)[*self.pairs.T]

    @property
    def speed(self) -> float:
        return self.propagation.speed

    @property
    def unknowns(self) -> int:
        """Of a source: its free coordinates."""
        return self.region.dimension

    def range_differences(self, points: Floats) -> Floats:
        """(..., sensors): the delays from points (..., 3), times the speed."""
        return self.propagation.range_differences(points, self.sensors)

    def range_difference_gradients(self, points: Floats) -> Floats:
        """(..., sensors, 3)."""
        return self.propagation.range_difference_gradients(points, self.sensors)

    @cached_property
    def excess(self) -> Floats:
        """What the medium adds to each sensor's range difference, amid the region. The paper's flows take it off."""
        centre = self.region.centre
        return self.range_differences(centre) - STRAIGHT.range_differences(centre, self.sensors)

    @property
    def range_std(self) -> float:
        """The noise in metres of range difference."""
        return self.speed * self.noise_std

    @cached_property
    def reach(self) -> float:
        """An upper bound on the distance from any receiver to any point of the region."""
        corners = np.abs(self.sensors - self.region.centre) + self.region.sides / 2
        return float(np.linalg.norm(corners, axis=-1).max())

    @cached_property
    def centred(self) -> "Setup":
        """The same setup about the region's centre, where map coordinates cost no precision."""
        half = self.region.sides / 2
        return replace(self, receivers=self.receivers - self.region.centre, region=Region(-half, half))

    @cached_property
    def plane(self) -> Plane:
        """The plane that fits the receivers best."""
        return best_plane(self.receivers[np.unique(self.pairs)], self.region.free)

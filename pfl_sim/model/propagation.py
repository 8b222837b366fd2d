"""How long a signal takes from a source to a receiver, for delays and for arrival times alike.

A *range* is a travel time multiplied by the speed, so that the estimators can work in metres. In still air it is the
length of the straight line, but nothing outside this file and its twin, `compiled.propagation`, may rely on that.
A wind carries the wavefront along, so the range R from a source at `offset` from a receiver has |offset + R mach| = R.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


class Propagation(NamedTuple):
    """Points are (..., 3) and receivers (receivers, 3), both in local metres. Compiled code takes this as it is."""

    speed: float  # m/s
    mach: tuple[float, float, float] = (0.0, 0.0, 0.0)  # the wind's velocity over the speed

    def ranges(self, points: Floats, receivers: Floats) -> Floats:
        """(..., receivers)."""
        offsets = points[..., None, :] - receivers
        squares = np.einsum("...a,...a->...", offsets, offsets)
        if not any(self.mach):
            return np.sqrt(squares)
        along, slack = offsets @ self.mach, 1 - np.dot(self.mach, self.mach)
        return (along + np.sqrt(along**2 + slack * squares)) / slack

    def range_gradients(self, points: Floats, receivers: Floats) -> Floats:
        """(..., receivers, 3), as the source moves; the receiver's own move has the opposite effect.

        On a receiver, where the range has no gradient, it is zero.
        """
        offsets, ranges = points[..., None, :] - receivers, self.ranges(points, receivers)
        if any(self.mach):
            offsets = offsets + ranges[..., None] * self.mach
            ranges = ranges - offsets @ self.mach
        return offsets / np.maximum(ranges, 1e-300)[..., None]

    def range_differences(self, points: Floats, sensors: Floats) -> Floats:
        """(..., sensors): the range to a less that to b, for sensors (sensors, 2, 3)."""
        return self.ranges(points, sensors[:, 0]) - self.ranges(points, sensors[:, 1])

    def range_difference_gradients(self, points: Floats, sensors: Floats) -> Floats:
        """(..., sensors, 3)."""
        return self.range_gradients(points, sensors[:, 0]) - self.range_gradients(points, sensors[:, 1])

    def baselines(self, receivers: Floats) -> Floats:
        """(receivers, receivers): the most that one source's ranges to two receivers can differ by, either way."""
        between = self.ranges(receivers, receivers)
        return np.maximum(between, between.T)


STRAIGHT = Propagation(
    speed=1.0
)  # plain distances, which the fused loops of the paper's methods compute for themselves

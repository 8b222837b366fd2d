"""`Propagation`'s ranges and their gradients."""

import math
from typing import NamedTuple

from pfl_sim.compiling.by_reference import by_reference
from pfl_sim.compiling.jit import inlined
from pfl_sim.model.compiled.algebra import Vector, dot, plus, scaled
from pfl_sim.model.compiled.projection import Place, Projection, projection_of
from pfl_sim.model.propagation import Propagation
from pfl_sim.model.space import Space


@inlined
def mean_range(propagation: Propagation, point: Vector, receiver: Vector, across: float) -> tuple[float, Vector]:
    """The range and its gradient in local metres, over points with this variance across the line of sight."""
    offset, mach = plus(point, -1.0, receiver), propagation.mach
    along, slack = dot(offset, mach), 1.0 - dot(mach, mach)
    root = math.sqrt(along * along + slack * (dot(offset, offset) + across))
    distance = (along + root) * (1.0 / slack)  # a loop then divides only once
    return distance, scaled(plus(offset, distance, mach), 1.0 / root)


@inlined
def local_range(propagation: Propagation, point: Vector, receiver: Vector) -> tuple[float, Vector]:
    """The range and its gradient in local metres. On the receiver the gradient is zero."""
    return mean_range(propagation, point, receiver, 1e-60)


@inlined
def local_range_difference(propagation: Propagation, point: Vector, a: Vector, b: Vector) -> tuple[float, Vector]:
    (to_a, from_a), (to_b, from_b) = local_range(propagation, point, a), local_range(propagation, point, b)
    return to_a - to_b, plus(from_a, -1.0, from_b)


@by_reference
class Medium(NamedTuple):
    """All that lies between a position on the map and its ranges."""

    propagation: Propagation
    projection: Projection


def medium_of(propagation: Propagation, space: Space) -> Medium:
    return Medium(propagation, projection_of(space))


@inlined
def range_from(medium: Medium, at: Place, receiver: Vector) -> tuple[float, Vector]:
    """The range from `place(medium.projection, x)`, and its gradient in map metres."""
    distance, H = local_range(medium.propagation, at.point, receiver)
    return distance, (dot(H, at.east), dot(H, at.north), dot(H, at.up))

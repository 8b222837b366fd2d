"""`Space.to_local` and its derivative for compiled code, which cannot call pyproj. A test holds the two together."""

import math
from typing import NamedTuple

from pfl_sim.compiling.by_reference import by_reference
from pfl_sim.compiling.jit import subroutine
from pfl_sim.model.compiled.algebra import Vector, plus, scaled
from pfl_sim.model.geography import ECCENTRICITY_SQUARED, EQUATOR_RADIUS
from pfl_sim.model.space import Space


@by_reference
class Projection(NamedTuple):
    """Takes a point in map metres about the region's centre to local metres."""

    centre: Vector
    curved: bool
    latitude: float  # of the origin, in radians
    radians_east: float  # for each map metre
    radians_north: float


class Place(NamedTuple):
    """A point in local metres, and how it moves with each map coordinate."""

    point: Vector
    east: Vector
    north: Vector
    up: Vector


def projection_of(space: Space) -> Projection:
    x, y, z = space.region.centre.tolist()
    if space.geography is None:
        return Projection((x, y, z), False, 0.0, 0.0, 0.0)
    east, north = (math.radians(1 / metres) for metres in space.geography.metres_a_degree)
    return Projection((x, y, z), True, math.radians(space.geography.latitude), east, north)


@subroutine
def place(projection: Projection, x: Vector) -> Place:
    x = plus(x, 1.0, projection.centre)
    if not projection.curved:
        return Place(x, (1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))
    longitude, latitude = x[0] * projection.radians_east, projection.latitude + x[1] * projection.radians_north
    sin, cos, sin_0, cos_0 = (
        math.sin(latitude),
        math.cos(latitude),
        math.sin(projection.latitude),
        math.cos(projection.latitude),
    )
    # The Earth's axis, and the directions away from it and round it, in local metres.
    axis, outward_0 = (0.0, cos_0, sin_0), (0.0, -sin_0, cos_0)
    outward = plus(scaled(outward_0, math.cos(longitude)), math.sin(longitude), (1.0, 0.0, 0.0))
    east = plus(scaled(outward_0, -math.sin(longitude)), math.cos(longitude), (1.0, 0.0, 0.0))
    up, north = plus(scaled(outward, cos), sin, axis), plus(scaled(outward, -sin), cos, axis)

    flattened = 1.0 - ECCENTRICITY_SQUARED * sin * sin
    across = EQUATOR_RADIUS / math.sqrt(flattened)
    across_0 = EQUATOR_RADIUS / math.sqrt(1.0 - ECCENTRICITY_SQUARED * sin_0 * sin_0)
    point = plus(scaled(up, across + x[2]), -ECCENTRICITY_SQUARED * (across * sin - across_0 * sin_0), axis)
    along = across * (1.0 - ECCENTRICITY_SQUARED) / flattened
    return Place(
        plus(point, -across_0, (0.0, 0.0, 1.0)),
        scaled(east, (across + x[2]) * cos * projection.radians_east),
        scaled(north, (along + x[2]) * projection.radians_north),
        up,
    )

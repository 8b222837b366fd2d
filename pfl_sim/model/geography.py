"""Latitude, longitude and altitude (WGS84), and the two systems in metres that stand in for them.

*Local* metres are Cartesian, east, north and up at an origin: distances in them are true over any range.
*Map* metres are longitude and latitude scaled to metres at that origin, with the altitude: a region is a box in them.
"""

import math
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

from pfl_sim.model.geometry import Floats

EQUATOR_RADIUS = 6378137.0  # m
ECCENTRICITY_SQUARED = 0.0066943799901413165


@cache
def _transformer(latitude: float, longitude: float) -> Any:
    from pyproj import Transformer  # slow to import, and most arrays are in metres

    return Transformer.from_pipeline(
        "+proj=pipeline +step +proj=cart +ellps=WGS84 "
        f"+step +proj=topocentric +ellps=WGS84 +lat_0={latitude!r} +lon_0={longitude!r} +h_0=0"
    )


def wrapped(longitudes: Any) -> Any:
    """Degrees, from -180 up to 180."""
    return (longitudes + 180) % 360 - 180


def _radii(latitudes: Any, altitudes: Any) -> tuple[Any, Any]:
    """Metres for each radian of longitude and of latitude."""
    flattened = 1 - ECCENTRICITY_SQUARED * np.sin(np.radians(latitudes)) ** 2
    across = EQUATOR_RADIUS / np.sqrt(flattened)
    along = across * (1 - ECCENTRICITY_SQUARED) / flattened
    return (across + altitudes) * np.cos(np.radians(latitudes)), along + altitudes


@dataclass(frozen=True)
class Geography:
    """An origin on the ellipsoid. Geodetic points are rows of latitude, longitude and altitude."""

    latitude: float
    longitude: float

    @staticmethod
    def amid(geodetic: Floats) -> "Geography":
        """The mean longitude is taken round the circle, so that points may lie across the 180th meridian."""
        longitude = np.angle(np.exp(1j * np.radians(geodetic[:, 1])).mean(), deg=True)
        return Geography(float(np.clip(geodetic[:, 0].mean(), -89.9, 89.9)), float(longitude))

    @cached_property
    def metres_a_degree(self) -> tuple[float, float]:
        """Of longitude and of latitude, at the origin."""
        east, north = _radii(self.latitude, 0.0)
        return math.radians(east), math.radians(north)

    def to_local(self, geodetic: Floats) -> Floats:
        latitude, longitude, altitude = np.reshape(geodetic, (-1, 3)).T.tolist()
        local = _transformer(self.latitude, self.longitude).transform(longitude, latitude, altitude)
        return np.array(local).T.reshape(np.shape(geodetic))

    def to_geodetic(self, local: Floats) -> Floats:
        east, north, up = np.reshape(local, (-1, 3)).T.tolist()
        transformer = _transformer(self.latitude, self.longitude)
        longitude, latitude, altitude = transformer.transform(east, north, up, direction="INVERSE")
        return np.array([latitude, longitude, altitude]).T.reshape(np.shape(local))

    def to_map(self, geodetic: Floats) -> Floats:
        east, north = self.metres_a_degree
        x, y = wrapped(geodetic[..., 1] - self.longitude) * east, (geodetic[..., 0] - self.latitude) * north
        return np.stack([x, y, geodetic[..., 2]], axis=-1)

    def from_map(self, points: Floats) -> Floats:
        east, north = self.metres_a_degree
        latitudes = np.clip(self.latitude + points[..., 1] / north, -90, 90)
        return np.stack([latitudes, wrapped(self.longitude + points[..., 0] / east), points[..., 2]], axis=-1)

    def compass(self, geodetic: Floats) -> Floats:
        """(..., 3, 3): the unit vectors east, north and up at each point, as rows, in local metres."""

        def axes(latitude: Any, longitude: Any) -> Floats:
            phi, lam = np.radians(latitude), np.radians(longitude)
            east = np.stack([-np.sin(lam), np.cos(lam), np.zeros_like(lam)], axis=-1)
            up = np.stack([np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)], axis=-1)
            return np.stack([east, np.cross(up, east), up], axis=-2)

        return axes(geodetic[..., 0], geodetic[..., 1]) @ axes(self.latitude, self.longitude).T

    def stretch(self, geodetic: Floats) -> Floats:
        """(..., 3): true metres for each map metre, east, north and up."""
        east, north = _radii(geodetic[..., 0], geodetic[..., 2])
        east_at_origin, north_at_origin = _radii(self.latitude, 0.0)
        return np.stack([east / east_at_origin, north / north_at_origin, np.ones_like(east)], axis=-1)

"""The receivers in metres, and the region that they listen to: as stated, or chosen from the array."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pydantic import ValidationError

from pfl_sim.errors import InputError, quoted
from pfl_sim.files.positions import Receivers
from pfl_sim.model.geography import Geography, wrapped
from pfl_sim.model.geometry import Floats, Region
from pfl_sim.model.settings import RegionSettings
from pfl_sim.model.space import Space
from pfl_sim.validation import KeyPath, explain

METRES, DEGREES = ("x", "y", "z"), ("latitude", "longitude", "altitude")
_FLAT = 0.1  # an array's height over its width
_MARGIN = 0.5  # of the array's width, on each side
_DEEPEST, _HIGHEST = -11_000.0, 20_000.0  # m: the sea's floor, and above any airliner
_RADIO = 1e7  # m/s; such waves do not come up through the ground
_FAR = 20.0  # widths of the array


@dataclass(frozen=True, eq=False)
class Site:
    receivers: Receivers
    geography: Geography | None

    @staticmethod
    def of(receivers: Receivers) -> "Site":
        return Site(receivers, Geography.amid(receivers.coordinates) if receivers.geographic else None)

    @property
    def axes(self) -> tuple[str, str, str]:
        """The names of the user's coordinates."""
        return METRES if self.geography is None else DEGREES

    @cached_property
    def local(self) -> Floats:
        return self.to_local(self.receivers.coordinates)

    @cached_property
    def on_map(self) -> Floats:
        return self.to_map(self.receivers.coordinates)

    def to_local(self, coordinates: Floats) -> Floats:
        return coordinates if self.geography is None else self.geography.to_local(coordinates)

    def to_map(self, coordinates: Floats) -> Floats:
        return coordinates if self.geography is None else self.geography.to_map(coordinates)

    def to_coordinates(self, points: Floats) -> Floats:
        """The user's coordinates, from map metres."""
        return points if self.geography is None else self.geography.from_map(points)

    def projected(self, points: Floats) -> dict[str, Floats]:
        """The columns x, y and z in the system of `--crs`, if there is one, from map metres."""
        if (crs := self.receivers.crs) is None:
            return {}
        return dict(zip(METRES, crs.from_degrees(self.to_coordinates(points)).T, strict=True))

    def true_covariances(self, points: Floats, covariances: Floats) -> Floats:
        """In metres east, north and up at each point, from covariances in map metres."""
        if self.geography is None:
            return covariances
        stretch = self.geography.stretch(self.to_coordinates(points))
        return covariances * stretch[:, :, None] * stretch[:, None]

    def bounds(self, space: Space) -> tuple[float, ...]:
        """A region as `--region` takes it."""
        corners = self.to_coordinates(np.array([space.region.lower, space.region.upper]))
        if (crs := self.receivers.crs) is not None:
            corners = _box_around(crs.from_degrees, corners)
        elif self.geography is not None and space.region.free[0] and corners[1, 1] <= corners[0, 1]:
            corners[1, 1] += 360
        return tuple(corners.T.ravel().tolist())

    @property
    def is_flat(self) -> bool:
        sides = np.ptp(self.on_map, axis=0)
        return bool(sides[2] <= _FLAT * sides[:2].max())

    def surroundings(self, speed: float, level: bool, growth: float = 1.0) -> Space:
        """The receivers' box with a margin; if `level`, at their median height alone."""
        lower, upper = self.on_map.min(axis=0), self.on_map.max(axis=0)
        margin = growth * _MARGIN * float((upper - lower).max())
        lower, upper = lower - margin, upper + margin
        if self.geography is not None:
            heights, (east, north) = self.on_map[:, 2], self.geography.metres_a_degree
            floor = heights.min() - 500 if speed > _RADIO else min(_DEEPEST, heights.min())
            lower = np.maximum(lower, [-180 * east, (-90 - self.geography.latitude) * north, floor])
            upper = np.minimum(
                upper, [180 * east, (90 - self.geography.latitude) * north, max(_HIGHEST, heights.max())]
            )
        if level:
            lower[2] = upper[2] = np.median(self.on_map[:, 2])
        return Space(Region(lower, upper), self.geography)

    def stated_space(self, region: Any) -> Space:
        """From `--region`: six numbers, or four for the receivers' median height, or a mapping of axes to bounds."""
        crs = self.receivers.crs
        axes = self.axes if crs is None else METRES
        if not isinstance(region, Mapping):
            bounds = region.split(",") if isinstance(region, str) else np.asarray(region, dtype=object).ravel().tolist()
            if len(bounds) == 4 and not self.receivers.has_height:
                bounds += [0, 0]
            if len(bounds) != 6:
                form = "X0,X1,Y0,Y1,Z0,Z1" if axes == METRES else "LAT0,LAT1,LON0,LON1,ALT0,ALT1"
                raise InputError(f"--region: needs six numbers, {form}, and got {len(bounds)}")
            region = dict(zip(axes, zip(bounds[::2], bounds[1::2], strict=True), strict=True))
        if self.geography is None:
            return Space(self._box(region, METRES))
        if crs is not None and set(region) != set(DEGREES):
            box = self._box(region, METRES)
            corners = _box_around(crs.to_degrees, np.array([box.lower, box.upper]))
            if not (box.free[:2].all() and np.isfinite(corners).all()):
                raise InputError(f"--region: needs a range of x and a range of y, in {crs.name}")
            region = dict(zip(DEGREES, corners.T.tolist(), strict=True))
        if set(region) != set(DEGREES):
            raise InputError(f"--region: needs {', '.join(DEGREES)}, as the receivers have; got {quoted(list(region))}")
        return self._curved(region)

    def _box(self, bounds: Mapping[Any, Any], axes: tuple[str, ...]) -> Region:
        def place(key: KeyPath) -> str:
            return " ".join(
                ["--region", *(axes[METRES.index(axis)] if axis in METRES else str(axis) for axis in key[:1])]
            )

        try:
            return RegionSettings.model_validate(dict(bounds)).build()
        except ValidationError as error:
            raise InputError(explain(error, place)) from None

    def _curved(self, region: Mapping[Any, Any]) -> Space:
        assert self.geography is not None
        box = self._box(
            {"x": region["latitude"], "y": _eastward(region["longitude"]), "z": region["altitude"]}, DEGREES
        )
        if max(-box.lower[0], box.upper[0]) > 90 or box.sides[1] > 360 or abs(box.lower[1]) > 360:
            raise InputError(
                "--region: the receivers have latitude and longitude, so it should be LAT0,LAT1,LON0,LON1,ALT0,ALT1, "
                "in degrees and metres"
            )
        east, north = self.geography.metres_a_degree
        centre = np.array([wrapped(box.centre[1] - self.geography.longitude) * east, 0, 0])
        half = np.array([box.sides[1] * east / 2, 0, 0])
        rest = [[0, (corner[0] - self.geography.latitude) * north, corner[2]] for corner in (box.lower, box.upper)]
        on_map = Region(centre - half + rest[0], centre + half + rest[1])
        gap = np.maximum(on_map.lower - self.on_map, self.on_map - on_map.upper).max(axis=1).min()
        if gap > max(_FAR * np.ptp(self.on_map, axis=0).max(), 5e5):
            raise InputError(f"--region: is {gap / 1e3:.0f} km from the nearest receiver; latitude comes first in it")
        return Space(on_map, self.geography)


def _box_around(convert: Callable[[Floats], Floats], corners: Floats) -> Floats:
    """The lower and upper corner of what holds a box in another system, whose axes are a little turned."""
    points = convert(np.array(list(itertools.product(*corners.T))))
    return np.array([points.min(axis=0), points.max(axis=0)])


def _eastward(longitudes: Any) -> Any:
    """170,-170 goes east across the 180th meridian. Anything that is not so is left to be checked."""
    try:
        west, east = map(float, longitudes)
    except (TypeError, ValueError):
        return longitudes
    return (west, east + 360) if west - east > 180 else (west, east)

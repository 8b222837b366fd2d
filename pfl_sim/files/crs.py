"""Projected coordinates, such as UTM or Web Mercator, whose metres are not quite those on the ground."""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from pfl_sim.errors import InputError, quoted, warn
from pfl_sim.files.table import Table
from pfl_sim.model.geometry import Floats

_BEYOND_AREA = 6.0  # degrees, the width of a UTM zone: a site may well be mapped in the next one
_SAME_UNIT = 1e-5  # the international foot and the US survey foot differ by 2e-6


@cache
def _transformer(crs: Any) -> Any:
    from pyproj import Transformer

    return Transformer.from_crs(crs, "EPSG:4326", always_xy=True)


@dataclass(frozen=True)
class Crs:
    """x is the easting and y the northing, in the system's own unit. Heights stay as they are."""

    system: Any  # pyproj's

    @staticmethod
    def named(given: Any) -> "Crs":
        from pyproj import CRS
        from pyproj.exceptions import ProjError

        try:
            crs = CRS.from_user_input(given).to_2d()
            if crs.is_projected:
                _transformer(crs)
        except ProjError:
            raise InputError(
                f"--crs: should be a code such as EPSG:32617, or a PROJ string; got {quoted(given)}"
            ) from None
        if not crs.is_projected:
            raise InputError(
                f"--crs: {crs.name} is not projected. For degrees, name the columns latitude and longitude"
            )
        return Crs(crs)

    @property
    def name(self) -> str:
        return str(self.system.name)

    def to_degrees(self, points: Floats) -> Floats:
        longitude, latitude = _transformer(self.system).transform(points[:, 0].tolist(), points[:, 1].tolist())
        return np.column_stack([latitude, longitude, points[:, 2]])

    def from_degrees(self, points: Floats) -> Floats:
        x, y = _transformer(self.system).transform(points[:, 1].tolist(), points[:, 0].tolist(), direction="INVERSE")
        return np.column_stack([x, y, points[:, 2]])

    def read(self, table: Table, points: Floats, stated: float | None) -> Floats:
        """A table's points in degrees. If its heading states a unit, of `stated` metres, they are in metres by now."""
        axis = self.system.axis_info[0]
        own = axis.unit_conversion_factor
        scale = 1.0 if stated is None else stated if math.isclose(stated, own, rel_tol=_SAME_UNIT) else own
        if own != 1 and {"z", "depth"} & (table.columns.keys() - table.units.keys()):
            warn(f"{table.source}: {self.name} counts in {axis.unit_name}, but heights with no unit are read as metres")
        degrees, given = self.to_degrees(points / [scale, scale, 1]), ~np.isnan(points[:, 0])
        outside = given & ~np.isfinite(degrees).all(axis=1)
        if (area := self.system.area_of_use) is not None:
            width = (area.east - area.west) % 360 or 360
            latitude, longitude = np.nan_to_num(degrees[:, :2], posinf=0, neginf=0).T
            outside |= given & (
                ((longitude - area.west + _BEYOND_AREA) % 360 > width + 2 * _BEYOND_AREA)
                | (np.clip(latitude, area.south - _BEYOND_AREA, area.north + _BEYOND_AREA) != latitude)
            )
        for row in np.flatnonzero(outside)[:1]:
            raise table.fault(row, f"is far outside the area of {self.name}; is --crs right, and is x the easting?")
        return np.where(given[:, None], degrees, np.nan)

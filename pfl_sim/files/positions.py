"""Coordinates, in metres or in degrees, and the table of receivers."""

import re
from dataclasses import dataclass

import numpy as np

from pfl_sim import limits
from pfl_sim.errors import InputError, quoted, warn
from pfl_sim.files.cells import EMPTY, is_number
from pfl_sim.files.events import describes_signal
from pfl_sim.files.headings import column_option
from pfl_sim.files.table import Table
from pfl_sim.files.units import DEGREES, METRES_IN
from pfl_sim.model.geometry import Floats

_PART = r"(\d{1,3}(?:\.\d+)?)"
_ANGLE = re.compile(
    rf"([NSEW+-]?) ?{_PART} ?(?:[°º:] ?| |(?=[NSEW]|$))(?:{_PART} ?['′’:]? ?(?:{_PART} ?(?:[\"″”]|'')?)?)? ?([NSEW]?)"
)
_HEMISPHERES = {"latitude": ("N", "S"), "longitude": ("E", "W")}
_DATUM = re.compile(r"\b(utm|wgs ?84|a?msl|asl|hae)\b|[, ]")


@dataclass(frozen=True, eq=False)
class Receivers:
    """In an order of their own, so that the order of a file's rows cannot change a result."""

    names: list[str]
    coordinates: Floats  # x, y, z in metres; or latitude, longitude, altitude
    geographic: bool
    has_height: bool  # if not, the third coordinate is 0


def read_receivers(table: Table) -> Receivers:
    points = named_points(table)
    names = sorted(points, key=lambda name: (points[name], name))
    return Receivers(names, np.array([points[name] for name in names]), is_geographic(table), has_height(table))


def named_points(table: Table) -> dict[str, tuple[float, float, float]]:
    """The receivers in the table's order."""
    if not 2 <= len(table) <= limits.RECEIVERS:
        raise InputError(f"{table.source}: has {len(table)} receivers; it needs 2 to {limits.RECEIVERS}")
    points: dict[str, tuple[float, float, float]] = {}
    for row, (name, (x, y, z)) in enumerate(zip(table.names("receiver"), coordinates(table).tolist(), strict=True)):
        if name in points:
            raise table.fault(row, f"the receiver {quoted(name)} appears twice")
        points[name] = x, y, z
    *others, last = points.values()
    if name.casefold() in ("total", "sum") and np.allclose(np.sum(others, axis=0), last):
        raise table.fault(row, "is the sum of the rows above it, and no receiver; remove it")
    if not has_height(table) and "z" not in table.placement.declined:
        _warn_of_unread_height(table)
    return points


def is_geographic(table: Table) -> bool:
    return "latitude" in table.columns


def has_height(table: Table) -> bool:
    return "z" in table.columns or "depth" in table.columns


def coordinates(table: Table, may_be_empty: bool = False) -> Floats:
    """One row for each of the table's. A row with no coordinates at all, if allowed, is NaN."""
    lengths: list[str] = [column for column in ("x", "y", "z", "depth") if column in table.columns]
    values = {column: _degrees(table, column) for column in _HEMISPHERES if column in table.columns}
    for column, metres in zip(lengths, _metres_in_units(table, lengths), strict=True):
        values[column] = table.numbers(column, limits.COORDINATE / metres, may_be_empty=True) * metres
    points = np.column_stack(list(values.values()))
    # A height alone, filled down a whole column, does not make a point.
    absent = np.isnan(points[:, 0]) & np.isnan(points[:, 1]) & may_be_empty
    for row, axis in np.argwhere(np.isnan(points) & ~absent[:, None])[:1]:
        raise table.cell_fault(row, list(values)[axis], "is not a number")
    if "depth" in values:
        if (points[:, 2] < 0).any() and not (points[:, 2] > 0).any():
            warn(
                f"{table.source}: depth is positive down, so these negative depths are above the surface; "
                f"if they are heights, give --column z={quoted(table.heading('depth'))}"
            )
        points[:, 2] = 0.0 - points[:, 2]
    if is_geographic(table):
        _check_degrees(table, points)
        points[:, 1] -= 360 * (points[:, 1] > 180)
    points = points if has_height(table) else np.column_stack([points, np.zeros(len(points))])
    points[absent] = np.nan
    return points


def _metres_in_units(table: Table, columns: list[str]) -> list[float]:
    units = {column: unit for column in columns if (unit := _DATUM.sub("", table.units.get(column, "")))}
    for column, unit in units.items():
        if unit not in METRES_IN:
            advice = "name the columns latitude and longitude" if unit in DEGREES else "convert it to metres"
            raise InputError(f"{table.source}: the header gives {column} in {quoted(table.units[column])}; {advice}")
    for column in [column for column, unit in units.items() if METRES_IN[unit] != 1][:1]:
        stated = f"{table.source}: the header gives {column} in {units[column]}"
        if bare := [other for other in columns if other not in units]:
            raise InputError(f"{stated}, and no unit for {bare[0]}; state that too, or convert it to metres")
        warn(f"{stated}, which was converted: the region, the speed and the results are in metres")
    return [float(METRES_IN[units.get(column, "m")]) for column in columns]


def _degrees(table: Table, column: str) -> Floats:
    positive, negative = _HEMISPHERES[column]
    unit = re.sub(r"decimal|degrees?|deg|dd|wgs ?84|orth|outh|ast|est|[°_, ]", "", table.units.get(column, "")).upper()
    if unit not in ("", positive, negative):
        raise InputError(
            f"{table.source}: the header gives {column} in {quoted(table.units[column])}; it needs degrees"
        )
    values = np.full(len(table), np.nan)
    for row, cell in enumerate(table.columns[column]):
        # No angle reaches a thousand, so a comma can only be the decimal mark.
        text = " ".join(cell.replace(",", ".").replace("\u2212", "-").upper().split())
        try:
            if is_number(text):
                values[row] = float(text)
                if unit == negative and values[row] < 0:
                    raise ValueError(f"is negative under a heading that says {negative}; keep the sign or the letter")
                values[row] *= -1 if unit == negative else 1
            elif cell.lower() not in EMPTY:
                values[row] = _angle(text, column, negative if unit == negative else positive)
        except ValueError as error:
            raise table.cell_fault(row, column, error) from None
    return values


def _angle(text: str, column: str, hemisphere: str) -> float:
    """From degrees with a letter, or with minutes and seconds."""
    match = _ANGLE.fullmatch(text)
    before, *numbers, after = match.groups() if match else (None, None)
    parts = [number for number in numbers if number]  # degrees, minutes, seconds
    if not match or (before and after) or "." in "".join(parts[:-1]) or any(float(p) >= 60 for p in parts[1:]):
        raise ValueError("is not an angle; write decimal degrees, as in -80.7425")
    side = before or after or hemisphere
    if side not in ("+", "-", *_HEMISPHERES[column]):
        raise ValueError(f"cannot be a {column}; are latitude and longitude swapped?")
    return (-1 if side in "-SW" else 1) * sum(float(part) / 60**place for place, part in enumerate(parts))


def _check_degrees(table: Table, points: Floats) -> None:
    for axis, (column, lowest, highest) in enumerate((("latitude", -90, 90), ("longitude", -180, 360))):
        for row in np.flatnonzero((points[:, axis] < lowest) | (points[:, axis] > highest))[:1]:
            swapped = abs(points[row, 1]) <= 90 and abs(points[row, 0]) <= 360
            advice = (
                "are latitude and longitude swapped?" if swapped else "it needs decimal degrees, and metres x and y"
            )
            raise table.cell_fault(row, column, f"is not between {lowest} and {highest}; {advice}")
    unset = (points[:, :2] == 0).all(axis=1)
    others = np.abs(points[~unset, :2]).max(axis=1, initial=0)
    if unset.any() and len(others) and (others > 20).all():
        raise table.fault(
            int(unset.argmax()), "is at latitude 0 and longitude 0, far from the rest; had it no GPS fix?"
        )


def _warn_of_unread_height(table: Table) -> None:
    for place in table.spare_places():
        heading, cells = table.grid.headings[place], table.cells_at(place)
        numbers = all(is_number(cell.replace(",", ".")) for cell in cells)
        if heading and numbers and set(cells) != {"0"} and not describes_signal(heading):
            warn(
                f"{table.source}: has no height, so all receivers are at 0. If {quoted(heading)} is the height, give "
                f"{column_option('z', heading)}; --column z= says that there is none"
            )
            return

"""Coordinates, in metres or in degrees, and the table of receivers."""

import re
from dataclasses import dataclass

import numpy as np

from pfl_sim import limits
from pfl_sim.errors import InputError, quoted, warn
from pfl_sim.files.cells import EMPTY, is_number
from pfl_sim.files.crs import Crs
from pfl_sim.files.headings import column_option, describes_signal
from pfl_sim.files.ignored import telling_places
from pfl_sim.files.markers import MARKERS
from pfl_sim.files.table import Table
from pfl_sim.files.units import DEGREES, METRES_IN
from pfl_sim.model.geography import Geography
from pfl_sim.model.geometry import Floats, Indices, Mask

_PART = r"(\d{1,3}(?:\.\d+)?)"
_ANGLE = re.compile(
    rf"([NSEW+-]?) ?{_PART} ?(?:[°º:] ?| |(?=[NSEW]|$))(?:{_PART} ?['′’:]? ?(?:{_PART} ?(?:[\"″”]|'')?)?)? ?([NSEW]?)"
)
_HEMISPHERES = {"latitude": ("N", "S"), "longitude": ("E", "W")}
_NEVER_A_HEIGHT = -9999
_FAR = 10  # times the width of all the other points: a marker such as -999 is no coordinate there
_DATUM = re.compile(r"\b(utm|wgs ?84|a?msl|asl|hae)\b|[, ]")


@dataclass(frozen=True, eq=False)
class Receivers:
    """In an order of their own, so that the order of a file's rows cannot change a result.

    A receiver that was moved has an entry for each of its places, all under one name.
    """

    names: list[str]
    coordinates: Floats  # x, y, z in metres; or latitude, longitude, altitude
    geographic: bool
    has_height: bool  # if not, the third coordinate is 0
    table: Table
    entry_of_row: Indices  # for each row of `table`
    crs: Crs | None = None  # that the table's x and y were converted from
    position_stds: list[float | None] | None = None  # m, for each entry; None where it is not stated

    @property
    def distinct(self) -> list[str]:
        return list(dict.fromkeys(self.names))

    @property
    def were_moved(self) -> bool:
        return len(self.distinct) < len(self.names)

    @property
    def width(self) -> float:
        """The diagonal of their box, in metres."""
        points = Geography.amid(self.coordinates).to_map(self.coordinates) if self.geographic else self.coordinates
        return float(np.linalg.norm(np.ptp(points, axis=0)))


def read_receivers(table: Table, crs: Crs | None = None) -> Receivers:
    if crs is not None and is_geographic(table):
        raise InputError(f"--crs: is for x and y, and {table.source} has latitude and longitude")
    periods = bool({"start", "stop"} & table.placement.matches.keys())
    rows = [(tuple(point), name) for name, point in _named_rows(table, periods, crs)]
    entries = {entry: number for number, entry in enumerate(sorted(set(rows)))}
    stds = dict(zip(rows, _position_stds(table), strict=True))
    return Receivers(
        names=[name for _, name in entries],
        coordinates=np.array([point for point, _ in entries]),
        geographic=is_geographic(table) or crs is not None,
        has_height=has_height(table),
        table=table,
        entry_of_row=np.array([entries[row] for row in rows]),
        crs=crs,
        position_stds=[stds[entry] for entry in entries] if "position_std" in table.columns else None,
    )


def _position_stds(table: Table) -> list[float | None]:
    if "position_std" not in table.columns:
        return [None] * len(table)
    stds = table.numbers("position_std", limits.COORDINATE, may_be_empty=True)
    for row in np.flatnonzero(stds < 0)[:1]:
        raise table.cell_fault(row, "position_std", "is negative; give metres, or 0 to hold the receiver fixed")
    return [None if np.isnan(std) else std for std in stds.tolist()]


def named_points(table: Table) -> dict[str, tuple[float, float, float]]:
    """The receivers in the table's order."""
    return {name: (x, y, z) for name, (x, y, z) in _named_rows(table, False, None)}


def _named_rows(table: Table, may_recur: bool, crs: Crs | None) -> list[tuple[str, list[float]]]:
    if not 2 <= len(table) <= limits.RECEIVERS:
        raise InputError(f"{table.source}: has {len(table)} receivers; it needs 2 to {limits.RECEIVERS}")
    names, points = table.names("receiver"), coordinates(table, crs)
    for row, name in enumerate(names):
        more_audio = "file" in table.columns and (points[row] == points[names.index(name)]).all()
        if not (may_recur or more_audio) and name in names[:row]:
            hint = "; if it was moved, give each row a start and a stop" * bool(table.beside)
            raise table.fault(row, f"the receiver {quoted(name)} appears twice{hint}")
    if name.casefold() in ("total", "sum") and np.allclose(points[:-1].sum(axis=0), points[-1]):
        raise table.fault(row, "is the sum of the rows above it, and no receiver; remove it")
    if not has_height(table) and "z" not in table.placement.declined:
        _warn_of_unread_height(table)
    return list(zip(names, points.tolist(), strict=True))


def is_geographic(table: Table) -> bool:
    return "latitude" in table.columns


def has_height(table: Table) -> bool:
    return "z" in table.columns or "depth" in table.columns


def coordinates(table: Table, crs: Crs | None, may_be_empty: bool = False) -> Floats:
    """One row for each of the table's. A row with no coordinates at all, if allowed, is NaN."""
    lengths: list[str] = [column for column in ("x", "y", "z", "depth") if column in table.columns]
    values = {column: _degrees(table, column) for column in _HEMISPHERES if column in table.columns}
    metres = dict(zip(lengths, _metres_in_units(table, lengths), strict=True))
    for column in lengths:
        values[column] = table.numbers(column, limits.COORDINATE / metres[column], may_be_empty=True)
    points = np.column_stack(list(values.values()))
    points[_markers(points)] = np.nan
    points *= [metres.get(column, 1.0) for column in values]
    # A height alone, filled down a whole column, does not make a point.
    absent = np.isnan(points[:, 0]) & np.isnan(points[:, 1]) & may_be_empty
    for row, axis in np.argwhere(np.isnan(points) & ~absent[:, None])[:1]:
        raise table.cell_fault(
            row,
            list(values)[axis],
            "is not a number"
            if np.isnan(values[list(values)[axis]][row])
            else "marks a missing value, and this one is needed",
        )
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
    if crs is not None and not is_geographic(table):
        return crs.read(table, points, metres["x"] if "x" in table.units else None)
    return points


def _markers(points: Floats) -> Mask:
    """Numbers such as -9999 that lie far from all the other points."""
    suspect = np.isin(points, MARKERS[np.abs(MARKERS) > 180])  # smaller ones are ordinary coordinates
    rest = np.ma.masked_invalid(np.where(suspect, np.nan, points))
    if not suspect.any() or not rest.count():
        return suspect & False
    far = np.abs(points - np.ma.median(rest, axis=0)) > _FAR * (rest.max(axis=0) - rest.min(axis=0)).max()
    return suspect & np.ma.filled(far & (rest.count(axis=0) > 1), points == _NEVER_A_HEIGHT)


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
        if (
            heading
            and numbers
            and place not in telling_places(table)
            and set(cells) != {"0"}
            and not describes_signal(heading)
        ):
            warn(
                f"{table.source}: has no height, so all receivers are at 0. If {quoted(heading)} is the height, give "
                f"{column_option('z', heading)}; --column z= says that there is none"
            )
            return

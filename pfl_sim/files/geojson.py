"""Writes tables with latitude, longitude and altitude as GeoJSON (RFC 7946)."""

import json
import math
from collections.abc import Iterable, Iterator
from datetime import datetime
from decimal import Decimal
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pfl_sim.files.text import replacing

if TYPE_CHECKING:
    import pandas as pd

Position = list[float]  # longitude, latitude, and the altitude if it is known

_COORDINATES = ("longitude", "latitude", "altitude")


def write_points(path: Path, table: "pd.DataFrame") -> None:
    """A Point for each row, with the other columns as its properties."""
    names = [name for name in table.columns if name not in _COORDINATES]
    columns = {str(name): table[name].tolist() for name in names}
    features = (
        _feature(_geometry([position] if position else []), {name: values[row] for name, values in columns.items()})
        for row, position in enumerate(_positions(table))
    )
    _write(path, features)


def write_lines(path: Path, table: "pd.DataFrame") -> None:
    """A line through the rows of each `track`, in the table's order; a Point if there is only one row.

    Its properties are `track`, the number of `points`, and the `start` and `end` of a column `time`.
    """
    positions, rows_of = _positions(table), dict[Any, list[int]]()
    times = table["time"].tolist() if "time" in table.columns else None
    for row, key in enumerate(table["track"].tolist()):
        if positions[row]:
            rows_of.setdefault(_value(key), []).append(row)

    def line(key: Any, rows: list[int]) -> dict[str, Any]:
        span = {"start": times[rows[0]], "end": times[rows[-1]]} if times else {}
        return _feature(_geometry([positions[row] for row in rows]), {"track": key, "points": len(rows), **span})

    _write(path, (line(key, rows) for key, rows in rows_of.items()))


def _positions(table: "pd.DataFrame") -> list[Position]:
    """Empty for a row that has no place."""
    values = table[[name for name in _COORDINATES if name in table.columns]].to_numpy(float, na_value=np.nan).tolist()
    return [
        [math.remainder(longitude, 360), latitude, *filter(math.isfinite, altitude)]
        if math.isfinite(longitude + latitude)
        else []
        for longitude, latitude, *altitude in values
    ]


def _geometry(positions: list[Position]) -> dict[str, Any] | None:
    if len(positions) < 2:
        return {"type": "Point", "coordinates": positions[0]} if positions else None
    size = min(map(len, positions))
    parts = _cut_at_antimeridian([position[:size] for position in positions])
    if len(parts) == 1:
        return {"type": "LineString", "coordinates": parts[0]}
    return {"type": "MultiLineString", "coordinates": parts}


def _cut_at_antimeridian(positions: list[Position]) -> list[list[Position]]:
    """Each step goes the short way round, and a map would draw one across 180° the long way (section 3.1.9)."""
    parts = [[positions[0]]]
    for start, end in pairwise(positions):
        if abs(end[0] - start[0]) > 180:
            edge = math.copysign(180, start[0])
            step = end[0] + 2 * edge - start[0]
            share = (edge - start[0]) / step if step else 0.0
            crossing = [first + share * (second - first) for first, second in zip(start[1:], end[1:], strict=True)]
            if start[0] != edge:
                parts[-1].append([edge, *crossing])
            parts.append([] if [-edge, *crossing] == end else [[-edge, *crossing]])
        parts[-1].append(end)
    return [part for part in parts if len(part) > 1] or [[positions[-1]] * 2]


def _feature(geometry: dict[str, Any] | None, properties: dict[str, Any]) -> dict[str, Any]:
    return {"type": "Feature", "geometry": geometry, "properties": {k: _value(v) for k, v in properties.items()}}


def _value(value: Any) -> Any:
    """JSON has no NaN, and its readers take numbers as floats: a Decimal goes as text, to keep its digits."""
    if isinstance(value, np.number | np.bool_):
        value = value.item()
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if str(value) in ("<NA>", "NaT", "NaN"):
        return None
    if isinstance(value, datetime):
        return value.isoformat()
    return f"{value:f}" if isinstance(value, Decimal) else str(value)


def _write(path: Path, features: Iterable[dict[str, Any]]) -> None:
    def lines() -> Iterator[str]:
        yield '{"type": "FeatureCollection", "features": ['
        for number, feature in enumerate(features):
            yield ",\n" if number else "\n"
            yield json.dumps(feature, allow_nan=False)
        yield "\n]}\n"

    with replacing(path) as temporary, temporary.open("w", encoding="utf-8", newline="\n") as file:
        file.writelines(lines())

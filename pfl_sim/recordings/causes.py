"""The usual ways in which input means something else than it says. Most of them amount to another speed."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pfl_sim.files.times import SAMPLE_RATES, TimeKind
from pfl_sim.files.units import METRES_IN, SECONDS_IN
from pfl_sim.model.geography import EQUATOR_RADIUS
from pfl_sim.recordings.inputs import ArrivalRows, DelayRows
from pfl_sim.recordings.request import Request
from pfl_sim.recordings.site import Site

_MEDIA = {"sound in air": 343.0, "sound in water": 1500.0, "radio": 299_792_458.0}  # m/s
_LENGTHS = {"ft": "feet", "in": "inches", "cm": "centimetres", "mm": "millimetres", "km": "kilometres"}
_TIMES = {"ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
_UTM_EASTINGS = 160_000, 840_000  # m, at the equator
_WIDEST = 10.0  # degrees: about the reach of radio from an aircraft
_SLOWEST = 30.0  # m/s; nothing that is located travels so slowly, so such a speed is in km/s
WEATHER = 1.1  # a medium's own speed is within this factor of its usual one


@dataclass(frozen=True)
class Cause:
    """With the input as it is, it would seem that waves travel `factor` times as fast as stated."""

    condition: str  # follows "if"
    factor: float = 1.0
    site: Site | None = None  # the receivers as they really stand, if no factor can say it
    stretch: float = 1.0  # of the stated receivers' x and y, against `site`; on the level it is like a factor
    negated: bool = False
    evident: bool = False  # from the file alone, so that it is tried however well the input fits


OPPOSITE_SIGN = Cause(
    "they have the opposite sign. A delay is the arrival at receiver_a minus that at receiver_b: add --flip-sign if "
    "yours are the other way round, or widen --region if the sources are outside it",
    negated=True,
)


def usual_causes(request: Request) -> list[Cause]:
    """Those that nothing in the input rules out."""
    return [*_of_times(request), *_of_speed(request.options.speed), *_of_positions(request.site)]


def _of_speed(stated: float) -> Iterator[Cause]:
    for medium, speed in _MEDIA.items():
        if abs(math.log(speed / stated)) > math.log(WEATHER):
            yield Cause(f"the speed is near {speed:.9g} m/s, that of {medium} (is the speed wrong?)", speed / stated)
    if stated < _SLOWEST:
        yield Cause(f"the speed is in km/s (give --speed {1000 * stated:g})", 1000.0)


def _of_positions(site: Site) -> Iterator[Cause]:
    receivers = site.receivers
    x, y = receivers.coordinates[:, :2].mean(axis=0).tolist()
    for first, second in ((1, 0), (0, 1))[: 2 - receivers.geographic] if receivers.crs is None else ():
        points = receivers.coordinates[:, [first, second, 2]]
        if (np.abs(points[:, :2]) <= (90, 360)).all() and np.ptp(points[:, :2], axis=0).max() < _WIDEST:
            names = "longitude and latitude" if first else "latitude and longitude"
            condition = f"the receivers' x and y, which look like degrees, are {names} (name the columns so)"
            if receivers.geographic:
                condition = "the receivers' latitude and longitude have changed places"
            yield Cause(condition, site=Site.of(replace(receivers, coordinates=points, geographic=True)))
    if receivers.geographic:
        return
    if "x" not in receivers.table.units:
        for unit, name in _LENGTHS.items():
            advice = f"say so in each coordinate's heading, as in x_{unit}"
            yield Cause(f"the receivers' positions are in {name} ({advice})", float(1 / METRES_IN[unit]))
    # Mercator's metres are shorter than the ground's by the cosine of the latitude.
    if max(abs(x), abs(y)) < math.pi * EQUATOR_RADIUS and (stretch := math.cosh(y / EQUATOR_RADIUS)) > WEATHER**0.25:
        like_utm = _UTM_EASTINGS[0] < x < _UTM_EASTINGS[1] and y > 0
        condition = (
            f"x and y are Web Mercator, which stretches lengths {stretch:.3g} times there (give --crs EPSG:3857)"
        )
        ground = Site.of(replace(receivers, coordinates=receivers.coordinates / (stretch, stretch, 1)))
        yield Cause(condition, site=ground, stretch=stretch, evident=not like_utm)


def _of_times(request: Request) -> Iterator[Cause]:
    rows = request.rows
    if rows.unit != 1 or (isinstance(rows, ArrivalRows) and rows.clock.kind is not TimeKind.SECONDS):
        return
    what = "the delays" if isinstance(rows, DelayRows) else "the times"
    for unit, name in _TIMES.items():
        yield Cause(f"{what} are in {name} (give --tdoa-unit {unit})", float(SECONDS_IN[unit]))
    yield Cause(f"{what} are metres of path (give --tdoa-unit m)", 1 / request.options.speed)
    for rate in SAMPLE_RATES:
        yield Cause(f"{what} count samples at about {rate} Hz (give your rate, as in --tdoa-unit {rate}Hz)", 1 / rate)

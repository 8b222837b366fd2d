"""What `track` reads beyond a `locate` request: its own options, and when each frame was."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from pfl_sim import limits
from pfl_sim.errors import InputError, quoted, warn
from pfl_sim.files.cells import is_number
from pfl_sim.model.geometry import Floats
from pfl_sim.model.propagation import Propagation
from pfl_sim.recordings.inputs import ArrivalRows
from pfl_sim.recordings.options import as_options
from pfl_sim.recordings.request import Request
from pfl_sim.validation import Settings

_LONGEST = 1e12  # s
_MANY_FRAMES = 10
_UNRELATED = 0.5  # a rank correlation of the frames' numbers and times below which the clock may restart in each

Seconds = Annotated[float, Field(ge=1e-9, le=_LONGEST)]


class TrackOptions(Settings):
    frame_period: Seconds | None = None
    acceleration_std: Annotated[float, Field(ge=0, le=limits.COORDINATE)] | None = None
    speed_std: Annotated[float, Field(ge=1e-9, le=limits.COORDINATE)] | None = None
    longest_gap: Seconds | None = None
    causal: bool = False


@dataclass(frozen=True, eq=False)
class Schedule:
    options: TrackOptions
    origin: Literal["arrivals", "column", "period"]
    start: float  # s, on the user's clock
    times: Floats  # each frame's, in s after `start`; NaN for a frame that has neither a time nor a measurement


def read_schedule(request: Request, **given: Any) -> Schedule:
    """`given` are the fields of `TrackOptions`."""
    options, rows = as_options(TrackOptions, given), request.rows
    if options.frame_period is not None:
        return _from_numbers(request, options, options.frame_period)
    stated = rows.frame_times
    if isinstance(rows, ArrivalRows) and len(rows.rows):
        heard = np.isfinite(rows.clock.fraction)
        start = int(rows.clock.whole[heard].min())
        times = rows.clock.whole - start + rows.clock.fraction
        # Arrivals that agree with a time column are the more exact of the two.
        if stated is None or np.ptp((times - stated)[heard]) < 0.5 * np.ptp(times[heard]):
            _check_common_clock(request, times)
            return Schedule(options, "arrivals", start, times)
    if stated is not None:
        return Schedule(options, "column", float(stated.min()), stated - stated.min())
    if len(rows.frames) == 1:
        return Schedule(options, "period", 0.0, np.zeros(1))
    raise InputError(
        f"{rows.table.source}: the frames have no times. Add a column `time`, in seconds, or give --frame-period if "
        "they are numbered at a steady rate"
    )


def _from_numbers(request: Request, options: TrackOptions, period: float) -> Schedule:
    rows = request.rows
    if request.is_stream:
        raise InputError(f"--frame-period: {rows.table.source} is one stream of arrivals, which have their own times")
    for frame, label in enumerate(rows.frames):
        if not (is_number(label) and abs(float(label)) * period <= _LONGEST):
            cause = (
                f"frame {quoted(label)} is not a number that --frame-period can multiply; add a column `time` instead"
            )
            raise rows.table.fault(int(np.argmax(rows.frame_of_row == frame)), cause)
    numbers = np.array([float(label) for label in rows.frames])
    if rows.frame_times is not None:
        warn(f"{rows.table.source}: the frames have times of their own, but --frame-period was used")
    return Schedule(options, "period", float(numbers.min() * period), (numbers - numbers.min()) * period)


def _check_common_clock(request: Request, times: Floats) -> None:
    """Arrival times that start again in each frame do not say when the frame was."""
    rows, heard = request.rows, np.flatnonzero(np.isfinite(times))
    assert isinstance(rows, ArrivalRows)
    if len(heard) < 2:
        return
    spans = np.zeros(len(times))
    np.maximum.at(spans, rows.frame_of, rows.times)
    numbered = all(map(is_number, rows.frames))
    if numbered:
        heard = heard[np.argsort([float(rows.frames[frame]) for frame in heard], kind="stable")]
    crossing = Propagation(request.options.speed).baselines(request.site.local).max() / request.options.speed
    at_once = np.ptp(times[heard]) < max(float(np.median(spans[heard])), crossing)
    remedy = "Give --frame-period, or add a column with each frame's time"
    if at_once and (len(heard) >= _MANY_FRAMES or not (np.diff(times[heard]) > 0).all()):
        raise InputError(
            f"{rows.table.source}: the frames have no times: all begin within {np.ptp(times[heard]):.2g} s "
            f"of each other, so the arrivals' clock seems to start again in each. {remedy}"
        )
    if numbered and len(heard) >= _MANY_FRAMES:
        ranks = times[heard].argsort().argsort()
        if abs(np.corrcoef(ranks, np.arange(len(heard)))[0, 1]) < _UNRELATED:
            warn(
                f"{rows.table.source}: the frames were sorted by their arrivals, and that order is unlike that of "
                f"their numbers. Does the clock start again in each frame? {remedy}"
            )

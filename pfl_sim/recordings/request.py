"""The first stage: everything that `locate` was given, read and checked."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from pfl_sim.audio.clips import is_audio
from pfl_sim.errors import InputError
from pfl_sim.inference.methods import Method
from pfl_sim.model.arrivals import Array
from pfl_sim.model.geometry import Mask
from pfl_sim.model.propagation import Propagation
from pfl_sim.model.settings import OspaSettings
from pfl_sim.model.space import Space
from pfl_sim.recordings.inputs import ArrivalRows, DelayRows, ReadOptions, Receivers, Truth, read_inputs
from pfl_sim.recordings.options import AudioOptions, Options, as_method, as_options
from pfl_sim.recordings.screening import check_array, check_load, screen
from pfl_sim.recordings.site import Site

if TYPE_CHECKING:
    from pfl_sim.recordings.listening import Listening

Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Request:
    site: Site
    rows: DelayRows | ArrivalRows
    used: Mask  # of the rows' measurements
    space: Space | None  # as stated
    options: Options
    method: Method
    truth: Truth | None
    ospa: OspaSettings
    listening: "Listening | None" = None  # if the measurements were made from audio

    @property
    def noun(self) -> str:
        """What one measurement is."""
        return "delay" if isinstance(self.rows, DelayRows) else "arrival"

    @property
    def is_stream(self) -> bool:
        return isinstance(self.rows, ArrivalRows) and self.rows.stream

    @property
    def left_out(self) -> dict[str, int]:
        """How many rows or measurements never reach the estimator, by the reason."""
        screened = {"impossible or repeated": int((~self.used).sum())}
        return {reason: count for reason, count in (dict(self.rows.table.left_out) | screened).items() if count}

    @property
    def surrounding_array(self) -> Array:
        """In the stated region, or else in a first one around the receivers."""
        return self.array(self.space or self.site.surroundings(self.options.speed, level=self.site.is_flat))

    def described(self, result: Result) -> Result:
        return result if self.listening is None else self.listening.describe(result)

    def array(self, space: Space) -> Array:
        return Array(self.site.local, space, Propagation(self.options.speed))


def read_request(
    measurements: Any,
    receivers: Any,
    truth: Any = None,
    *,
    region: Any = None,
    method: str | Mapping[str, Any] = "PFL-R",
    cutoff: float = 30.0,
    order: float = 1.0,
    tdoa_unit: str | float | None = None,
    flip_sign: bool = False,
    encoding: str | None = None,
    columns: Mapping[str, Any] | None = None,
    sheet: str | None = None,
    select: Mapping[str, Any] | None = None,
    crs: Any = None,
    timezone: str | None = None,
    band: Any = None,
    timing: str = "auto",
    detections: Any = None,
    windows_apart: bool = False,
    progress: bool = False,
    **stated: Any,
) -> Request:
    """The arguments are `locate`'s; `stated` are the fields of `Options`."""
    options, chosen = as_options(Options, stated), as_method(method)
    ospa = as_options(OspaSettings, {"cutoff": cutoff, "order": order})
    headings, rows_wanted = ({} if given is None else given for given in (columns, select))
    reading = ReadOptions(encoding, tdoa_unit, flip_sign, headings, sheet, rows_wanted, crs, timezone)
    audio = AudioOptions(band, timing, detections, windows_apart, progress)
    if paths := _audio_files(measurements, audio, reading):
        from pfl_sim.recordings.audio_inputs import read_audio  # tables need no signal processing

        inputs, listening = read_audio(paths, receivers, truth, reading, region, options, audio)
    else:
        inputs, listening = read_inputs(measurements, receivers, truth, reading, options.speed), None
    heard, rows = inputs.receivers, inputs.measurements
    if listening is None or listening.sounds.kept:
        heard, rows = _without_silent_receivers(heard, rows)
    site = Site.of(heard)
    space = None if region is None else site.stated_space(region)
    if options.model == "delays" and isinstance(rows, ArrivalRows) and rows.stream:
        raise InputError(f"--model delays: needs frames, and {rows.table.source} is one stream of arrivals")
    array = Array(site.local, space or site.surroundings(options.speed, level=site.is_flat), Propagation(options.speed))
    check_array(array, rows, options)
    check_load(array, rows, chosen)
    used, impossible = screen(array, rows, options)
    request = Request(site, rows, used, space, options, chosen, inputs.truth, ospa, listening)
    if impossible:
        from pfl_sim.recordings.calibration.misreadings import refuse_impossible  # only now is an estimator needed

        refuse_impossible(request, impossible)
    return request


def _audio_files(measurements: Any, audio: AudioOptions, reading: ReadOptions) -> list[Path]:
    """Empty, if the measurements are tables. A dead battery can leave a file with nothing to tell its kind by."""
    given = measurements if isinstance(measurements, list | tuple) else [measurements]
    paths = [Path(path) for path in given if isinstance(path, str | os.PathLike)]
    if any(map(is_audio, paths)):
        misplaced, cause = {"unit": reading.unit, "flip-sign": reading.flip_sign or None}, "is for tables, and"
    else:
        misplaced = {"band": audio.band, "timing": audio.timing != "auto" or None, "detections": audio.detections}
        paths, cause = [], "is for WAV and FLAC files, and none of"
    for option in (option for option, value in misplaced.items() if value is not None):
        raise InputError(f"--{option}: {cause} the input is audio")
    return paths


def _without_silent_receivers(
    receivers: Receivers, rows: DelayRows | ArrivalRows
) -> tuple[Receivers, DelayRows | ArrivalRows]:
    """A list of receivers often has more than were in use, some of them far away. They must change nothing."""
    in_use = np.unique(rows.pairs if isinstance(rows, DelayRows) else rows.receiver_of)
    if len(in_use) < 2:
        raise InputError(f"{rows.table.source}: has arrivals at {len(in_use)} of the receivers; it needs two or more")
    if isinstance(rows, DelayRows):
        rows = replace(rows, pairs=np.searchsorted(in_use, rows.pairs))
    else:
        rows = replace(rows, receiver_of=np.searchsorted(in_use, rows.receiver_of))
    names, stds = [receivers.names[i] for i in in_use], receivers.position_stds
    stds = stds and [stds[i] for i in in_use]
    return replace(receivers, names=names, coordinates=receivers.coordinates[in_use], position_stds=stds), rows

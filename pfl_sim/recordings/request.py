"""Everything that `locate` was given, read and checked. No estimator is loaded for this."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pydantic import ValidationError

from pfl_sim import limits
from pfl_sim.errors import InputError, quoted
from pfl_sim.files.measurements import RECEIVERS, TDOAS, TRUTH, Recording, parse_receivers, parse_tdoas, parse_truth
from pfl_sim.inference.methods import Method
from pfl_sim.model.geometry import Delays, Floats, Indices, Mask, Setup
from pfl_sim.model.settings import OspaSettings, noise_fault
from pfl_sim.recordings.inputs import as_conditions, as_method, as_table, seconds_in
from pfl_sim.recordings.screening import usable_delays, warn_about_geometry
from pfl_sim.validation import explain


@dataclass(frozen=True, eq=False)
class Request:
    recording: Recording
    used: Mask  # of the recording's delays
    setup: Setup
    method: Method
    truth: dict[str, Floats] | None
    ospa: OspaSettings
    checks: bool

    @cached_property
    def _frame_starts(self) -> Indices:
        return np.searchsorted(self.recording.frame_of, np.arange(len(self.recording.frames) + 1))

    def delays_of(self, frame: int) -> Delays:
        rows = slice(*self._frame_starts[frame : frame + 2])
        used = self.used[rows]
        starts = np.searchsorted(self.recording.sensor_of[rows][used], np.arange(1, len(self.setup.pairs)))
        return np.split(self.recording.delays[rows][used], starts)


def read_request(
    tdoas: Any,
    receivers: Any,
    truth: Any,
    *,
    method: str | Mapping[str, Any] = "PFL-R",
    tdoa_unit: str | float | None = None,
    flip_sign: bool = False,
    cutoff: float = 30.0,
    order: float = 1.0,
    encoding: str | None = None,
    checks: bool = True,
    **conditions: Any,
) -> Request:
    """The arguments are `locate`'s."""
    settings, chosen, unit = as_conditions(**conditions), as_method(method), seconds_in(tdoa_unit)
    try:
        ospa = OspaSettings(cutoff=cutoff, order=order)
    except ValidationError as error:
        raise InputError(explain(error, lambda key: f"--{key[0]}")) from None
    positions = parse_receivers(as_table(receivers, "receivers", RECEIVERS, encoding))
    recording = parse_tdoas(as_table(tdoas, "tdoas", TDOAS, encoding), positions, unit, flip_sign)
    known = None if truth is None else parse_truth(as_table(truth, "truth", TRUTH, encoding), recording.frames)
    setup = settings.setup_with(recording.receivers, recording.pairs)
    if fault := noise_fault(setup):
        raise InputError(f"--noise-std: {fault}")
    _check_load(recording, chosen)
    used = usable_delays(recording, setup, strict=checks)
    warn_about_geometry(setup)
    return Request(recording, used, setup, chosen, known, ospa, checks)


def _check_load(recording: Recording, method: Method) -> None:
    table, sensors = recording.table, len(recording.pairs)
    if len(recording.frames) * sensors > limits.FRAME_SENSORS:
        raise InputError(f"{table.source}: frames times pairs is more than the limit of {limits.FRAME_SENSORS:g}")
    _, firsts, counts = np.unique(
        recording.frame_of * sensors + recording.sensor_of, return_index=True, return_counts=True
    )
    try:
        method.check_load(int(counts.max(initial=0)))
    except InputError as error:
        first = firsts[counts.argmax()]
        hint = "" if "frame" in table.columns else ". With no frame column, all rows are one frame"
        frame = quoted(recording.frames[recording.frame_of[first]])
        raise table.fault(recording.rows[first], f"frame {frame} has {error}{hint}") from None

"""`read_inputs` for audio. Its truth's times may count from the first sample, and its sounds may have an end."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pfl_sim.files.headings import chosen_places
from pfl_sim.files.times import TimeKind, read_times
from pfl_sim.files.truth import Truth
from pfl_sim.model.geometry import Floats
from pfl_sim.recordings.inputs import Inputs, ReadOptions, ReadTable, Receivers, read_inputs
from pfl_sim.recordings.listening import Listening, listen
from pfl_sim.recordings.options import AudioOptions, Options


def read_audio(
    paths: Sequence[Path],
    receivers: Any,
    truth: Any,
    reading: ReadOptions,
    region: Any,
    options: Options,
    audio: AudioOptions,
) -> tuple[Inputs, Listening]:
    heard: list[Listening] = []

    def measure(array: Receivers, read: ReadTable) -> pd.DataFrame:
        heard.append(listen(paths, array, read, region, options, audio))
        return heard[0].measurements

    inputs = read_inputs(measure, receivers, truth, reading, options.speed)
    return replace(inputs, truth=inputs.truth and _at_sounds(inputs.truth, heard[0])), heard[0]


def _at_sounds(truth: Truth, listening: Listening) -> Truth:
    """With an `end`, each sound is scored against the row that overlaps it and fits its arrivals best.

    Other rows from that place that it overlaps are part of it, and each row that is left is a frame with a miss.
    """
    table, origin = truth.table, listening.recording.origin
    if not table.has("time"):
        return truth
    first_sample = 0 if origin is None else origin.value / 1e9

    def seconds(column: str) -> Floats:
        times = read_times(table, column)
        return times.seconds[truth.rows] - first_sample * (times.kind is not TimeKind.SECONDS)

    starts, ends = seconds("time"), chosen_places(table.grid.headings, ["end"])
    if not ends and listening.sounds.kept:
        return replace(truth, path_times=starts + first_sample)
    if ends:
        table.use("end", ends[0])
    stops, array = np.fmax(seconds("end"), starts) if ends else starts, listening.array
    lags = array.propagation.ranges(listening.site.to_local(truth.coordinates), array.receivers) / array.speed
    chosen, frame_of, left = [], [], np.ones(len(starts), np.bool_)
    for frame, sound in enumerate(listening.sounds.kept):
        emissions = (sound.arrivals - lags)[:, sound.agreeing]
        began, misfits = emissions.mean(axis=1), emissions.std(axis=1)
        overlapping = (starts <= began + sound.duration + misfits) & (stops >= began - misfits)
        if overlapping.any():
            row = int(np.where(overlapping, misfits, np.inf).argmin())
            left &= ~(overlapping & (truth.coordinates == truth.coordinates[row]).all(axis=1))
            chosen.append(row)
            frame_of.append(frame)
    heard, missed = len(listening.sounds.kept), np.flatnonzero(left).tolist()
    rows, frames = np.array(chosen + missed, np.int64), list(map(str, range(heard + len(missed))))
    return replace(
        truth,
        frames=frames,
        known=np.ones(len(frames), np.bool_),
        frame_of=np.array([*frame_of, *range(heard, len(frames))], np.int64),
        coordinates=truth.coordinates[rows],
        rows=truth.rows[rows],
        by_time=False,
        path_times=starts[rows] + first_sample,
    )

"""Runs the tracker on a fitted recording, and puts its rows in the form that `locate` checks and writes."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from pfl_sim.model.arrivals import ROUGH
from pfl_sim.model.geometry import Indices, Mask
from pfl_sim.progress import progress
from pfl_sim.recordings.calibration.fit import Fitted
from pfl_sim.recordings.estimating import Findings, Sources
from pfl_sim.recordings.flags import FLAGS
from pfl_sim.recordings.inputs import ArrivalRows
from pfl_sim.recordings.located import timing_of
from pfl_sim.recordings.tracks.mirrors import with_mirror_images
from pfl_sim.recordings.tracks.schedule import Schedule
from pfl_sim.recordings.tracks.steps import steps_of
from pfl_sim.recordings.uncertainty import with_uncertain_array
from pfl_sim.tracking.motion import Stated
from pfl_sim.tracking.tracker import Tracker, Tracks


@dataclass(frozen=True, eq=False)
class Followed:
    schedule: Schedule
    tracks: Tracks  # in map metres, and in seconds as the schedule's
    findings: Findings  # with one source for each row of the tracks


def follow(fitted: Fitted, schedule: Schedule, shown: bool = False) -> Followed:
    """`shown` is whether to show the progress."""
    steps, options, array = steps_of(fitted, schedule, shown), schedule.options, fitted.model.array
    stated = Stated(options.acceleration_std, options.speed_std, options.longest_gap)
    counted = partial(progress, total=len(steps.times), unit="sound" if steps.at_sounds else "frame", shown=shown)
    tracker = Tracker(steps, steps.times, array.space.region, stated, counted)
    tracks = tracker.causal() if options.causal else tracker.whole()
    if steps.at_sounds:
        tracks = tracks[tracks.heard > 0.5]
        tracks = replace(tracks, existence=tracks.existence * steps.existence[tracks.frame])
    tracks = replace(tracks, covariances=tracks.covariances * fitted.widening)

    source_of = np.full(len(fitted.request.used), -1)
    steps.assign(tracks.frame, tracks.picks, source_of)
    findings = Findings(fitted, _as_sources(fitted, tracks, steps.frame_of[tracks.frame]), source_of)
    if fitted.model.timed:
        source_of[_wrong_peaks(findings)] = -1
    return Followed(schedule, tracks, with_uncertain_array(findings))


def _as_sources(fitted: Fitted, tracks: Tracks, frame_of: Indices) -> Sources:
    tracks, to_image = with_mirror_images(fitted.model, tracks)
    raised = {"mirror": to_image.any(axis=1), "edge": fitted.model.array.space.on_edge(tracks.positions)}
    flags = np.column_stack([raised.get(name, np.zeros(len(frame_of), np.bool_)) for name in FLAGS])
    return Sources(frame_of, tracks.positions, tracks.spreads, tracks.existence, tracks.positions + to_image, flags)


def _wrong_peaks(findings: Findings) -> Mask:
    """The measurements that a track holds, but that say nothing of its position."""
    fitted, residuals = findings.fitted, pd.Series(timing_of(findings).residuals)
    if isinstance(fitted.request.rows, ArrivalRows):
        residuals -= residuals.groupby(findings.source_of).transform("median")
    return np.asarray(residuals.abs() > 2 * ROUGH * fitted.noise_std)

"""The last stage: the warnings, what `track` returns, and how its tables are put together."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pfl_sim.errors import warn
from pfl_sim.model.geometry import Floats, Indices
from pfl_sim.model.track_metric import Paths, score_tracks
from pfl_sim.recordings.checking import check
from pfl_sim.recordings.estimating import Findings
from pfl_sim.recordings.inputs import ArrivalRows
from pfl_sim.recordings.located import assignment_table, receiver_table, settings_of, source_table, timing_of
from pfl_sim.recordings.scoring import score_table, scored_groups, with_scored_truth
from pfl_sim.recordings.tracks.following import Followed
from pfl_sim.tracking.gaussians import VELOCITY

_FEW_POINTS = 3
_MANY_TRACKS, _MANY_POINTS = 5, 0.2  # short tracks, and their share of all points, that are warned of


@dataclass(frozen=True, eq=False)
class Tracked:
    """The result of `track`. docs/tracking.md describes the columns.

    Attributes:
        tracks: one row for each track at each frame.
        assignments: one row for each delay or arrival, with the track that it went to.
        scores: one row for each frame if the truth was given, and otherwise None.
        settings: the model and every value that it was given, stated or fitted.
        receivers: one row for each receiver in use, with what was fitted for it.
    """

    tracks: pd.DataFrame
    assignments: pd.DataFrame
    scores: pd.DataFrame | None
    settings: dict[str, Any]
    receivers: pd.DataFrame


def tabulate(followed: Followed) -> Tracked:
    findings, tracks = check(followed.findings), followed.tracks
    fitted, timing, motion = findings.fitted, timing_of(findings), tracks.motion
    _warn_about_fragments(followed)
    sources = source_table(findings, timing, tracks.track)
    return Tracked(
        tracks=_track_table(followed, sources),
        assignments=assignment_table(findings, timing, tracks.track).rename(columns={"source": "track"}),
        scores=None if fitted.request.truth is None else _score_table(followed),
        settings=settings_of(fitted) | {"acceleration_std": motion.acceleration_std, "speed_std": motion.speed_std},
        receivers=receiver_table(fitted),
    )


def _warn_about_fragments(followed: Followed) -> None:
    lengths = np.bincount(followed.tracks.track)
    short = lengths[lengths < _FEW_POINTS]
    if len(short) >= _MANY_TRACKS and short.sum() > _MANY_POINTS * lengths.sum():
        stated = [name for name, value in vars(followed.tracks.motion.stated).items() if value is not None]
        options = " and ".join("--" + name.replace("_", "-") for name in stated)
        warn(
            f"{len(short)} of {len(lengths)} tracks have fewer than {_FEW_POINTS} points. If they should join, check "
            "the frames' times, and "
            + (f"whether {options} allow it" if stated else "try --speed-std or --longest-gap")
        )


def _since_frame(followed: Followed) -> Floats:
    """How long after its frame's time each row is."""
    return followed.tracks.time - followed.schedule.times[followed.findings.sources.frame_of]


def _track_table(followed: Followed, sources: pd.DataFrame) -> pd.DataFrame:
    tracks, schedule, request = followed.tracks, followed.schedule, followed.findings.fitted.request
    site, rows, frame_of = request.site, request.rows, followed.findings.sources.frame_of
    times = np.round(schedule.start + tracks.time, 9)
    if isinstance(rows, ArrivalRows) and schedule.origin == "arrivals":
        times = rows.clock.restore(frame_of, 0 * frame_of, _since_frame(followed))
    stretch = np.ones((len(frame_of), 3))
    if site.geography is not None:
        stretch = site.geography.stretch(site.to_coordinates(tracks.positions))
    variances = np.diagonal(tracks.covariances, axis1=1, axis2=2)[:, VELOCITY].clip(0)
    table = {
        "track": tracks.track,
        "frame": sources["frame"],
        "time": times,
        **{axis: sources[axis] for axis in site.axes},
        **dict(zip(("vx", "vy", "vz"), (tracks.states[:, VELOCITY] * stretch).T, strict=True)),
        **{name: sources[name] for name in ("existence", "std_x", "std_y", "std_z")},
        **dict(zip(("std_vx", "std_vy", "std_vz"), (np.sqrt(variances) * stretch).T, strict=True)),
        "heard": tracks.heard,
    }
    return pd.DataFrame(table | {name: sources[name] for name in sources if name not in (*table, "source")})


def _score_table(followed: Followed) -> pd.DataFrame:
    """`locate`'s scores, with GOSPA and its parts. Switches need a truth that says which source is which."""
    emissions = _since_frame(followed)
    findings = with_scored_truth(followed.findings, emissions)
    request, scores = findings.fitted.request, score_table(findings, emissions)
    truth, site, ospa = request.truth, request.site, request.ospa
    assert truth is not None
    true, found = truth.coordinates.copy(), site.to_coordinates(findings.sources.positions).copy()
    if not truth.has_height:
        true[:, 2] = found[:, 2] = 0
    places = _places_in_time(followed, len(scores))
    true_frames, frames = np.zeros(len(true), np.int64), np.zeros(len(found), np.int64)
    for place, (_, _, own, theirs) in zip(places, scored_groups(findings, emissions), strict=True):
        true_frames[own] = frames[theirs] = place
    labels = np.arange(len(true)) if truth.ids is None else np.unique(truth.ids, return_inverse=True)[1]
    paths = Paths(labels, true_frames, site.to_local(true)), Paths(followed.tracks.track, frames, site.to_local(found))
    result = score_tracks(*paths, len(scores), ospa.cutoff, ospa.order)
    switches = np.nan if truth.ids is None else result.switches[places]
    return scores.assign(gospa=result.gospa[places], gospa_position=result.position[places], switches=switches)


def _places_in_time(followed: Followed, groups: int) -> Indices:
    """Each scored group's place in time. A stream's are in order, and frames that only the truth has go last."""
    findings: Findings = followed.findings
    if findings.fitted.request.is_stream:
        return np.arange(groups)
    times = np.pad(followed.schedule.times, (0, groups - len(followed.schedule.times)), constant_values=np.inf)
    return times.argsort(kind="stable").argsort()

"""Scores for tracks: OSPA and GOSPA (Rahmathullah, García-Fernández and Svensson, 2017) at each frame, and labels."""

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pfl_sim.model.geometry import Floats, Indices
from pfl_sim.model.metric import score

_PURE = 0.9  # of a track's rows: the share on one source that makes it that source's alone
_UNMATCHED = -1


class Paths(NamedTuple):
    """True or estimated tracks: one row for each label at each frame."""

    labels: Indices
    frames: Indices
    positions: Floats


@dataclass(frozen=True, eq=False)
class TrackScore:
    """The arrays have one entry a frame. With cutoff c and order p, GOSPA (α = 2) is

    (position + cᵖ/2 · (missed + false) + cᵖ · switches)^(1/p)
    """

    ospa: Floats
    gospa: Floats
    position: Floats  # Σ distanceᵖ over the matches
    missed: Indices
    false: Indices
    switches: Floats  # 1 for a source that changes track; ½ for one that loses its track, or regains one
    matches: Indices  # (matches, 2): rows of the truth and of the estimates
    followed: int  # sources with exactly one track, which keeps to that source and covers half its frames
    false_tracks: int  # those that match a source in less than half of their rows


class _FrameScore(NamedTuple):
    ospa: float
    position: float  # in units of cᵖ, so that a high order does not overflow
    missed: int
    false: int
    switches: float


def score_tracks(truth: Paths, found: Paths, frames: int, cutoff: float, order: float) -> TrackScore:
    parts, matches = list[_FrameScore](), [np.empty((0, 2), np.int64)]
    last_track: dict[int, int] = {}
    for true_rows, rows in zip(_by_frame(truth, frames), _by_frame(found, frames), strict=True):
        # With α = 2, GOSPA's best assignment is OSPA's.
        result = score(truth.positions[true_rows], found.positions[rows], cutoff, order)
        true_matched, matched = true_rows[result.matches[:, 0]], rows[result.matches[:, 1]]
        matches.append(np.column_stack([true_matched, matched]))
        distances = np.linalg.norm(truth.positions[true_matched] - found.positions[matched], axis=1)
        track_of = dict.fromkeys(truth.labels[true_rows].tolist(), _UNMATCHED)
        track_of.update(zip(truth.labels[true_matched].tolist(), found.labels[matched].tolist(), strict=True))
        position = float(((distances / cutoff) ** order).sum())
        parts.append(_FrameScore(result.total, position, result.missed, result.false, _switches(last_track, track_of)))
    each = {field: np.array([getattr(part, field) for part in parts]) for field in _FrameScore._fields}
    pairs = np.concatenate(matches)
    followed, false_tracks = _labels(truth, found, pairs)
    return TrackScore(
        ospa=each["ospa"],
        gospa=cutoff * (each["position"] + (each["missed"] + each["false"]) / 2 + each["switches"]) ** (1 / order),
        position=each["position"] * cutoff**order,
        missed=each["missed"],
        false=each["false"],
        switches=each["switches"],
        matches=pairs,
        followed=followed,
        false_tracks=false_tracks,
    )


def _by_frame(paths: Paths, frames: int) -> list[Indices]:
    order = np.argsort(paths.frames, kind="stable")
    return np.split(order, np.searchsorted(paths.frames[order], np.arange(1, frames)))


def _switches(last_track: dict[int, int], track_of: dict[int, int]) -> float:
    """Count one frame's switches, and remember its tracks. A source's first track is no switch."""
    count = 0.0
    for source, track in track_of.items():
        if source in last_track and last_track[source] != track:
            count += 0.5 if _UNMATCHED in (last_track[source], track) else 1.0
        if source in last_track or track != _UNMATCHED:
            last_track[source] = track
    return count


def _labels(truth: Paths, found: Paths, matches: Indices) -> tuple[int, int]:
    """The number of sources followed by one track, and of false tracks."""
    lives, lengths = Counter(truth.labels.tolist()), Counter(found.labels.tolist())
    together = Counter(zip(found.labels[matches[:, 1]].tolist(), truth.labels[matches[:, 0]].tolist(), strict=True))
    source_of, matched = dict[int, int](), Counter[int]()
    for (track, source), count in together.most_common():
        source_of.setdefault(track, source)
        matched[track] += count
    tracks_of = Counter(source_of.values())
    followed = sum(
        tracks_of[source] == 1 and together[track, source] >= max(_PURE * lengths[track], lives[source] / 2)
        for track, source in source_of.items()
    )
    return followed, sum(2 * matched[track] < length for track, length in lengths.items())

"""What the later frames say of the earlier ones: where each track began and ended, and which measurements are its."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import expit

from pfl_sim.flow.kernels import Kernels
from pfl_sim.model.geometry import Floats, Indices, Mask
from pfl_sim.tracking.gaussians import POSITION, log_density
from pfl_sim.tracking.motion import Motion
from pfl_sim.tracking.motion_fit import own_motion
from pfl_sim.tracking.owners import Owners
from pfl_sim.tracking.points import (
    DORMANT,
    PROVEN,
    STEADY,
    Points,
    expectation,
    join,
    log_gains,
    only,
    positions_of,
    spreads_of,
    still_followed,
    widths,
)
from pfl_sim.tracking.scans import Scans, taken_by
from pfl_sim.tracking.smoothing import SETTLED, equivalents_of, smooth
from pfl_sim.tracking.stepping import absorb, predicted_to, update
from pfl_sim.tracking.stitching import stitch

_BROAD_PRIOR = 10.0  # times the error that the search gave: an update from there could only do worse
_NEAR = 30.0  # errors of the position
_WINDOW = 11  # points over which a track's picks are counted
_WELL = 0.6  # the quantile of those counts from which a track is heard well
_WHOLE = 0.8  # of a track's best log ratio: what a seldom source must reach in a frame of its past
_CERTAIN = 1e-16  # the least probability that is told from 0

Closed = Callable[[int], Indices]
"""The measurements of a frame that belong to other tracks."""


class _Past(NamedTuple):
    frames: Scans
    times: Floats
    spare: Indices  # the frames with measurements that no track owns
    motion: Motion


def look_back(points: Points, frames: Scans, times: Floats, sizes: Indices, motion: Motion) -> Points:
    """From the filter's history to smoothed tracks, in which `log_odds` and `heard` go by the whole recording."""
    tracks = list(filter(len, map(_until_its_end, split(points))))
    tracks = [track if track["heard"].mean() > STEADY / 2 else only(track, track["heard"] > 0.5) for track in tracks]
    tracks = [track for track in tracks if len(track)]
    owners = Owners(tracks)
    past = _Past(frames, times, owners.with_spare(sizes), motion)
    for number in np.argsort(-owners.richness, kind="stable").tolist():
        track = owners.what_is_left(number, tracks[number])
        if len(track):
            track = _from_its_start(track, past, partial(owners.closed_to, number))
            owners.settle(number, track)
        tracks[number] = track
    del owners
    points = join([points[:0], *stitch([track for track in tracks if len(track)], motion)])
    if not len(points):
        return points
    gains, ends = _revise(points, frames, motion), np.cumsum([len(track) for track in split(points)])
    proven = [_is_proven(track, own, motion) for track, own in zip(split(points), np.split(gains, ends), strict=False)]
    return points[np.repeat(proven, np.diff(ends, prepend=0))]


def split(points: Points) -> list[Points]:
    """Views of each track's points."""
    return np.split(points, np.flatnonzero(np.diff(points["track"])) + 1) if len(points) else []


def smooth_in_place(points: Points, motion: Motion) -> None:
    for track in split(points):
        track["mean"], track["covariance"] = _smoothed(track, motion)


def _smoothed(track: Points, motion: Motion, leave_own_out: bool = False) -> Kernels:
    equivalents = equivalents_of(track, motion)
    return smooth(equivalents, own_motion(equivalents, motion), leave_own_out)


def _until_its_end(track: Points) -> Points:
    """The points at which the source more likely than not existed, given all that followed.

    It exists at one point if it does at the next, or else if it died between the two.
    """
    filtered, survival = expit(track["log_odds"]), track["survival"][1:]
    died = (filtered[:-1] * (1 - survival) / (1 - filtered[:-1] * survival)).tolist()
    gone = (1 - filtered[-1]) * np.cumprod([1.0, *(1 - value for value in reversed(died))])[::-1]
    gone = np.clip(gone, _CERTAIN, 1 - _CERTAIN)
    track["log_odds"] = np.log((1 - gone) / gone)
    return only(track, gone < 0.5)


def _from_its_start(track: Points, past: _Past, closed: Closed) -> Points:
    """The track, extended back to where its source began.

    One that was born faint may have begun on the wrong measurements, and drifted onto its source. So its first
    points are also made anew, from where it was first heard well, and the better account is kept.
    """
    whole, score = _backwards(track, past, closed)
    anchor = 0 if track["confirmed"][0] else _first_heard_well(track)
    if anchor:
        anew, new_score = _backwards(track[anchor:], past, closed)
        if new_score > score + track["score"][anchor] - track["score"][0]:
            return anew
    return whole


def _first_heard_well(track: Points) -> int:
    counts = np.convolve((track["picks"] >= 0).sum(axis=1) * track["heard"], np.ones(_WINDOW), "same")
    return min(int(np.argmax(counts >= np.quantile(counts, _WELL))), len(track) - 1) if len(track) > _WINDOW else 0


def _turned_back(track: Points, motion: Motion) -> Points:
    """The track's first point, with what its later ones say of the source, as the start of a track into the past."""
    means, covariances = smooth(equivalents_of(track[:SETTLED], motion), motion)
    point = track[:1].copy()
    point["mean"], point["covariance"], point["confirmed"], point["score"] = means[0], covariances[0], False, 0.0
    point["duty"] = point["heard_duty"] = track["heard_duty"][-1]
    point["trials"], point["heard_at"] = min(track["trials"][-1], SETTLED), point["time"]
    return point


def _backwards(track: Points, past: _Past, closed: Closed) -> tuple[Points, float]:
    """Run the same filter from a track's first point into the past. Returns the longer track, and the score gained."""
    frames, times, spare, motion = past
    first, steady = int(track["frame"][0]), track["heard_duty"][-1] > STEADY / 2
    # A source that seldom sounds loses little by a silent frame, and such frames are many.
    indices = range(first - 1, -1, -1) if steady else spare[: np.searchsorted(spare, first)][::-1][:SETTLED].tolist()
    if not indices:
        return track, 0.0
    point = _turned_back(track, motion)
    path, least, unheard = [point], _WHOLE * track["ratio"].max() or math.inf, 0
    for index in indices:
        if point["log_odds"].item() < DORMANT or not still_followed(point, times[index], motion).item():
            break
        if unheard > min(SETTLED, 2 * track["heard"][:SETTLED].sum()):  # a short track cannot be followed far
            break
        frame, point = frames[index], predicted_to(point, index, times[index], motion)
        heard = frame.update(expectation(point), taken_by(frame, closed(index)))
        # No search competes here, so a rare and loud source must not settle for a part of some other one.
        if not (steady or heard.log_ratios > least):
            heard = heard._replace(log_ratios=-PROVEN - abs(heard.log_ratios))
        update(point, heard, motion)
        path.append(point)
        unheard = 0 if point["heard_in"].item() == index else unheard + 1
    earlier = _until_its_end(join(path))
    return join([earlier[:0:-1], track]), float(earlier["score"][-1]) if len(earlier) else 0.0


def _revise(points: Points, frames: Scans, motion: Motion) -> Floats:
    """Update every frame again, in place, with what each track's other frames predict for it.

    Returns what each point adds to its track's log odds, or NaN where it is left as it was.
    """
    gains, as_it_was, first = np.full(len(points), np.nan), _beyond_doubt(points), 0
    for track in split(points):
        kept, first = as_it_was[first : first + len(track)], first + len(track)
        if not kept.all():
            means, covariances = _smoothed(track, motion, leave_own_out=True)
            spreads = np.sqrt(np.trace(covariances[:, POSITION, POSITION], axis1=1, axis2=2))
            kept |= track["found"] & (spreads > _BROAD_PRIOR * widths(track))
            track["mean"][~kept], track["covariance"][~kept] = means[~kept], covariances[~kept]
    points["ghostly"] = 0

    for rows in _by_frame(points, np.isin(points["frame"], points["frame"][~as_it_was])):
        rows, others = rows[~as_it_was[rows]], rows[as_it_was[rows]]
        if len(rows):
            group = only(points, rows)
            frame = frames[int(group["frame"][0])]
            heard = frame.update(expectation(group), taken_by(frame, points["picks"][others]))
            absorb(group, heard, motion)
            points[rows], gains[rows] = group, log_gains(group, heard.log_ratios)
    return gains


def _by_frame(points: Points, chosen: Mask) -> list[Indices]:
    rows = np.flatnonzero(chosen)
    rows = rows[np.argsort(points["frame"][rows], kind="stable")]
    return np.split(rows, np.flatnonzero(np.diff(points["frame"][rows])) + 1)


def _beyond_doubt(points: Points) -> Mask:
    """The points that their own frame proves, with no other track near enough to trade picks.

    A source that seldom sounds is left as it is too: its other frames are too far off to say more.
    """
    # Frames are set far apart on a fourth axis, so that one search finds each point's neighbour in its own frame.
    positions, reach = positions_of(points), _NEAR * widths(points)
    places = np.column_stack([positions, points["frame"] * 2 * reach.max()])
    distances, _ = KDTree(places).query(places, k=[2])  # the nearest of all is the point itself
    alone = distances.ravel() > reach
    return alone & (points["ratio"] > PROVEN) | (points["duty"] < STEADY / 2)


def _is_proven(track: Points, gains: Floats, motion: Motion) -> bool:
    """Whether a track's best stretch still pays for its birth, now that all the others have had their say."""
    if (np.isnan(gains) & track["confirmed"]).any():
        return True
    totals = np.cumsum([0, *np.nan_to_num(gains)])
    at_peak = log_density(np.zeros(3), spreads_of(track)[widths(track).argmax()], motion)
    return bool((totals - np.minimum.accumulate(totals)).max() > math.log(motion.region.volume) + at_peak)

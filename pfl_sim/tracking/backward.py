"""What the later frames say of the earlier ones: where each track began and ended, and which measurements are its.

The filter weighs a track against clutter alone, so a ghost can live off a few sensors of a source that it has not
found yet. Here the tracks take their measurements in turn, strongest first, and each must be likely on what is left.
"""

import math
from collections import defaultdict

import numpy as np
from scipy.spatial import KDTree

from pfl_sim.flow.kernels import Kernels
from pfl_sim.model.geometry import Floats, Indices, Mask
from pfl_sim.model.picks import same_picks
from pfl_sim.tracking.gaussians import POSITION, log_density
from pfl_sim.tracking.motion import Motion
from pfl_sim.tracking.motion_fit import own_motion
from pfl_sim.tracking.points import (
    SELDOM,
    SURE,
    Points,
    expectation,
    join,
    only,
    positions_of,
    split,
    still_followed,
    widths,
)
from pfl_sim.tracking.reacquisition import update_apart
from pfl_sim.tracking.scans import UNHEARD, Scans, taken_by
from pfl_sim.tracking.smoothing import SETTLED, equivalents_of, smooth
from pfl_sim.tracking.stepping import absorb, predicted_to, update

_BROAD_PRIOR = 10.0  # times a point's error: an update from so vague a prediction can go astray (`once each`)
_NEAR = 30.0  # errors of the position: a track that is farther off has no bearing on another's picks

Held = dict[int, list[Indices]]
"""By frame, the picks of the tracks that have had their turn."""


def look_back(points: Points, scans: Scans, times: Floats, motion: Motion) -> Points:
    """From the filter's history to tracks in which `log_odds` and `heard` go by the whole recording."""
    tracks = sorted(filter(len, map(_while_likely, split(points))), key=_strength, reverse=True)
    held: Held = defaultdict(list)
    for track in filter(_proven_at_birth, tracks):
        _hold(track, held)
    for number, track in enumerate(tracks):
        if _proven_at_birth(track):
            earlier, _ = _before(track, scans, times, held, motion)
            _hold(earlier, held)
            tracks[number] = join([earlier, track])
        else:
            left = _left_by_others(track, held, len(tracks) / len(times), motion)
            tracks[number] = _from_its_start(left, scans, times, held, motion) if len(left) else left
            _hold(tracks[number], held)
    del held
    points = join([points[:0], *map(_without_silences, filter(len, tracks))])
    if len(points):
        _revise(points, scans, motion)
    return points


def smooth_in_place(points: Points, motion: Motion) -> None:
    for track in split(points):
        track["mean"], track["covariance"] = _smoothed(track, motion)


def _smoothed(track: Points, motion: Motion, leave_own_out: bool = False) -> Kernels:
    equivalents = equivalents_of(track, motion)
    return smooth(equivalents, own_motion(equivalents, motion), leave_own_out)


def _strength(track: Points) -> float:
    """A ghost has only some of its source's picks, and so gains less in a frame."""
    return float(track["score"][-1] / len(track))


def _proven_at_birth(track: Points) -> bool:
    return bool(track["confirmed"][0])


def _without_silences(track: Points) -> Points:
    return track if track["heard"].mean() > SELDOM else only(track, track["heard"] > 0.5)


def _hold(track: Points, held: Held) -> None:
    heard = only(track, track["heard"] > 0.5)
    for frame, picks in zip(heard["frame"].tolist(), heard["picks"].copy(), strict=True):
        held[frame].append(picks)


def _while_likely(track: Points, birth: float = 0.0) -> Points:
    """The points at which the source more likely than not existed, given all of them. `birth` adds to its log odds."""
    hazards = track["hazard"][1:]
    # The log odds, against there being no source, that it lasted to each point and no longer.
    ends = birth + track["score"] - np.append(0, hazards.cumsum())
    with np.errstate(divide="ignore"):
        ends[:-1] += np.log(-np.expm1(-hazards))
    lasted, gone = np.logaddexp.accumulate(ends[::-1])[::-1], np.logaddexp.accumulate(np.append(0, ends[:-1]))
    track["log_odds"] = lasted - gone
    return track[: np.count_nonzero(lasted > gone)]


def _log_foresight(points: Points, motion: Motion) -> Floats:
    """What each point's log ratio owes to its having been predicted, where a new source could be anywhere."""
    misses = positions_of(points) - points["prior_mean"]
    return log_density(misses, points["prior_covariance"], motion) + math.log(motion.region.volume)


def _left_by_others(track: Points, held: Held, birth_rate: float, motion: Motion) -> Points:
    """The track's likeliest stretch, if it was silent wherever a stronger track has the same picks."""
    rows = zip(track["frame"].tolist(), track["picks"], strict=True)
    lost = np.array([frame in held and same_picks(own[None], np.array(held[frame])).any() for frame, own in rows])
    if not lost.any():
        return track
    gains = np.where(lost, np.log1p(-track["duty"]), np.diff(track["score"], prepend=0))
    track["score"] = scores = gains.cumsum()
    # A stretch that begins later pays for a birth anywhere, where the filter had only to predict it.
    births = math.log(birth_rate) - _log_foresight(track, motion) - (scores - gains)
    births[0], births[lost] = 0, -math.inf
    track["heard"][lost], track["ratio"][lost] = 0, UNHEARD
    first = int(np.argmax(births + np.maximum.accumulate(scores[::-1])[::-1]))
    return _while_likely(track[first:], births[first])


def _from_its_start(track: Points, scans: Scans, times: Floats, held: Held, motion: Motion) -> Points:
    """A track that was born faint, extended back to where its source began.

    It may have begun on the wrong measurements, and drifted onto its source. So its first points are also made anew
    from the best of them, and the likelier account is kept.
    """
    earlier, score = _before(track, scans, times, held, motion)
    if best := int(track["ratio"][:SETTLED].argmax()):
        anew, new_score = _before(track[best:], scans, times, held, motion)
        if new_score > score + track["score"][best] - track["score"][0]:
            return join([anew, track[best:]])
    return join([earlier, track])


def _before(track: Points, scans: Scans, times: Floats, held: Held, motion: Motion) -> tuple[Points, float]:
    """Run the same filter from a track's first point into the past. Returns the earlier points, and their score."""
    first, duty = int(track["frame"][0]), track["heard_duty"][-1]
    if not first or duty < SELDOM:
        return track[:0], 0.0
    means, covariances = smooth(equivalents_of(track[:SETTLED], motion), motion)
    point = track[:1].copy()
    point["mean"], point["covariance"], point["confirmed"], point["score"] = means[0], covariances[0], False, 0.0
    point["duty"] = point["heard_duty"] = duty
    point["trials"], point["heard_at"], point["strength"] = min(track["trials"][-1], SETTLED), point["time"], 0.0
    path = [point]
    for index in range(first - 1, -1, -1):
        # A silence longer than the track itself leaves too little of its velocity to go by.
        outlasted = point["heard_in"].item() - index > len(track) + 1
        if outlasted or point["log_odds"].item() < -SURE or not still_followed(point, times[index], motion).item():
            break
        scan, point = scans[index], predicted_to(point, index, times[index], motion)
        update(point, scan.update(expectation(point), taken_by(scan, np.array(held.get(index, []), np.int64))), motion)
        path.append(point)
    likely = _while_likely(join(path), track["log_odds"][0])
    return likely[:0:-1], float(likely["score"][-1]) if len(likely) else 0.0


def _revise(points: Points, scans: Scans, motion: Motion) -> None:
    """Update every frame again, in place, with what each track's other frames predict for it."""
    as_it_was, first = _beyond_doubt(points, motion), 0
    for track in split(points):
        kept, first = as_it_was[first : first + len(track)], first + len(track)
        if not kept.all():
            means, covariances = _smoothed(track, motion, leave_own_out=True)
            spreads = np.sqrt(np.trace(covariances[:, POSITION, POSITION], axis1=1, axis2=2))
            kept |= spreads > _BROAD_PRIOR * widths(track)
            track["mean"][~kept], track["covariance"][~kept] = means[~kept], covariances[~kept]

    for rows in _by_frame(points, np.isin(points["frame"], points["frame"][~as_it_was])):
        rows, others = rows[~as_it_was[rows]], rows[as_it_was[rows]]
        if len(rows):
            group = only(points, rows)
            scan = scans[int(group["frame"][0])]
            absorb(group, update_apart(scan, group, taken_by(scan, points["picks"][others])), motion)
            points[rows] = group


def _by_frame(points: Points, chosen: Mask) -> list[Indices]:
    rows = np.flatnonzero(chosen)
    rows = rows[np.argsort(points["frame"][rows], kind="stable")]
    return np.split(rows, np.flatnonzero(np.diff(points["frame"][rows])) + 1)


def _beyond_doubt(points: Points, motion: Motion) -> Mask:
    """The points that their own frame makes likely, with no other source heard near enough to trade picks.

    A source that seldom sounds is left as it is too: its other frames are too far off to say more.
    """
    # Frames are set far apart on a fourth axis, so that one search finds each point's neighbour in its own frame.
    positions, reach = positions_of(points), _NEAR * widths(points)
    places = np.column_stack([positions, points["frame"] * 2 * reach.max()])
    distances, _ = KDTree(places[points["heard"] > 0.5]).query(places, k=[2])  # the nearest is the point itself
    alone = distances.ravel() > reach
    return alone & (points["ratio"] > _log_foresight(points, motion)) | (points["duty"] < SELDOM)

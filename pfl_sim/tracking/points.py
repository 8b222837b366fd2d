"""A point is one track at one frame: a row of a structured array. `stepping` predicts and updates it."""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from pfl_sim.model.geometry import Floats, Indices, Mask
from pfl_sim.tracking.gaussians import POSITION, STATE_SIZE, VELOCITY
from pfl_sim.tracking.motion import Motion
from pfl_sim.tracking.scans import Detections, Predicted

Points = NDArray[np.void]

SURE = 9.0  # log odds: above them a track is confirmed, as clutter is in under one birth in e⁹; below minus them, gone
SELDOM = 1 / 3  # the duty below which a source's silent frames are too many, and say too little, to be gone over again
_PATIENCE = 30.0  # the silence that ends a track, in times that its source sounds

_FIELDS = [
    ("track", np.int64),
    ("frame", np.int64),
    ("time", float),
    ("lag", float),  # `time` less the frame's
    ("mean", float, STATE_SIZE),
    ("covariance", float, (STATE_SIZE, STATE_SIZE)),
    ("prior_mean", float, 3),  # the position before this frame's update
    ("prior_covariance", float, (3, 3)),
    ("log_odds", float),  # that the source exists
    ("hazard", float),  # it lasted from the point before with probability e^-hazard
    ("score", float),  # its log odds at birth, plus each frame's gain since
    ("heard", float),  # the probability that it sounded in this frame, if it exists
    ("ratio", float),  # this frame's log ratio
    ("duty", float),  # the probability that it sounds in a frame
    ("trials", float),  # the number of frames that `duty` rests on; the other sources' duty counts as one
    ("strength", float),  # its usual log ratio when it sounds; infinite until its second frame
    ("heard_at", float),  # the time, the frame and the duty when it was last heard
    ("heard_in", np.int64),
    ("heard_duty", float),
    ("confirmed", np.bool_),
]
POINT = np.dtype(_FIELDS, align=True)  # all but the picks, which come last


@cache
def point_type(sensors: int) -> np.dtype:
    return np.dtype([*_FIELDS, ("picks", np.int32, sensors)], align=True)


def _opaque(points: Points) -> NDArray[np.void]:
    """A view with no fields. NumPy copies such rows whole, and a structured type field by field."""
    return points.view(f"V{points.itemsize}")


def join(parts: Sequence[Points]) -> Points:
    return np.concatenate([_opaque(part) for part in parts]).view(parts[0].dtype)


def only(points: Points, chosen: Mask | Indices) -> Points:
    """points[chosen], but quicker."""
    return _opaque(points)[chosen].view(points.dtype)


def split(points: Points) -> list[Points]:
    """Views of each track's points."""
    return np.split(points, np.flatnonzero(np.diff(points["track"])) + 1) if len(points) else []


def positions_of(points: Points) -> Floats:
    return points["mean"][..., POSITION]


def spreads_of(points: Points) -> Floats:
    """The positions' covariances."""
    return points["covariance"][..., POSITION, POSITION]


def newborn(found: Detections, index: int, time: float, log_rate: float, duty: float, motion: Motion) -> Points:
    """Points with no track number yet. `log_rate` is that of births in a frame."""
    points = np.zeros(len(found.log_ratios), point_type(found.picks.shape[1]))
    points["frame"] = points["heard_in"] = index
    points["time"] = points["heard_at"] = time + found.lags
    points["mean"][:, POSITION] = points["prior_mean"] = found.positions
    points["covariance"][:, POSITION, POSITION], points["prior_covariance"] = found.covariances, motion.anywhere
    points["log_odds"] = points["score"] = log_rate + found.log_ratios
    points["duty"] = points["heard_duty"] = duty
    points["lag"], points["picks"], points["ratio"] = found.lags, found.picks, found.log_ratios
    points["heard"], points["trials"], points["strength"] = 1.0, 1.0, math.inf
    points["covariance"][:, VELOCITY, VELOCITY] = motion.speed_std**2 * np.diag(motion.free)
    return points


def still_followed(points: Points, time: float, motion: Motion) -> Mask:
    """Whether each track's silence, by this time, is short enough to bridge."""
    longest = motion.stated.longest_gap or _PATIENCE * motion.interval / points["heard_duty"]
    return np.abs(time + points["lag"] - points["heard_at"]) <= longest


def expectation(points: Points) -> Predicted:
    sounding = expit(points["log_odds"]) * points["duty"]
    return Predicted(positions_of(points), spreads_of(points), sounding, points["mean"][:, VELOCITY], points["lag"])


def log_gains(points: Points, log_ratios: Floats) -> Floats:
    """What a frame adds to each source's log odds, allowing that it may have been silent."""
    return np.logaddexp(np.log1p(-points["duty"]), np.log(points["duty"]) + log_ratios)


def is_heard(points: Points) -> Mask:
    """Whether each source more likely than not exists, sounded, and so owns its picks."""
    return expit(points["log_odds"]) * points["heard"] > 0.5


def widths(points: Points) -> Floats:
    """The RMS error of each position."""
    return np.sqrt(spreads_of(points).trace(axis1=1, axis2=2))

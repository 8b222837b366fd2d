"""Fits the motion that was not stated to the tracks made so far."""

import math
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize_scalar

from pfl_sim.flow.stacks import diagonals
from pfl_sim.model.geometry import Floats, Mask, Region
from pfl_sim.tracking.gaussians import VELOCITY
from pfl_sim.tracking.motion import Motion, Stated
from pfl_sim.tracking.points import Points, only, positions_of, widths
from pfl_sim.tracking.smoothing import Equivalents, equivalents_of, run_filter

MOST_FITTED = 3000  # points
_CROSSING = 20.0  # frames: before anything is known, a source may cross the region in so few
_FASTEST = 300.0  # m/s on each axis, an airliner's; and
_FASTEST_SHARE = 0.1  # of the speed of propagation
_HARDEST = 10.0  # the most acceleration that is fitted, about that of gravity. Wrong links would feed any more
_FIRST_TURN = 0.3  # of the speed: how much the velocity may change in a frame, before anything is known
_PACES, _LOOK_BACK = 3.0, 50  # a new source's speed in the usual paces, and the points searched for each
_FEWEST, _ENOUGH = 4, 30  # steps: for any fit, and for one to rely on
_DISTINCT = 3.0  # in log likelihood: what a track's own acceleration must gain over the common one
_SLOWEST, _STEADIEST, _WILDEST = 1e-2, 1e-4, 30.0  # the fits' bounds, as shares of the first guesses
_OWN_RANGE = 1e3  # the factor by which a track's own acceleration may differ from the common one
_SWERVE = 3.0  # times the first guess of the speed
_ERRORS, _ALIKE = 3.0, 0.5  # a leap is longer by so many errors; two velocities are alike within this share
_GRID, _CLOSE = 9, 0.03  # the points of the fit's first search, and how closely it finds the log


def usual_interval(times: Floats) -> float:
    """The upper quartile of the steps, so that frames that come in bursts are not taken for fast ones."""
    steps = np.sort(np.diff(times))
    steps = steps[steps > 0]
    return float(steps[round(0.75 * (len(steps) - 1))]) if len(steps) else 1.0


def first_guess(region: Region, propagation: float, interval: float, stated: Stated) -> Motion:
    """Motion so free that the frames are nearly independent, but for what is stated."""
    fast = min(float(region.sides.max()) / (_CROSSING * interval), _FASTEST, _FASTEST_SHARE * propagation)
    fast = max(fast, stated.speed_std or 0.0)
    acceleration = min(_FIRST_TURN * fast / math.sqrt(interval), _FIRST_TURN * _HARDEST)
    if stated.acceleration_std is not None:
        acceleration = stated.acceleration_std
    return Motion(
        region, acceleration, stated.speed_std or fast, min(_SWERVE * fast, max(fast, _FASTEST)), interval, stated
    )


def fit_motion(points: Points, guess: Motion) -> Motion:
    """`points` are sorted by track and frame. With too few of them, the guess stands."""
    points, stated = (
        only(points, (points["heard"] > 0.5) & (points["log_odds"] > 0) | ~points["confirmed"]),
        guess.stated,
    )
    if len(points) < 3 or None not in (stated.acceleration_std, stated.speed_std):
        return guess
    # Sources that sound in turn can pass for one fast source. Their pace goes by no track, and so tells.
    pace, stride = _pace(points)
    followed = (np.diff(points["track"], prepend=-1) == 0) & ~_leaps(points, _PACES**2 * pace, _PACES**2 * stride)
    if followed.sum() < _FEWEST:
        return _at_pace(guess, pace)
    equivalents = equivalents_of(points, guess)._replace(tracks=np.cumsum(~followed))
    motion = replace(guess, learnt=bool(followed.sum() >= _ENOUGH))
    if stated.acceleration_std is None:
        motion = _fit_acceleration(equivalents, motion, _STEADIEST, _WILDEST)
    if stated.speed_std is None:
        states = run_filter(equivalents, motion).updated
        squares = (states.means**2 + diagonals(states.covariances))[:, VELOCITY]
        # The median, since a velocity that nothing has measured yet is still the guess.
        speed = math.sqrt(np.median(squares[followed].sum(axis=1)) * 2 / guess.region.dimension)
        motion = replace(
            motion, speed_std=float(np.clip(speed, _SLOWEST * guess.speed_std, min(guess.swerve_std, _FASTEST)))
        )
    return motion


def _at_pace(guess: Motion, pace: float) -> Motion:
    if guess.stated.speed_std is not None:
        return guess
    factor = float(np.clip(_PACES * pace / guess.speed_std, _SLOWEST, 1))
    slower = replace(guess, speed_std=factor * guess.speed_std)
    return _scaled(slower, math.log(factor)) if guess.stated.acceleration_std is None else slower


def _pace(points: Points) -> tuple[float, float]:
    """The usual speed and distance to a point from the nearest of those heard shortly before it."""
    order = np.argsort(points["time"])[-_ENOUGH * _LOOK_BACK :]
    times, frames, positions = points["time"][order], points["frame"][order], positions_of(points)[order]
    earlier = np.maximum(np.arange(len(order))[:, None] - np.arange(1, _LOOK_BACK + 1), 0)
    distances = np.linalg.norm(positions[:, None] - positions[earlier], axis=2)
    distances[(frames[earlier] == frames[:, None]) | (times[earlier] == times[:, None])] = np.inf
    rows = np.flatnonzero(np.isfinite(distances).any(axis=1))
    nearest = earlier[rows, distances[rows].argmin(axis=1)]
    moves = distances[rows].min(axis=1) + widths(points)[order][rows]
    if not len(rows):
        return math.inf, math.inf
    return float(np.median(moves / (times[rows] - times[nearest]))), float(np.median(moves))


def _leaps(points: Points, speed: float, distance: float) -> Mask:
    """Whether the step to each point is faster and longer than these, and unlike the steps beside it."""
    moves, errors = np.diff(positions_of(points), axis=0), widths(points)
    steps = np.maximum(np.abs(np.diff(points["time"])), 1e-30)
    fast = np.linalg.norm(moves, axis=1) > np.maximum(speed * steps, distance) + _ERRORS * (errors[1:] + errors[:-1])
    velocities = moves / steps[:, None]
    alike = np.linalg.norm(np.diff(velocities, axis=0), axis=1) < _ALIKE * np.linalg.norm(velocities[1:], axis=1)
    return np.append(False, fast & ~(np.append(False, alike) & np.append(alike, False)))


def own_motion(equivalents: Equivalents, common: Motion) -> Motion:
    """One track's motion: the common one, unless that was fitted and this source is plainly calmer or wilder."""
    if common.stated.acceleration_std is not None or len(equivalents.times) < _ENOUGH:
        return common
    equivalents = Equivalents._make(values[:MOST_FITTED] for values in equivalents)
    calmer, same, wilder = (_cost(math.log(factor), equivalents, common) for factor in (0.5, 1.0, 2.0))
    return (
        _fit_acceleration(equivalents, common, 1 / _OWN_RANGE, _OWN_RANGE)
        if min(calmer, wilder) < same - _DISTINCT
        else common
    )


def _cost(log_factor: float, equivalents: Equivalents, motion: Motion) -> float:
    """The prior is flat in the acceleration, so that a few straight points do not pass for a straight track."""
    return -run_filter(equivalents, _scaled(motion, log_factor)).log_likelihood - log_factor


def _scaled(motion: Motion, log_factor: float) -> Motion:
    return replace(motion, acceleration_std=motion.acceleration_std * math.exp(log_factor))


def _fit_acceleration(equivalents: Equivalents, motion: Motion, least: float, most: float) -> Motion:
    """The likeliest acceleration between these multiples of the present one."""
    # A coarse grid first: where every step is a swerve, the cost has a second, shallow minimum.
    grid, step = np.linspace(math.log(least), math.log(most), _GRID, retstep=True)
    best = grid[np.argmin([_cost(value, equivalents, motion) for value in grid])]
    found = minimize_scalar(_cost, None, (best - step, best + step), (equivalents, motion), options={"xatol": _CLOSE})
    return _scaled(motion, min(found.x, math.log(_HARDEST / motion.acceleration_std)))

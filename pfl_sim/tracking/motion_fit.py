"""Fits the motion that was not stated to the points found so far, by maximum likelihood."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pfl_sim.flow.stacks import diagonals
from pfl_sim.model.geometry import Floats, Indices, Region
from pfl_sim.tracking.gaussians import VELOCITY
from pfl_sim.tracking.motion import Motion, Stated
from pfl_sim.tracking.points import Points, is_heard, only, positions_of, spreads_of
from pfl_sim.tracking.smoothing import SETTLED, Equivalents, equivalents_of, run_filter

MOST_FITTED = 3000  # points, which fix the acceleration to about 2%
_FEWEST = 10  # points for any fit: the first few may be of a source at rest, as the towed tag's are
_PAIRED = 100  # the latest points: the speed can be fitted while fewer sources than this sound in turn
_CROSSING = 10.0  # frames: before anything is known, a source may cross the region in so few
_FASTEST = 300.0  # m/s on each axis, an airliner's
_HARDEST = 10.0  # the most acceleration that is fitted, about that of gravity. Wrong links would feed any more
_WIDER = 3.0  # standard deviations: the speed that is allowed until tracks show it, since too little would split them
_HALVINGS = 14  # of the most that a fit allows, down to the least: four decades
_DISTINCT = 3.0  # in log likelihood: what a track's own acceleration must gain over the common one


def usual_interval(times: Floats) -> float:
    """The upper quartile of the steps, so that frames that come in bursts are not taken for fast ones."""
    steps = np.sort(np.diff(times))
    steps = steps[steps > 0]
    return float(steps[round(0.75 * (len(steps) - 1))]) if len(steps) else 1.0


def first_guess(region: Region, interval: float, stated: Stated) -> Motion:
    """Motion so free that the frames are nearly independent, but for what is stated."""
    fastest = max(min(float(region.sides.max()) / (_CROSSING * interval), _FASTEST), stated.speed_std or 0.0)
    return _at_speed(Motion(region, 0.0, 0.0, fastest, interval, stated), stated.speed_std or fastest)


def _at_speed(motion: Motion, speed: float) -> Motion:
    """With the wildest acceleration that makes sense, which changes such a velocity wholly from frame to frame."""
    stated, wildest = motion.stated.acceleration_std, min(speed / math.sqrt(motion.interval), _HARDEST)
    return replace(motion, speed_std=speed, acceleration_std=wildest if stated is None else stated)


def fit_motion(points: Points, guess: Motion) -> Motion:
    """`points` are sorted by track and frame. With too few of them, the guess stands."""
    points, stated = only(points, is_heard(points)), guess.stated
    if len(points) < _FEWEST or None not in (stated.acceleration_std, stated.speed_std):
        return guess
    motion = _at_speed(guess, stated.speed_std or min(_WIDER * _fit_speed(points, guess), guess.speed_std))
    # The points were linked under an earlier guess. A step that this speed makes less likely than a birth is cut.
    rows = np.arange(len(points))
    steps = _log_odds_of_steps(points, rows[:-1], rows[1:], guess)(motion.speed_std)
    followed = np.append(False, (np.diff(points["track"]) == 0) & (steps > 0))
    motion = replace(motion, learnt=bool(followed.sum() >= SETTLED))
    equivalents = equivalents_of(points, guess)._replace(tracks=np.cumsum(~followed))
    if stated.acceleration_std is None:
        motion = _fit_acceleration(
            equivalents, motion, (guess if followed.sum() >= _FEWEST else motion).acceleration_std
        )
    if stated.speed_std is None and motion.learnt:
        means, covariances = run_filter(equivalents, motion).updated.only(followed)
        squares = (means**2 + diagonals(covariances))[:, VELOCITY].sum(axis=1)
        motion = replace(motion, speed_std=min(math.sqrt(squares.mean() / guess.region.dimension), guess.speed_std))
    return motion


def _fit_speed(points: Points, guess: Motion) -> float:
    """Each of the last points is a new source, or any one of the earlier points moved on.

    That goes by no track. Sources that sound in turn, once linked, would pass for one fast source.
    """
    points = only(points, np.argsort(points["frame"], kind="stable")[-_PAIRED:])
    later, earlier = np.nonzero(points["frame"][-SETTLED:, None] > points["frame"])
    later += max(len(points) - SETTLED, 0)
    log_odds = _log_odds_of_steps(points, earlier, later, guess)
    chances = 1 / (later - earlier)  # of so many sounds between two of one source, whatever the number of sources
    return _likeliest(lambda v: np.log1p(np.bincount(later, chances * np.exp(log_odds(v)))).sum(), guess.speed_std)


def _log_odds_of_steps(points: Points, earlier: Indices, later: Indices, motion: Motion) -> Callable[[float], Floats]:
    """For a speed: the density of each later point if it is the earlier one's source, over that of a new one."""
    free = motion.region.free
    positions, errors = positions_of(points)[:, free].T, diagonals(spreads_of(points))[:, free].T
    moves, errors = (positions[:, later] - positions[:, earlier]) ** 2, errors[:, later] + errors[:, earlier]
    spans, widest = (points["time"][later] - points["time"][earlier]) ** 2, motion.region.sides[free, None] ** 2

    def log_odds(speed: float) -> Floats:
        # No source leaves the region, so on no axis is its density thinner than a new one's.
        shares = np.minimum(2 * math.pi * (errors + speed**2 * spans) / widest, 1)
        return -0.5 * np.log(shares.prod(axis=0)) - math.pi * (moves / widest / shares).sum(axis=0)

    return log_odds


def own_motion(equivalents: Equivalents, common: Motion) -> Motion:
    """One track's motion: the common one, unless that was fitted and this source is plainly calmer or wilder."""
    if common.stated.acceleration_std is not None or len(equivalents.times) < SETTLED:
        return common
    equivalents, usual = Equivalents._make(values[:MOST_FITTED] for values in equivalents), common.acceleration_std
    same = run_filter(equivalents, common)
    calmer, wilder = (_log_likelihood(equivalents, common, usual * factor) for factor in (0.5, 2))
    # Where the common one is far too calm, swerves do its work, and the likelihood is flat around it.
    if max(calmer, wilder) < same.log_likelihood + _DISTINCT and not same.swerves.any():
        return common
    return _fit_acceleration(equivalents, common, max(usual, _HARDEST))


def _log_likelihood(equivalents: Equivalents, motion: Motion, acceleration: float) -> float:
    return run_filter(equivalents, replace(motion, acceleration_std=acceleration)).log_likelihood


def _fit_acceleration(equivalents: Equivalents, motion: Motion, most: float) -> Motion:
    return replace(motion, acceleration_std=_likeliest(lambda value: _log_likelihood(equivalents, motion, value), most))


def _likeliest(log_likelihood: Callable[[float], float], most: float) -> float:
    """The peak on a grid of halves, refined by a parabola. The likelihood can have several.

    The prior is flat in the value and the grid is logarithmic, so a few straight points do not pass for a straight
    track, and points that say nothing leave the value at its most.
    """
    values = most / 2.0 ** np.arange(_HALVINGS)
    logs = np.log(values) + [log_likelihood(value) for value in values.tolist()]
    best = int(logs.argmax())
    if not 0 < best < _HALVINGS - 1:
        return float(values[best])
    above, below = logs[best] - logs[best - 1], logs[best] - logs[best + 1]
    return float(values[best] * 2 ** ((below - above) / (2 * (above + below))))

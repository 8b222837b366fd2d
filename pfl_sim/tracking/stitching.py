"""Joins a track that ends to one that begins there, which is a source that the filter lost and found again."""

import math

import numpy as np

from pfl_sim.model.geometry import Floats
from pfl_sim.tracking.gaussians import POSITION, VELOCITY, log_density
from pfl_sim.tracking.motion import LOG_SWERVE, Motion, predict
from pfl_sim.tracking.points import STEADY, Points, join, positions_of, still_followed, widths
from pfl_sim.tracking.smoothing import SETTLED, equivalents_of, smooth

_OVERLAP = 15  # frames that the two may share
_FEWEST = 3  # points
_NEAREST = 2  # of the tracks that have just ended: those that are tried
_DOUBT = 4.0  # times the covariances: a track's last points are those that lost the source
_SWERVES, _ERRORS = 3.0, 10.0  # standard deviations of each, beyond which two ends are not tried


def stitch(tracks: list[Points], motion: Motion) -> list[Points]:
    """The tracks, of which some are now joined. Each has its first part's number."""
    # A source that seldom sounds, or has no velocity yet, fits too many others.
    done = [track for track in tracks if not _joinable(track)]
    tracks = sorted(filter(_joinable, tracks), key=lambda track: int(track["frame"][0]))
    waiting: list[Points] = []
    for track in tracks:
        first, best, best_odds = track[0], -1, 0.0
        if waiting:
            ends = join([other[-1:] for other in waiting])
            over = (ends["frame"] < first["frame"]) & ~still_followed(ends, first["time"] - first["lag"], motion)
            done += [other for other, ended in zip(waiting, over, strict=True) if ended]
            waiting = [other for other, ended in zip(waiting, over, strict=True) if not ended]
        ending = [
            (math.dist(positions_of(other)[-1], positions_of(track)[0]), number)
            for number, other in enumerate(waiting)
            if other["frame"][0] < first["frame"]
            and other["frame"][-1] < min(track["frame"][-1], first["frame"] + _OVERLAP)
        ]
        for _, number in sorted(ending)[:_NEAREST]:
            odds = _log_odds(_before(waiting[number], track), track, motion)
            best, best_odds = (number, odds) if odds > best_odds else (best, best_odds)
        if best >= 0:
            track = join([_before(waiting.pop(best), track), track])
            track["track"] = track["track"][0]
        waiting.append(track)
    return done + waiting


def _joinable(track: Points) -> bool:
    return bool(track["heard"].sum() >= _FEWEST and track["heard_duty"][-1] > STEADY / 2)


def _before(earlier: Points, later: Points) -> Points:
    return earlier[: np.searchsorted(earlier["frame"], later["frame"][0])]


def _log_odds(earlier: Points, later: Points, motion: Motion) -> float:
    """That the later track goes on from the earlier, steadily or with a swerve, against a sure birth anywhere."""
    step = later["time"][0] - earlier["time"][-1]
    # The smoother is slow beside a glance at the distance, and most pairs are far apart.
    reach = _SWERVES * motion.swerve_std * abs(step) + _ERRORS * (widths(earlier[-1:]) + widths(later[:1])).item()
    if math.dist(positions_of(earlier)[-1], positions_of(later)[0]) > reach:
        return -math.inf
    end = predict(smooth(equivalents_of(earlier[-SETTLED:], motion), motion).only(slice(-1, None)), step, motion)
    start = smooth(equivalents_of(later[:SETTLED], motion), motion)
    state, covariance = start.means[0], start.covariances[0]
    miss, spread = state - end.means[0], _DOUBT * (covariance + end.covariances[0])

    any_velocity = covariance[VELOCITY, VELOCITY] + motion.speed_std**2 * np.diag(motion.free)
    free = np.tile(motion.region.free, 2)
    steady = _log_normal(miss[free], spread[np.ix_(free, free)]) - log_density(state[VELOCITY], any_velocity, motion)
    swerved = log_density(miss[POSITION], spread[POSITION, POSITION], motion) + LOG_SWERVE
    return float(max(steady, swerved)) + math.log(motion.region.volume)


def _log_normal(offset: Floats, covariance: Floats) -> float:
    log_determinant = np.linalg.slogdet(2 * math.pi * covariance).logabsdet
    return -0.5 * float(offset @ np.linalg.solve(covariance, offset) + log_determinant)

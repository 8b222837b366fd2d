"""Is a source that the search found new, or a known one that its prediction missed?

A prediction fails when the source swerves, or when it is too broad to linearize about. The track then gives its
measurements back to the search, and may adopt what is found in them.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from pfl_sim.flow.kernels import Kernels
from pfl_sim.model.geometry import Floats, Indices, Mask
from pfl_sim.model.picks import shared_picks, spare_picks
from pfl_sim.tracking.gaussians import POSITION, VELOCITY, fuse, log_density
from pfl_sim.tracking.motion import LOG_SWERVE, Motion, process_noise, swerve_diffusion
from pfl_sim.tracking.points import Points, expectation, log_gains, only, positions_of, spreads_of
from pfl_sim.tracking.scans import UNHEARD, Detections, Scan

_WEAK = 0.6  # of a track's usual log ratio. Without it, the `turning` scenes of the benchmark lose their tracks
_MARGIN = 1.0  # in log odds: a link that is hardly better than a birth is not made, or `once each` is joined up


class Doubted(NamedTuple):
    """A frame's known tracks, of which those in `rows` are in doubt."""

    ahead: Points  # as predicted
    heard: Detections
    rows: Indices
    steps: Floats  # each track's, in time


class _Pairs(NamedTuple):
    """Each doubted track with each find, if they are one source."""

    log_ratios: Floats
    diffusions: Floats  # of the swerve, if that takes one


def in_doubt(ahead: Points, heard: Detections, slack: float, motion: Motion) -> Mask:
    """The tracks that were heard much less well than usual, or by too few picks to check their position."""
    weak = (heard.log_ratios < _WEAK * ahead["strength"]) | (ahead["strength"] > heard.log_ratios + slack)
    return weak | (spare_picks(heard.picks >= 0, motion.region.dimension) <= 0)


def update_apart(scan: Scan, points: Points, taken: Mask) -> Detections:
    """The scan's update, in which a track is silent if a likelier one has all its picks.

    BP shares out each sensor's measurement on its own, so several vague tracks could all be sure of one sound.
    """
    predicted = expectation(points)
    heard = scan.update(predicted, taken)
    (rows,) = (heard.log_ratios > 0).nonzero()
    if len(set(picks := [pick for pick in heard.picks[rows].ravel().tolist() if pick >= 0])) < len(picks):
        rows = rows[np.argsort(-heard.log_ratios[rows] - np.log(predicted.sounding[rows]))]
        shared = shared_picks(heard.picks[rows], heard.picks[rows])
        silent = rows[np.tril(shared == shared.diagonal()[:, None], -1).any(axis=1)]
        heard.log_ratios[silent], heard.picks[silent] = UNHEARD, -1
    return heard


def link(doubted: Doubted, found: Detections, log_rate: float, motion: Motion) -> Detections:
    """Return those of `found` that are new. The rest go, in place, to the doubted tracks."""
    if not len(found.log_ratios):
        return found
    heard, tracks = doubted.heard, only(doubted.ahead, doubted.rows)
    pairs = _as_known_sources(tracks, doubted.steps[doubted.rows], found, log_rate, motion)

    # The log weight of each account of a track and a find, against neither being a source.
    log_odds, duty = tracks["log_odds"], tracks["duty"]
    own = np.logaddexp(0, log_odds + log_gains(tracks, heard.log_ratios[doubted.rows]))[:, None]
    silent = np.logaddexp(0, log_odds + np.log1p(-duty))[:, None]
    born = np.logaddexp(0, log_rate + found.log_ratios)
    clash = shared_picks(heard.picks[doubted.rows], found.picks) > 0
    apart = np.where(clash, np.maximum(own, silent + born), own + born)
    same = (log_odds + np.log(duty))[:, None] + pairs.log_ratios
    advantage = np.maximum(same - apart - _MARGIN, 0)

    rows, columns = linear_sum_assignment(advantage, maximize=True)
    rows, columns = rows[advantage[rows, columns] > 0], columns[advantage[rows, columns] > 0]
    clash[rows] = False
    beaten = clash & (own >= silent + born)
    beaten[:, columns] = False
    robbed = doubted.rows[clash[:, ~beaten.any(axis=0)].any(axis=1)]
    heard.log_ratios[robbed], heard.picks[robbed] = UNHEARD, -1
    if len(rows):
        adopted = found.only(columns)._replace(log_ratios=pairs.log_ratios[rows, columns])
        _adopt(doubted._replace(rows=doubted.rows[rows]), adopted, pairs.diffusions[rows, columns], motion)

    # A find that lost its measurements to a track somewhere else may still win in the next frames.
    kept = ~(beaten & (same > silent + born)).any(axis=0)
    kept[columns] = False
    denied = np.where(beaten, own - silent, 0).max(axis=0)  # the evidence that the track would lose
    return found._replace(log_ratios=found.log_ratios - denied).only(kept)


def _as_known_sources(tracks: Points, steps: Floats, found: Detections, log_rate: float, motion: Motion) -> _Pairs:
    means, later = tracks["mean"][:, None], found.lags - tracks["lag"][:, None]
    misses = found.positions - means[..., POSITION] - later[..., None] * means[..., VELOCITY]
    spreads = spreads_of(tracks)[:, None] + found.covariances
    steps = steps[:, None]
    diffusions = swerve_diffusion((misses**2).sum(axis=2), steps, motion.region.dimension, motion.swerve_std)
    widening = (diffusions * np.abs(steps) ** 3 / 3)[..., None, None] * np.diag(motion.free)
    steady, swerved = log_density(misses, spreads, motion), log_density(misses, spreads + widening, motion)
    # Every frame has faint ghosts, and one would now and then lure a track away.
    swerved += LOG_SWERVE + np.minimum(log_rate + found.log_ratios, 0)
    log_ratios = found.log_ratios + math.log(motion.region.volume) + np.maximum(steady, swerved)
    return _Pairs(log_ratios, np.where(steady > swerved, 0.0, diffusions))


def _adopt(adopting: Doubted, found: Detections, diffusions: Floats, motion: Motion) -> None:
    """Each of the tracks takes one find, in place of what it had heard."""
    ahead, heard, rows, steps = adopting
    ahead["covariance"][rows] += process_noise(steps[rows], diffusions, motion)
    positions = positions_of(ahead)[rows] + (found.lags - ahead["lag"][rows])[:, None] * ahead["mean"][rows, VELOCITY]
    predicted = Kernels(positions, spreads_of(ahead)[rows])
    heard.positions[rows], heard.covariances[rows] = fuse(
        predicted, Kernels(found.positions, found.covariances), motion
    )
    heard.log_ratios[rows], heard.picks[rows], heard.lags[rows] = found.log_ratios, found.picks, found.lags

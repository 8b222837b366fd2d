"""Turns the single best explanation of a frame into an estimate that admits to the other ones."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from pfl_sim.compiling.jit import compiled
from pfl_sim.flow.compiled.update import unpack
from pfl_sim.inference.estimate import Diagnostics, Estimate
from pfl_sim.inference.search.delays.options import OPTIONS, OWN, Options
from pfl_sim.inference.search.delays.structures import Fits, FrameFitter
from pfl_sim.inference.search.delays.weighing import Weighed
from pfl_sim.inference.search.thresholds import NEGLIGIBLE
from pfl_sim.model.compiled.algebra import MEAN, covariance_at, plus, plus_outer, store_kernel, vector_at
from pfl_sim.model.geometry import NEVER, Floats, Indices
from pfl_sim.model.picks import RIVAL_ODDS, same_picks, same_place

_OVERSTATED, _MANY = 3.0, 10.0  # see `_overstatement`; fewer sources make few loops
_GHOSTS, _WRONG_SHARE = 2.0, 0.1  # a frame that is expected to have more ghosts than both is too crowded


class _Doubts(NamedTuple):
    """What the explanations that lost say of each source."""

    log_odds: Floats  # against the best one without it
    rivals: Floats  # the likeliest other place for it, or NaN
    rival_odds: Floats


def with_uncertainty(
    frame: FrameFitter, chosen: Fits, losers: list[Fits], weighed: Weighed, work: Diagnostics
) -> Estimate:
    """Average each source over its likely picks, and widen it toward any set that nearly won.

    The first rows of `weighed` are the chosen. Belief propagation sees the many rivals that share a measurement or two
    with a source, and the losers show those that share more, so the lower existence probability of the two counts.
    """
    kernels = chosen.kernels.copy()
    _average_over_picks(kernels, chosen.picks, weighed.options, weighed.weights.shares)
    positions, covariances = unpack(kernels)
    log_odds = logit(np.minimum(_with_variants(chosen, weighed), 1))
    positions = positions.clip(frame.setup.region.lower, frame.setup.region.upper)
    doubts = _doubts(chosen, positions, covariances, losers)
    for source in doubts.rival_odds.nonzero()[0]:
        to_rival, odds = doubts.rivals[source] - positions[source], doubts.rival_odds[source]
        covariances[source] += odds / (1 + odds) * np.outer(to_rival, to_rival)
    existence = np.maximum(expit(np.minimum(doubts.log_odds, log_odds) / _overstatement(weighed)), NEVER)
    return Estimate(
        positions, covariances, existence, work, chosen.picks, doubts.rivals, chosen.total, chosen.log_evidence
    )


def _overstatement(weighed: Weighed) -> float:
    """The factor by which log odds are too large, as belief propagation counts the evidence around a loop again.

    The more of the sources are in doubt, the more such loops there are. The slope is fitted to simulated frames.
    """
    existence = weighed.weights.existence
    return 1 + min(_OVERSTATED * float(existence @ (1 - existence)) / max(float(existence.sum()), _MANY), 1.0)


def too_crowded(frame: FrameFitter, found: Estimate) -> bool:
    real = float(found.existence.sum())
    ghosts = len(found.existence) - real
    unfinished = found.diagnostics.cut_short and real < (1 - _WRONG_SHARE) * frame.possible - 0.5
    return unfinished or ghosts > max(_GHOSTS, _WRONG_SHARE * len(found.existence))


def _with_variants(chosen: Fits, weighed: Weighed) -> Floats:
    """Each source's existence, with that of the other candidates that have its picks."""
    existence, count = weighed.weights.existence, len(chosen)
    others = count + np.flatnonzero(existence[count:] > NEGLIGIBLE)
    return existence[:count] + existence[others] @ same_picks(weighed.pool.picks[others], chosen.picks)


@compiled
def _average_over_picks(kernels: Floats, picks: Indices, options: Options, shares: Floats) -> None:
    """In place, replace each sensor's one pick by the moments over its options."""
    for j in range(len(kernels)):
        x, C = vector_at(kernels, j), covariance_at(kernels, j)
        for s in range(picks.shape[1]):
            # In units of the pull squared, a miss leaves 1 more variance than a pick.
            mean, square, more_misses = 0.0, 0.0, 1.0 if picks[j, s] >= 0 else 0.0
            for option in range(OPTIONS):
                share, residual = shares[j, s, option], options.residuals[j, s, option]
                mean, square, more_misses = mean + share * residual, square + share * residual**2, more_misses - share
            pull = options.pulls[j, s, 0], options.pulls[j, s, 1], options.pulls[j, s, 2]
            x = plus(x, mean - options.residuals[j, s, OWN], pull)
            # Only ever widen: each sensor's correction is made without regard to the others'.
            C = plus_outer(C, max(square - mean * mean + more_misses, 0.0), pull, pull)
        store_kernel(kernels, j, x, C)


def _doubts(chosen: Fits, positions: Floats, covariances: Floats, losers: list[Fits]) -> _Doubts:
    doubts = _Doubts(chosen.log_evidence.copy(), np.full((len(chosen), 3), np.nan), np.zeros(len(chosen)))
    for loser in losers:
        margin = chosen.total - loser.total
        if margin >= doubts.log_odds.max(initial=0) and math.exp(-margin) < RIVAL_ODDS:
            continue
        # Most sources are in both as they are.
        alike = chosen.log_evidence[:, None] == loser.log_evidence
        changed, others = (~alike.any(axis=1)).nonzero()[0], loser[np.flatnonzero(~alike.any(axis=0))]
        means, spreads = unpack(others.kernels)
        near = same_place(means - positions[changed, None], covariances[changed, None] + spreads)
        strangers = others[np.flatnonzero(~near.any(axis=0))]
        for source in changed[~near.any(axis=1)]:
            # A stranger with the same picks is this source in another place. With none, it is gone.
            rivals = strangers.kernels[same_picks(chosen.picks[[source]], strangers.picks)[0], MEAN]
            if not len(rivals):
                doubts.log_odds[source] = min(doubts.log_odds[source], margin)
            elif math.exp(-margin) > max(doubts.rival_odds[source], RIVAL_ODDS):
                doubts.rival_odds[source], doubts.rivals[source] = math.exp(-margin), rivals[0]
    return doubts

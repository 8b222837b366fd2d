"""Turns the single best explanation of a frame into an estimate that admits to the other ones."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from pfl_sim.compiling.jit import compiled
from pfl_sim.flow.compiled.update import unpack
from pfl_sim.flow.moments import mixture_moments
from pfl_sim.inference.estimate import Diagnostics, Estimate
from pfl_sim.inference.search.delays.options import OPTIONS, OWN, Options
from pfl_sim.inference.search.delays.structures import Fits, FrameFitter
from pfl_sim.inference.search.delays.weighing import Weighed
from pfl_sim.model.compiled.algebra import MEAN, covariance_at, plus, plus_outer, store_kernel, vector_at
from pfl_sim.model.geometry import Floats, Indices, Mask

_RIVAL_ODDS = 0.025  # a less likely rival has no bearing on a 95% interval
_SAME_PLACE, _NEARBY = 4.0, 12.0  # standard deviations
_WORTH_MERGING = 1e-3  # existence
_OVERSTATED, _MANY = 3.0, 10.0  # see `_overstatement`; fewer sources make few loops
_LEAST_EXISTENCE = 1e-6
_GHOSTS, _GHOST_SHARE = 2.0, 0.1  # a frame that is expected to have more than both is too crowded
_MISSING_SHARE = 0.1  # likewise, of the sources that a search which was cut short has not found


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
    log_odds = logit(np.minimum(_merge_variants(frame, chosen, weighed, positions, covariances), 1))
    positions = positions.clip(frame.setup.region.lower, frame.setup.region.upper)
    doubts = _doubts(chosen, positions, covariances, losers)
    for source in doubts.rival_odds.nonzero()[0]:
        to_rival, odds = doubts.rivals[source] - positions[source], doubts.rival_odds[source]
        covariances[source] += odds / (1 + odds) * np.outer(to_rival, to_rival)
    existence = np.maximum(expit(np.minimum(doubts.log_odds, log_odds) / _overstatement(weighed)), _LEAST_EXISTENCE)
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
    # `expected` is a standard error short of what the count suggests, and in heavy clutter that can hide many sources.
    possible = frame.expected + math.sqrt(frame.clutter_mean / frame.sensors) / frame.p_d
    unfinished = found.diagnostics.cut_short and real < (1 - _MISSING_SHARE) * possible - 0.5
    return unfinished or ghosts > max(_GHOSTS, _GHOST_SHARE * len(found.existence))


def _merge_variants(
    frame: FrameFitter, chosen: Fits, weighed: Weighed, positions: Floats, covariances: Floats
) -> Floats:
    """Each source's existence, with that of the other candidates that are the same source.

    Those nearby that have most of its picks are also averaged into its position and covariance, in place. One with just
    its picks is it too, wherever it is, and so is a vague one that shares enough of them to fix a position.
    """
    total, others = weighed.weights.existence[: len(chosen)].copy(), weighed.weights.existence[len(chosen) :]
    rows = (others > _WORTH_MERGING).nonzero()[0]
    if not len(rows):
        return total
    variants, existence = weighed.pool[len(chosen) + rows], others[rows]
    (means, spreads), detections = unpack(variants.kernels), variants.detections
    dimension = frame.setup.region.dimension
    fewest = dimension + 2  # with fewer picks a fit can be so vague that everything is near it
    for source, own in enumerate(chosen.picks):
        shared, count = ((variants.picks == own) & (own >= 0)).sum(axis=1), np.count_nonzero(own >= 0)
        most, vague = np.maximum(detections, count), np.minimum(detections, count) < fewest
        same = (shared == most) | (vague & (shared >= dimension) & (2 * shared > most))
        near = ((2 * shared >= detections) & ~vague).nonzero()[0]
        if len(near):
            place = positions[source, None], covariances[source, None]
            near = near[_within(_NEARBY, *place, means[near], spreads[near])[0]]
            weights, same[near] = np.append(max(total[source], _LEAST_EXISTENCE), existence[near]), True
            mixed = np.vstack([place[0], means[near]]), np.vstack([place[1], spreads[near]])
            positions[source], covariances[source] = mixture_moments(weights / weights.sum(), *mixed)
        total[source] += existence[same].sum()
    return total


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
        if margin >= doubts.log_odds.max(initial=0) and math.exp(-margin) < _RIVAL_ODDS:
            continue
        # Most sources are in both as they are.
        alike = chosen.log_evidence[:, None] == loser.log_evidence
        changed, others = (~alike.any(axis=1)).nonzero()[0], loser[np.flatnonzero(~alike.any(axis=0))]
        near = _within(_SAME_PLACE, positions[changed], covariances[changed], *unpack(others.kernels))
        strangers = others[np.flatnonzero(~near.any(axis=0))]
        for source in changed[~near.any(axis=1)]:
            # A stranger with most of the same picks is this source in another place. Else it is gone.
            own = chosen.picks[source]
            shared = ((strangers.picks == own) & (own >= 0)).sum(axis=1)
            if 2 * shared.max(initial=0) < (own >= 0).sum():
                doubts.log_odds[source] = min(doubts.log_odds[source], margin)
            elif math.exp(-margin) > max(doubts.rival_odds[source], _RIVAL_ODDS):
                doubts.rival_odds[source] = math.exp(-margin)
                doubts.rivals[source] = strangers.kernels[shared.argmax(), MEAN]
    return doubts


def _within(stds: float, means: Floats, covariances: Floats, other_means: Floats, other_covariances: Floats) -> Mask:
    """For each source and each other one, whether they are within so many standard deviations."""
    offsets, both = other_means - means[:, None], covariances[:, None] + other_covariances
    # A fixed axis, or a direction that nothing fixes, would leave the matrix singular.
    both += 1e-12 * np.einsum("jkii->jk", both)[..., None, None] * np.eye(3)
    return np.einsum("jki,jki->jk", offsets, np.linalg.solve(both, offsets[..., None])[..., 0]) < stds**2

"""How likely each candidate is, given that they compete for the measurements: loopy belief propagation.

A candidate's odds are its evidence, with each sensor's pick replaced by all its options, and each option divided by
the other claims on that measurement. Clutter claims 1, and sources that are in no candidate claim their share. A
candidate claims what the rest would lose without the measurement. So a ghost made of real sources' measurements fades
as they gain, and no choice has to be made early.
"""

import math
from typing import NamedTuple

import numpy as np

from pfl_sim.compiling.by_reference import by_reference
from pfl_sim.compiling.jit import compiled, inlined
from pfl_sim.inference.search.delays.options import OPTIONS, OWN, Options, options_of
from pfl_sim.inference.search.delays.structures import Fits, FrameFitter
from pfl_sim.model.geometry import Floats, Indices

_ITERATIONS = 33
_SETTLED = 1e-3  # the largest change of a probability
_DAMPING = 0.3
_FAINT, _FAINT_EVERY = 1e-3, 4  # most candidates are so unlikely that they need not bid in every iteration
_LARGEST = 1e100  # a product is moved into its logarithm before it overflows
_CERTAIN = 200.0  # log odds beyond which no message changes
_MOST_GAIN = 2.0  # in log odds, from its options. A vague fit has good ones at every sensor, but cannot have them all


@by_reference
class Weights(NamedTuple):
    existence: Floats  # of each candidate
    shares: Floats  # [candidate, sensor, option]: the probability of each, if it exists; a miss has the rest
    bids: Floats  # the same shape: its claims
    claims: Floats  # on each measurement, from all
    picks: Indices  # [candidate, sensor]: the likeliest


class Weighed(NamedTuple):
    pool: Fits
    options: Options
    weights: Weights
    available: Floats  # for each measurement, from 0 to 1
    iterations: int


def weigh(frame: FrameFitter, pool: Fits, unfound: float) -> Weighed:
    """The first candidates bid first. `unfound` is the mean number of sources that are in none of them."""
    options, background = options_of(frame, pool), 1 + unfound * frame.p_d / frame.clutter_mean
    shape = options.places.shape
    weights = Weights(
        np.zeros(len(pool)), np.empty(shape), np.zeros(shape), np.empty(len(frame.ranges)), pool.picks.copy()
    )
    iterations = _propagate(pool.log_evidence, options, background, weights)
    return Weighed(pool, options, weights, background / weights.claims, iterations)


@compiled
def _propagate(log_evidence: Floats, options: Options, background: float, weights: Weights) -> int:
    for m in range(len(weights.claims)):
        weights.claims[m] = background
    for iteration in range(1, _ITERATIONS + 1):
        change = 0.0
        for j in range(len(log_evidence)):
            if weights.existence[j] < _FAINT and (iteration - 1) % _FAINT_EVERY:
                continue
            odds = _weigh_options(log_evidence[j], options, background, weights, j)
            change = max(change, abs(odds / (1.0 + odds) - weights.existence[j]))
            weights.existence[j] = odds / (1.0 + odds)
            _bid(odds, options, weights, j, _DAMPING if iteration > 1 else 0.0)
        if change < _SETTLED and iteration > 1 and not (iteration - 1) % _FAINT_EVERY:
            break
    return iteration


@inlined
def _weigh_options(log_evidence: float, options: Options, background: float, weights: Weights, j: int) -> float:
    """The candidate's odds. Its shares are left as odds against a miss."""
    product, log_odds = 1.0, log_evidence
    for s in range(options.places.shape[1]):
        total = 1.0
        for option in range(OPTIONS):
            m, odds = options.places[j, s, option], 0.0
            if m >= 0:
                odds = options.odds[j, s, option] / max(weights.claims[m] - weights.bids[j, s, option], background)
            weights.shares[j, s, option] = odds
            total += odds
        # The evidence has its own pick in it already. A poor one spoils all the others' odds, and must not count often.
        product *= total / max(options.odds[j, s, OWN], 1.0)
        if not 1.0 / _LARGEST < product < _LARGEST:
            product, log_odds = 1.0, log_odds + math.log(product)
    return math.exp(min(log_odds + math.log(product), log_evidence + _MOST_GAIN, _CERTAIN))


@inlined
def _bid(odds: float, options: Options, weights: Weights, j: int, damping: float) -> None:
    shares = weights.shares
    for s in range(options.places.shape[1]):
        total, best = 1.0, 1.0
        weights.picks[j, s] = -1
        for option in range(OPTIONS):
            total += shares[j, s, option]
        missed = 1.0 / total
        for option in range(OPTIONS):
            m, own = options.places[j, s, option], shares[j, s, option]
            if m < 0:
                continue
            # Against this option stand the candidate's absence, a miss, and its other options.
            bid = odds * options.odds[j, s, option] / (total + odds * max(total - own, 1.0))
            change = (1.0 - damping) * (bid - weights.bids[j, s, option])
            weights.bids[j, s, option] += change
            weights.claims[m] += change
            shares[j, s, option] = own * missed
            if own > best:
                best, weights.picks[j, s] = own, m

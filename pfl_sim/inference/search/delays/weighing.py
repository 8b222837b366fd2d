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
from pfl_sim.inference.search.thresholds import NEGLIGIBLE
from pfl_sim.model.geometry import Floats
from pfl_sim.model.picks import spare_picks

_ITERATIONS = 33  # a limit on time
_FAINT_EVERY = 4  # most candidates are so unlikely that they need not bid in every iteration
_LARGEST = 1e100  # odds; a product is moved into its logarithm before it overflows


@by_reference
class Weights(NamedTuple):
    existence: Floats  # of each candidate
    shares: Floats  # [candidate, sensor, option]: the probability of each, if it exists; a miss has the rest
    bids: Floats  # the same shape: its claims
    claims: Floats  # on each measurement, from all


class Weighed(NamedTuple):
    pool: Fits
    options: Options
    weights: Weights
    available: Floats  # for each measurement, from 0 to 1
    iterations: int


def weigh(frame: FrameFitter, pool: Fits, unfound: float) -> Weighed:
    """The first candidates bid first. `unfound` is the mean number of sources that are in none of them."""
    options, background = options_of(frame, pool), 1 + unfound * frame.p_d / frame.clutter_mean
    unchecked = np.flatnonzero(spare_picks(pool.picks >= 0, frame.setup.unknowns) <= 0)
    if len(unchecked):
        # With another pick, or one fewer, such a fit would be somewhere else. So it has no options, and cannot miss.
        options.places[unchecked, :, OWN + 1 :], options.odds[unchecked] = -1, 0.0
        options.odds[unchecked, :, OWN] = (pool.picks[unchecked] >= 0) * _LARGEST
    shape = options.places.shape
    weights = Weights(np.zeros(len(pool)), np.empty(shape), np.zeros(shape), np.empty(len(frame.ranges)))
    iterations = _propagate(pool.log_evidence, options, background, weights)
    return Weighed(pool, options, weights, background / weights.claims, iterations)


@compiled
def _propagate(log_evidence: Floats, options: Options, background: float, weights: Weights) -> int:
    for m in range(len(weights.claims)):
        weights.claims[m] = background
    for iteration in range(1, _ITERATIONS + 1):
        change = 0.0
        for j in range(len(log_evidence)):
            if weights.existence[j] < NEGLIGIBLE and (iteration - 1) % _FAINT_EVERY:
                continue
            odds = _weigh_options(log_evidence[j], options, background, weights, j)
            change = max(change, abs(odds / (1.0 + odds) - weights.existence[j]))
            weights.existence[j] = odds / (1.0 + odds)
            _bid(odds, options, weights, j)
        if change < NEGLIGIBLE and iteration > 1 and not (iteration - 1) % _FAINT_EVERY:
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
    return min(math.exp(log_odds) * product, _LARGEST)


@inlined
def _bid(odds: float, options: Options, weights: Weights, j: int) -> None:
    shares = weights.shares
    for s in range(options.places.shape[1]):
        total = 1.0
        for option in range(OPTIONS):
            total += shares[j, s, option]
        missed = 1.0 / total
        for option in range(OPTIONS):
            m, own = options.places[j, s, option], shares[j, s, option]
            if m < 0:
                continue
            # Against this option stand the candidate's absence, a miss, and its other options.
            bid = odds * options.odds[j, s, option] / (total + odds * max(total - own, 1.0))
            weights.claims[m] += bid - weights.bids[j, s, option]
            weights.bids[j, s, option], shares[j, s, option] = bid, own * missed

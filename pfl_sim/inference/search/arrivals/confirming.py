"""Searches again where sources are hard to tell from ghosts, and lowers their existence to what the searches bear out.

A ghost is a chance combination of arrivals that fits a position. In a crowd, the first ghosts to be chosen take up
the arrivals of real sources, and no single trial gets them back. So the search is annealed: it begins as if sources
were so rare that only the strongest could be real, and each one that it finds thins the crowd for the next.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from pfl_sim.inference.search.arrivals.found import Found
from pfl_sim.inference.search.arrivals.search import Plan, search
from pfl_sim.inference.search.thresholds import NEGLIGIBLE
from pfl_sim.model.arrivals import Array, ArrivalSetup, Pulses
from pfl_sim.model.geometry import Indices, Mask
from pfl_sim.model.picks import same_picks, same_place, shared_picks, spare_picks

_CLEAR = 5.0  # log evidence above the best ghost's, which puts a source beyond doubt
_TANGLE = 4  # doubtful sources within a crossing of each other; with fewer, single trials find the best set
_STAGES = 6  # of annealing
_MOST_SEARCHES = 3  # the fewest that can outvote one


class Confirmed(NamedTuple):
    found: Found
    withheld: int  # sources of the best set that only one search found


def confirmed_search(setup: ArrivalSetup, pulses: Pulses, seed: int) -> Confirmed:
    """`search`, and no more than that unless its sources are tangled. Those that are come back marked `crowded`."""
    best = search(setup, pulses, seed)
    tangled = _tangled(best, setup.array.crossing)
    if not tangled.any():
        return Confirmed(without_arbitrary(best, setup.array), 0)
    clear, handicap = best[~tangled], float(np.median(best.chance_evidence[tangled].clip(0)))
    searches, sure = [best], clear
    while len(searches) == 1 or (len(searches) < _MOST_SEARCHES and len(sure) < len(best)):
        searches.append(_annealed(setup, pulses, seed + len(searches) * (_STAGES + 1), sure, handicap))
        best = _best_of_both(best, searches[-1])
        votes = _times_found(best, Found.joined(searches))
        sure = best[votes > 1]

    doubtful = (_times_found(best, clear) == 0) & _is_doubtful(best)
    # Laplace's rule of succession: the chance that one more search would find the source too.
    existence = np.where(doubtful, np.minimum(best.existence, (votes + 1) / (len(searches) + 2)), best.existence)
    kept = replace(best, existence=existence, crowded=best.crowded | doubtful)[~doubtful | (votes > 1)]
    return Confirmed(without_arbitrary(kept[kept.emissions.argsort(kind="stable")], setup.array), len(best) - len(kept))


def without_arbitrary(found: Found, array: Array) -> Found:
    """Drop sources with no arrival to spare, where two other receivers have some that would have served as well.

    Any few arrivals fix some position, so such a source rests on the model alone. It would hide swapped receivers.
    """
    passed_over = ~found.firm & (np.abs(found.residuals) < array.crossing)
    return found[(spare_picks(found.firm, array.unknowns) > 0) | (passed_over.sum(axis=1) < 2)]


def _is_doubtful(found: Found) -> Mask:
    return found.crowded | (found.log_evidence < found.chance_evidence + _CLEAR)


def _tangled(found: Found, crossing: float) -> Mask:
    doubtful = _is_doubtful(found)
    neighbours = (np.abs(found.emissions[:, None] - found.emissions[doubtful]) < crossing).sum(axis=1)
    return doubtful & (neighbours >= _TANGLE)


def _annealed(setup: ArrivalSetup, pulses: Pulses, seed: int, sure: Found, handicap: float) -> Found:
    """Every source's log evidence is cut by a handicap, which falls to nothing in stages."""
    so_far = sure
    for stage, cut in enumerate(np.linspace(handicap, 0, _STAGES, endpoint=False)):
        rarer = replace(setup, source_rate=setup.source_rate * math.exp(-cut))
        found = search(rarer, pulses, seed + stage, Plan(so_far.as_guesses(), backward=stage % 2 == 0, passes=1))
        so_far = Found.joined([replace(found, log_evidence=found.log_evidence + cut), sure])
    return search(setup, pulses, seed + _STAGES, Plan(so_far.as_guesses()))


def _best_of_both(one: Found, other: Found) -> Found:
    """Sources that share arrivals form groups. Each group is taken from the search that gave it more evidence."""
    both = Found.joined([one, other])
    group = connected_components(shared_picks(both.picks, both.picks), directed=False)[1]
    side = np.where(np.arange(len(both)) < len(one), 1, -1)
    lead_of_one = np.bincount(group, side * both.log_evidence)[group] + NEGLIGIBLE
    return both[lead_of_one * side > 0]


def _times_found(sources: Found, among: Found) -> Indices:
    offsets, covariances = (
        among.positions - sources.positions[:, None],
        sources.covariances[:, None] + among.covariances,
    )
    return (same_picks(sources.picks, among.picks) & same_place(offsets, covariances)).sum(axis=1)

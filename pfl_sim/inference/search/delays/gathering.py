"""Rounds of proposing and weighing candidates.

At first every measurement may be from a source that has not been found, so only plain sources are believed. Each round
halves the number of such sources, and searches the measurements that the believed ones leave.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from pfl_sim.inference.estimate import Diagnostics
from pfl_sim.inference.search.delays.repeats import contenders, distinct
from pfl_sim.inference.search.delays.structures import Fits, FrameFitter
from pfl_sim.inference.search.delays.weighing import weigh
from pfl_sim.inference.search.thresholds import NEGLIGIBLE
from pfl_sim.model.geometry import Floats, Mask
from pfl_sim.model.picks import RIVAL_ODDS

_COOLING = 0.5  # the share of the unfound sources that is still unfound after a round
_NEVER_FOUND = 0.02  # the share of the sources that too few sensors hear, as in `dense`
_UNLISTED = 0.3  # sources that are in no candidate, for each one that is spread over doubtful candidates
_PROGRESS = 0.3  # in sources: what a round must add to count as fruitful
_MOST_ROUNDS = 60  # a limit on time
_POOL_WORK = 200_000  # candidates that are kept, times the sensors: a limit on time and memory


class Leftovers(NamedTuple):
    """What the candidates so far leave to be searched."""

    sources: float  # the mean number that are in no candidate
    available: Floats  # for each measurement, from 0 to 1
    taken: Mask  # those that new fits may not pick, as from `FrameFitter.taken_by`


class Proposer(Protocol):
    def propose(self, left: Leftovers, fruitless: int) -> Fits:
        """Candidates from the measurements that are left, after `fruitless` rounds that found nothing."""

    def overlooks(self, fruitless: int) -> float:
        """The chance that so many rounds all miss a source that is there. At 0 the search ends."""


class Candidates(NamedTuple):
    pool: Fits  # the likeliest first
    existence: Floats
    unfound: float  # the mean number of sources that are in none of them


def gather(frame: FrameFitter, proposer: Proposer, work: Diagnostics) -> Candidates:
    """Propose and weigh until no more sources are likely to be found."""
    pool, existence, fewest = Fits.none(frame.sensors), np.empty(0), _NEVER_FOUND * frame.expected
    left, most_found, fruitless = Leftovers(frame.expected, np.ones(len(frame.ranges)), frame.taken_by(pool)), 0.0, 0
    for _ in range(_MOST_ROUNDS):
        cooling = left.sources > max(fewest / _COOLING, 1.0)
        if not cooling and not _worth_searching(frame, left, proposer.overlooks(fruitless)):
            break
        new, unfound = contenders(frame, proposer.propose(left, fruitless)), max(_COOLING * left.sources, fewest)
        if len(new) or cooling:
            pool, existence, left = _reweigh(frame, pool + new, unfound, work)
        found, in_doubt = float(existence.sum()), float(existence @ (1 - existence))
        # Where a frame is too crowded, the cooling stops here, before ghosts come to be believed.
        fewest = max(_NEVER_FOUND * frame.expected, _UNLISTED * in_doubt)
        left = left._replace(sources=max(min(unfound, frame.expected - found), fewest))
        fruitless = 0 if found > most_found + _PROGRESS else fruitless + 1
        most_found = max(most_found, found)
    return Candidates(pool, existence, fewest)


def _worth_searching(frame: FrameFitter, left: Leftovers, overlooked: float) -> bool:
    unclaimed = ~left.taken[:-1]
    if not (overlooked and unclaimed.any()):
        return False
    return frame.log_odds_of_another(unclaimed) + math.log(overlooked) > math.log(NEGLIGIBLE)


def _reweigh(frame: FrameFitter, pool: Fits, unfound: float, work: Diagnostics) -> tuple[Fits, Floats, Leftovers]:
    pool = distinct(frame, pool)
    weighed = weigh(frame, pool, unfound)
    work.bp_iterations = max(work.bp_iterations, weighed.iterations)
    order = (-weighed.weights.existence).argsort(kind="stable")[
        : max(_POOL_WORK // frame.sensors, int(np.diff(frame.starts).max()))
    ]
    # A measurement is taken if a new source could not even be a rival for it.
    taken = np.append(weighed.available < RIVAL_ODDS, False)
    return pool[order], weighed.weights.existence[order], Leftovers(unfound, weighed.available, taken)

"""Rounds of proposing and weighing candidates.

At first every measurement may be from a source that has not been found, so only plain sources are believed. Each round
halves the number of such sources, and searches the measurements that the believed ones leave.
"""

import math
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import bdtr

from pfl_sim.inference.estimate import Diagnostics
from pfl_sim.inference.search.delays.repeats import CONTENDER, contenders, distinct
from pfl_sim.inference.search.delays.structures import Fits, FrameFitter
from pfl_sim.inference.search.delays.weighing import Weighed, weigh
from pfl_sim.model.geometry import Floats, Mask

_COOLING = 0.5
_NEVER_FOUND = 0.02  # the share of the sources that too few sensors hear
_UNLISTED = 0.3  # sources that are in no candidate, for each one that is spread over doubtful candidates
_SURE = math.log(1e-3)  # the odds of an overlooked source at which the search ends
_PROGRESS, _PROGRESS_SHARE = 0.3, 0.02  # in sources: what a round must add to count as fruitful
_MOST_ROUNDS = 60
_DOUBTFUL = 0.02  # a source may be a ghost if so few detections are less likely than this
_CLOSED, _SETTLED = 0.02, 0.99  # a measurement is taken if it is less available, or picked by a surer source
_POOL_A_SOURCE, _POOL_WORK = 100, 200_000  # candidates that are kept; the second is times the sensors
_WORTH_A_REFIT = 1e-5  # existence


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
        fruitless = 0 if found > most_found + max(_PROGRESS, _PROGRESS_SHARE * found) else fruitless + 1
        most_found = max(most_found, found)
    return Candidates(pool, existence, fewest)


def _worth_searching(frame: FrameFitter, left: Leftovers, overlooked: float) -> bool:
    unclaimed = ~left.taken[:-1]
    if not (overlooked and unclaimed.any()):
        return False
    return frame.log_odds_of_another(unclaimed) + math.log(overlooked) > _SURE


def _reweigh(frame: FrameFitter, pool: Fits, unfound: float, work: Diagnostics) -> tuple[Fits, Floats, Leftovers]:
    room = min(round(_POOL_A_SOURCE * (frame.expected + 2)), max(_POOL_WORK // frame.sensors, _POOL_A_SOURCE))
    order = np.arange(len(pool))
    for again in (True, False):
        pool = distinct(frame, pool, order)
        weighed = weigh(frame, pool, unfound)
        work.bp_iterations = max(work.bp_iterations, weighed.iterations)
        order = (-weighed.weights.existence).argsort(kind="stable")[:room]
        if not (again and _take_likeliest_picks(frame, weighed)):
            break
    pool, existence = pool[order], weighed.weights.existence[order]
    return pool, existence, _leftovers(frame, pool, existence, weighed.available, unfound)


def _leftovers(frame: FrameFitter, pool: Fits, existence: Floats, available: Floats, unfound: float) -> Leftovers:
    believed = int(np.count_nonzero(existence > 0.5))
    picks = pool.picks[:believed]
    # One with few detections may be a ghost, and is not to hide the sources whose measurements it has.
    usual = (picks >= 0).sum(axis=1) >= _fewest_usual_detections(frame.sensors, frame.p_d)
    available = np.concatenate([available, (1.0,)])
    available[picks[~usual]] = 1
    taken = available < _CLOSED
    # Between two sources in one place, every measurement is half available. The second needs those of its own.
    taken[picks[usual & (existence[:believed] > _SETTLED)]] = True
    taken[-1] = False
    return Leftovers(unfound, available[:-1], taken)


@lru_cache(maxsize=64)
def _fewest_usual_detections(sensors: int, p_d: float) -> int:
    return int(np.searchsorted(bdtr(np.arange(sensors + 1), sensors, p_d), _DOUBTFUL))


def _take_likeliest_picks(frame: FrameFitter, weighed: Weighed) -> bool:
    """Refit, in place, those whose nearest measurements have turned out to be others'. Return whether any was."""
    pool, picks = weighed.pool, weighed.weights.picks
    rows = ((picks != pool.picks).any(axis=1) & (weighed.weights.existence > _WORTH_A_REFIT)).nonzero()[0]
    if not len(rows):
        return False
    refits = frame.fit(pool.kernels[rows], picks[rows], keep_picks=True)
    sound = (refits.log_evidence > CONTENDER) & (refits.detections > frame.setup.region.dimension)
    pool.put(rows[sound], refits[sound])
    return bool(sound.any())

"""Chooses the set of fitted sources with the most evidence, using no measurement twice.

Taking the best candidate first is usually right. It can settle on a ghost made of several sources' measurements, so
every other strong candidate is then forced in, to see what it displaces.
"""

import numpy as np
from scipy.optimize import linear_sum_assignment

from pfl_sim.compiling.jit import compiled
from pfl_sim.inference.search.delays.options import OWN, Options, options_of
from pfl_sim.inference.search.delays.repeats import same_source
from pfl_sim.inference.search.delays.structures import Fits, FrameFitter, Rows
from pfl_sim.inference.search.thresholds import CONTENDER, NEGLIGIBLE, OWN_SHARE
from pfl_sim.model.geometry import Floats, Indices, Mask

_MOST_CHALLENGERS = 60  # a limit on time


def fill(frame: FrameFitter, chosen: Fits, pool: Fits) -> Fits:
    """Add candidates, best first, for as long as one is worth having on the measurements left to it."""
    taken = frame.taken_by(chosen)
    while len(pool):
        if len(chosen):
            pool = frame.fit(pool.kernels, pool.picks, taken)
        order, accepted = pool.best_first, np.zeros(len(pool), np.bool_)
        if not _take_in_order(pool.picks, pool.log_evidence, order, taken, accepted):
            break
        chosen, pool = chosen + pool[accepted], pool[~accepted & (pool.log_evidence > 0)]
    return chosen


@compiled
def _take_in_order(picks: Indices, log_evidence: Floats, order: Indices, taken: Mask, accepted: Mask) -> int:
    """Accept those with evidence whose picks are free, and count them."""
    count = 0
    for row in order:
        accepted[row] = log_evidence[row] > 0.0
        for m in picks[row]:
            accepted[row] &= not taken[m]
        if accepted[row]:
            count += 1
            for m in picks[row]:
                taken[m] = m >= 0
    return count


def settle(frame: FrameFitter, chosen: Fits) -> Fits:
    """Let the chosen sources trade measurements, one sensor at a time, while that adds evidence."""
    while len(chosen) > 1:
        options, picks = options_of(frame, chosen), chosen.picks.copy()
        envious = options.odds.max(axis=2) > (1 + NEGLIGIBLE) * np.maximum(options.odds[:, :, OWN], 1)
        for sensor in envious.any(axis=0).nonzero()[0].tolist():
            picks[:, sensor] = _best_assignment(frame, options, sensor)
        traded = (picks != chosen.picks).any(axis=1).nonzero()[0]
        if not len(traded):
            break
        trial = _refit_in_turn(frame, Fits(chosen.kernels, picks, chosen.log_evidence), traded.tolist())
        if trial.total <= chosen.total + NEGLIGIBLE:
            break
        chosen = trial
    return chosen


def _best_assignment(frame: FrameFitter, options: Options, sensor: int) -> Indices:
    places, first = options.places[:, sensor], frame.starts[sensor]
    sources, there = (places >= 0).nonzero()
    log_odds = np.zeros((len(places), frame.starts[sensor + 1] - first))
    log_odds[sources, places[sources, there] - first] = np.log(np.maximum(options.odds[sources, sensor, there], 1))
    return likeliest_pairs(log_odds, first)


def likeliest_pairs(log_odds: Floats, first: int) -> Indices:
    """For each row, `first` plus its column in the best assignment, or -1 where the log odds are not positive."""
    rows, columns = linear_sum_assignment(np.maximum(log_odds, 0), maximize=True)
    picks = np.full(len(log_odds), -1)
    picks[rows] = np.where(log_odds[rows, columns] > 0, first + columns, -1)
    return picks


def _refit_in_turn(frame: FrameFitter, sources: Fits, rows: list[int]) -> Fits:
    """Refit some rows, each on what the others leave to it, and drop those no longer worth having."""
    kernels, picks, log_evidence = sources.kernels.copy(), sources.picks.copy(), sources.log_evidence.copy()
    result = Fits(kernels, picks, log_evidence)
    for row in rows:
        own = picks[row : row + 1].copy()
        picks[row] = -1
        refit = frame.fit(kernels[row : row + 1], own, frame.taken_by(result))
        kernels[row], log_evidence[row] = refit.kernels[0], refit.log_evidence[0]
        if log_evidence[row] > 0:
            picks[row] = refit.picks[0]
    return result[log_evidence > 0]


def _force_in(frame: FrameFitter, chosen: Fits, challenger: Fits, pool: Fits) -> Fits:
    robbed = np.flatnonzero(frame.taken_by(challenger)[chosen.picks].any(axis=1))
    trial = _refit_in_turn(frame, chosen + challenger, robbed.tolist())
    freed = frame.taken_by(chosen) & ~frame.taken_by(trial)
    return settle(frame, fill(frame, trial, pool[np.flatnonzero(freed[pool.picks].any(axis=1))]))


def challenge(frame: FrameFitter, chosen: Fits, pool: Fits) -> tuple[Fits, list[Fits]]:
    """The best set found by forcing in each strong candidate, in the pool's order, and the sets that lost to it."""
    losers, row = [], -1
    for _ in range(_MOST_CHALLENGERS):
        row = _next_challenger(row + 1, pool.arrays, chosen.arrays, frame.log_gains)
        if row == len(pool):
            break
        trial = _force_in(frame, chosen, pool[row : row + 1], pool)
        if trial.total > chosen.total + NEGLIGIBLE:
            chosen, trial = trial, chosen
        losers.append(trial)
    return chosen, losers


@compiled
def _next_challenger(first: int, pool: Rows, chosen: Rows, log_gains: Floats) -> int:
    """The first row from `first` on that is not chosen, and is not dwarfed by the damage that it would do."""
    for row in range(first, len(pool.picks)):
        if not pool.log_evidence[row] > 0.0:
            continue
        damage, known = 0.0, False
        for j in range(len(chosen.picks)):
            stolen = 0.0
            for s in range(len(log_gains)):
                stolen += log_gains[s] if pool.picks[row, s] == chosen.picks[j, s] >= 0 else 0.0
            damage += min(stolen, chosen.log_evidence[j])
            known |= same_source(pool, row, chosen, j)
        if not known and pool.log_evidence[row] > OWN_SHARE * damage + CONTENDER:
            return row
    return len(pool.picks)

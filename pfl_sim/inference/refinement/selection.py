"""Chooses the set of fitted sources with the most evidence, using no measurement twice.

Taking the best candidate first is usually right. In a crowded frame it can settle on a ghost made of
several sources' measurements, so every other strong candidate is then forced in, to see what it displaces.
"""

import numpy as np
from scipy.optimize import linear_sum_assignment

from pfl_sim.flow.compiled.algebra import dot, plus, vector_at
from pfl_sim.flow.compiled.jit import compiled, inlined
from pfl_sim.inference.refinement.fitting import leave_one_out
from pfl_sim.inference.refinement.frame import Fits, Frame
from pfl_sim.model.geometry import Floats, Indices

_CONTENDER = -3.0  # a fit with less log evidence cannot matter, even as a rival
_BETTER = 1e-3  # smaller gains are the fits' rounding
_SAME_EVIDENCE = 0.1
_CHALLENGERS_A_SOURCE = 4
_OWN_SHARE = 0.5  # of the damage; the sources that follow a challenger in may make up for the rest


def distinct(fits: Fits) -> Fits:
    """The contenders, best first, without repeats. Mirror images share their picks, and both stay."""
    return fits[_distinct_rows(*fits.arrays, np.argsort(-fits.log_evidence, kind="stable"))]


@inlined
def _same(kernels: Floats, picks: Indices, i: int, other_kernels: Floats, other_picks: Indices, j: int) -> bool:
    for s in range(picks.shape[1]):
        if picks[i, s] != other_picks[j, s]:
            return False
    gap = plus(vector_at(kernels, i), -1.0, vector_at(other_kernels, j))
    return dot(gap, gap) <= kernels[i, 3] + kernels[i, 6] + kernels[i, 8]


@compiled
def _distinct_rows(kernels: Floats, picks: Indices, log_evidence: Floats, best_first: Indices) -> Indices:
    rows, count = np.empty(len(best_first), np.int64), 0
    for row in best_first:
        if not log_evidence[row] > _CONTENDER:
            break
        # A repeat has nearly the same evidence, so it can only be among the last few kept.
        kept, repeat = count - 1, False
        while kept >= 0 and not repeat and log_evidence[rows[kept]] - log_evidence[row] < _SAME_EVIDENCE:
            kept, repeat = kept - 1, _same(kernels, picks, row, kernels, picks, rows[kept])
        rows[count] = row
        count += not repeat
    return rows[:count]


def fill(frame: Frame, chosen: Fits, pool: Fits) -> Fits:
    """Add candidates, best first, for as long as one is worth having on the measurements left to it."""
    while len(pool):
        pool = frame.fit(pool.kernels, pool.picks, frame.taken_by(chosen))
        best = int(pool.log_evidence.argmax())
        if pool.log_evidence[best] <= 0:
            break
        chosen += pool[best : best + 1]
        pool.log_evidence[best] = 0
        pool = pool[pool.log_evidence > 0]
    return chosen


def settle(frame: Frame, chosen: Fits) -> Fits:
    """Let the chosen sources trade measurements, one sensor at a time, while that adds evidence."""
    while len(chosen) > 1:
        log_odds = leave_one_out(frame.packed, chosen.kernels, chosen.picks)[0]
        contested = _contested_sensors(log_odds, chosen.picks, frame.starts)
        if not len(contested):
            break
        picks = chosen.picks.copy()
        for sensor in contested.tolist():
            first = frame.starts[sensor]
            odds = np.maximum(log_odds[:, first : frame.starts[sensor + 1]], 0)
            rows, columns = linear_sum_assignment(odds, maximize=True)
            picks[:, sensor] = -1
            picks[rows, sensor] = np.where(odds[rows, columns] > 0, first + columns, -1)
        traded = np.flatnonzero((picks != chosen.picks).any(axis=1))
        if not len(traded):
            break
        trial = _refit_in_turn(frame, Fits(chosen.kernels, picks, chosen.log_evidence), traded.tolist())
        if trial.total <= chosen.total + _BETTER:
            break
        chosen = trial
    return chosen


@compiled
def _contested_sensors(log_odds: Floats, picks: Indices, starts: Indices) -> Indices:
    """The sensors at which some source would rather have another measurement than the one that it holds."""
    contested, count = np.empty(picks.shape[1], np.int64), 0
    for s in range(picks.shape[1]):
        envy = False
        for j in range(len(picks)):
            held = log_odds[j, picks[j, s]] if picks[j, s] >= 0 else 0.0
            for m in range(starts[s], starts[s + 1]):
                envy |= log_odds[j, m] > held + _BETTER
        contested[count] = s
        count += envy
    return contested[:count]


def _refit_in_turn(frame: Frame, sources: Fits, rows: list[int]) -> Fits:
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


def _force_in(frame: Frame, chosen: Fits, challenger: Fits, pool: Fits) -> Fits:
    robbed = np.flatnonzero(frame.taken_by(challenger)[chosen.picks].any(axis=1))
    trial = _refit_in_turn(frame, chosen + challenger, robbed.tolist())
    freed = frame.taken_by(chosen) & ~frame.taken_by(trial)
    return settle(frame, fill(frame, trial, pool[np.flatnonzero(freed[pool.picks].any(axis=1))]))


def challenge(frame: Frame, chosen: Fits, pool: Fits) -> tuple[Fits, list[Fits]]:
    """The best set found by forcing in each strong candidate, and the sets that lost to it."""
    losers, row = [], -1
    for _ in range(_CHALLENGERS_A_SOURCE * (len(chosen) + 1)):
        row = _next_challenger(row + 1, pool.arrays, chosen.arrays, frame.log_gains)
        if row == len(pool):
            break
        trial = _force_in(frame, chosen, pool[row : row + 1], pool)
        if trial.total > chosen.total + _BETTER:
            chosen, trial = trial, chosen
        losers.append(trial)
    return chosen, losers


@compiled
def _next_challenger(
    first: int, pool: tuple[Floats, Indices, Floats], chosen: tuple[Floats, Indices, Floats], log_gains: Floats
) -> int:
    """The first row from `first` on that is not chosen, and is not dwarfed by the damage that it would do."""
    (kernels, picks, log_evidence), (chosen_kernels, chosen_picks, chosen_evidence) = pool, chosen
    for row in range(first, len(picks)):
        damage, known = 0.0, False
        for j in range(len(chosen_picks)):
            stolen = 0.0
            for s in range(len(log_gains)):
                stolen += log_gains[s] if picks[row, s] == chosen_picks[j, s] >= 0 else 0.0
            damage += min(stolen, chosen_evidence[j])
            known |= _same(kernels, picks, row, chosen_kernels, chosen_picks, j)
        if not known and log_evidence[row] > max(0.0, _OWN_SHARE * damage + _CONTENDER):
            return row
    return len(picks)

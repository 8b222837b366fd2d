"""Chooses the set of fitted sources with the most evidence, using no measurement twice.

Taking the best candidate first is usually right. In a crowded frame it can settle on a ghost made of
several sources' measurements, so every other strong candidate is then forced in, to see what it displaces.
"""

import numpy as np
from scipy.optimize import linear_sum_assignment

from pfl_sim.inference.refinement.fitting import leave_one_out
from pfl_sim.inference.refinement.frame import Fits, Frame

_CONTENDER = -3.0  # a fit with less log evidence cannot matter, even as a rival
_BETTER = 1e-3  # smaller gains are the fits' rounding
_SPARE_CHALLENGERS = 10


def distinct(fits: Fits) -> Fits:
    """The contenders, best first, without repeats. Mirror images share their picks, and both stay."""
    fits = fits[fits.log_evidence > _CONTENDER]
    if len(fits) < 2:
        return fits
    fits = fits[np.lexsort((fits.kernels[:, :3] @ (0.8, 0.5, 0.3), *fits.picks.T))]
    gaps = np.diff(fits.kernels[:, :3], axis=0)
    variances = fits.kernels[1:, (3, 6, 8)].sum(axis=1)
    new = np.ones(len(fits), np.bool_)
    new[1:] = (fits.picks[1:] != fits.picks[:-1]).any(axis=1) | ((gaps**2).sum(axis=1) > variances)
    rows = np.flatnonzero(new)
    return fits[rows[np.argsort(-fits.log_evidence[rows], kind="stable")]]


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
    while len(chosen) and len(frame.ranges):
        log_odds = leave_one_out(frame.packed, chosen.kernels, chosen.picks)[0]
        held = np.where(chosen.picks >= 0, np.take_along_axis(log_odds, chosen.picks, axis=1), 0)
        coveted = (log_odds > held[:, frame.sensor_of] + _BETTER).any(axis=0)
        picks = chosen.picks.copy()
        for sensor in set(frame.sensor_of[coveted].tolist()):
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
    losers = []
    for row in range(min(len(pool), 3 * len(chosen) + _SPARE_CHALLENGERS)):
        challenger = pool[row : row + 1]
        if challenger.log_evidence[0] <= 0:
            break
        if _is_chosen(chosen, challenger):
            continue
        trial = _force_in(frame, chosen, challenger, pool)
        if trial.total > chosen.total + _BETTER:
            chosen, trial = trial, chosen
        losers.append(trial)
    return chosen, losers


def _is_chosen(chosen: Fits, candidate: Fits) -> bool:
    kernel = candidate.kernels[0]
    near = ((chosen.kernels[:, :3] - kernel[:3]) ** 2).sum(axis=1) <= kernel[3] + kernel[6] + kernel[8]
    return bool((chosen.picks[near] == candidate.picks).all(axis=1).any())

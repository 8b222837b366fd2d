"""Tells fits of one source from fits of different ones."""

import numpy as np

from pfl_sim.compiling.jit import compiled, inlined
from pfl_sim.inference.search.delays.structures import Fits, FrameFitter, Rows
from pfl_sim.model.compiled.picks import same_picks, same_place
from pfl_sim.model.geometry import Indices

CONTENDER = -3.0  # a fit with less log evidence cannot matter, even as a rival
_PICKS_TRIED = 3  # in looking for an earlier fit of the same source


def distinct(frame: FrameFitter, fits: Fits, order: Indices) -> Fits:
    """These rows without the repeats of earlier ones. Mirror images share their picks, and both stay."""
    if len(order) < 2:
        return fits[order]
    kept = np.empty(len(order), np.int64)
    last, before = np.full(len(frame.ranges), -1), np.empty(fits.picks.shape, np.int64)
    return fits[kept[: _keep_distinct(fits.arrays, order, kept, last, before)]]


def contenders(frame: FrameFitter, fits: Fits) -> Fits:
    """Best first, without repeats."""
    return distinct(frame, fits, fits.best_first[: np.count_nonzero(fits.log_evidence > CONTENDER)])


@inlined
def same_source(fits: Rows, i: int, others: Rows, j: int) -> bool:
    """Whether they share half of the first one's picks, and agree within their errors."""
    return same_place(fits.kernels, i, others.kernels, j) and same_picks(fits.picks, i, others.picks, j)


@compiled
def _keep_distinct(fits: Rows, order: Indices, kept: Indices, last: Indices, before: Indices) -> int:
    """`last` is the last row kept that picks each measurement, and `before` leads from it to the earlier ones."""
    count = 0
    for row in order:
        repeat, tried = False, 0
        for s in range(fits.picks.shape[1]):
            if fits.picks[row, s] >= 0 and tried < _PICKS_TRIED:
                other, tried = last[fits.picks[row, s]], tried + 1
                while other >= 0 and not repeat:
                    repeat, other = same_source(fits, row, fits, other), before[other, s]
        if not repeat:
            kept[count], count = row, count + 1
            for s in range(fits.picks.shape[1]):
                if fits.picks[row, s] >= 0:
                    before[row, s], last[fits.picks[row, s]] = last[fits.picks[row, s]], row
    return count

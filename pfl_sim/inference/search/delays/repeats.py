"""Tells fits of one source from fits of different ones."""

import numpy as np

from pfl_sim.compiling.jit import compiled, inlined
from pfl_sim.inference.search.delays.structures import Fits, FrameFitter, Rows
from pfl_sim.inference.search.thresholds import CONTENDER
from pfl_sim.model.compiled.picks import same_picks, same_place
from pfl_sim.model.geometry import Indices


def distinct(frame: FrameFitter, fits: Fits) -> Fits:
    """Without the repeats of earlier rows. Mirror images share their picks, and both stay."""
    if len(fits) < 2:
        return fits
    kept = np.empty(len(fits), np.int64)
    last, before = np.full(len(frame.ranges), -1), np.empty(fits.picks.shape, np.int64)
    return fits[kept[: _keep_distinct(fits.arrays, kept, last, before)]]


def contenders(frame: FrameFitter, fits: Fits) -> Fits:
    """Best first, without repeats."""
    return distinct(frame, fits[fits.best_first[: np.count_nonzero(fits.log_evidence > CONTENDER)]])


@inlined
def same_source(fits: Rows, i: int, others: Rows, j: int) -> bool:
    return same_place(fits.kernels, i, others.kernels, j) and same_picks(fits.picks, i, others.picks, j)


@compiled
def _keep_distinct(fits: Rows, kept: Indices, last: Indices, before: Indices) -> int:
    """`last` is the last row kept that picks each measurement, and `before` leads from it to the earlier ones."""
    count = 0
    for row in range(len(kept)):
        repeat = False
        for s in range(fits.picks.shape[1]):
            other = last[fits.picks[row, s]] if fits.picks[row, s] >= 0 else -1
            while other >= 0 and not repeat:
                repeat, other = same_source(fits, row, fits, other), before[other, s]
        if not repeat:
            kept[count], count = row, count + 1
            for s in range(fits.picks.shape[1]):
                if fits.picks[row, s] >= 0:
                    before[row, s], last[fits.picks[row, s]] = last[fits.picks[row, s]], row
    return count

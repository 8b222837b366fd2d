"""How far the peaks that receivers have for a sound agree with one position in the region, beyond chance."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from pfl_sim.model.arrivals import Array
from pfl_sim.model.geometry import Floats, Indices

# Of the time that sound takes to cross the array: what errors of survey, speed and wind may do to an arrival.
TOLERANCES = (1 / 32, 1 / 64, 1 / 128, 1 / 256, 1 / 512)
_FIRST_CELLS, _CELLS, _TONAL_CELLS = 1024, 256, 8192  # in the first round of a search, and in each later one
_SAME = 3  # standard deviations, within which a peak is where another position would have it too


class Peaks(NamedTuple):
    """Times at which one sound may have reached the other receivers, in the order of the receivers."""

    receiver_of: Indices
    lags: Floats  # s after it reached the anchor
    widths: Floats  # s, the standard deviation of each
    log_gaps: Floats  # of the mean time between chance peaks that are as good


class Agreement(NamedTuple):
    log_odds: float  # for one position, against peaks at random
    picks: Indices  # of the peaks, one for each receiver that agrees
    tolerance: float  # s
    scatter: Floats = np.zeros(3)  # m² on each axis: what positions that would pick other peaks add to its variance


class Cells(NamedTuple):
    """Boxes of one size, with the travel times from their centres."""

    centres: Floats  # (cells, 3), in map metres
    sides: Floats
    times: Floats  # (cells, receivers)
    slopes: Floats  # (cells, receivers, 3), in s for each metre


@dataclass(frozen=True, eq=False)
class Weigher:
    """Integrates the odds over the region, by halving the cells that hold most of them."""

    array: Array

    @cached_property
    def first_cells(self) -> Cells:
        region, counts = self.array.space.region, np.ones(3, np.int64)
        while counts.prod() < _FIRST_CELLS and region.dimension:
            counts[np.argmax(region.sides / counts)] *= 2
        steps = np.indices(tuple(counts)).reshape(3, -1).T
        return self._cells(region.lower + (steps + 0.5) * region.sides / counts, region.sides / counts)

    def split(self, cells: Cells, order: Indices, tonal: bool) -> Cells:
        """The first in `order`, halved along their longer sides. Large cells say little of a tone, so it keeps more."""
        halved = cells.sides > cells.sides.max() / 2
        corners = np.array(list(itertools.product(*[(-0.25, 0.25) if half else (0,) for half in halved])))
        centres = (
            cells.centres[order[: (_TONAL_CELLS if tonal else _CELLS) // len(corners)], None] + corners * cells.sides
        )
        return self._cells(centres.reshape(-1, 3), cells.sides / (1 + halved))

    def _cells(self, centres: Floats, sides: Floats) -> Cells:
        array = self.array
        return Cells(centres, sides, array.travel_times(centres), array.range_gradients(centres) / array.speed)

    def again(self, peaks: Peaks, others: int, known: Sequence[Floats]) -> Iterator[Agreement]:
        """Sources sound again. `known` are the lags of earlier sounds, together as likely as the whole region."""
        tolerance = TOLERANCES[-1] * self.array.crossing
        for lags in known:
            gains = _gains(peaks, np.nan_to_num(lags[peaks.receiver_of], nan=np.inf), tolerance**2)
            log_odds, picks = _picked(peaks, gains, others)
            yield Agreement(log_odds - np.log(len(known)), picks, tolerance)

    def weigh(self, anchor: int, peaks: Peaks, others: int, tonal: bool = False) -> Agreement:
        """`others` is how many receivers but the anchor might have had a peak."""
        cells, firsts = self.first_cells, np.flatnonzero(np.diff(peaks.receiver_of, prepend=-1))
        log_volume, tolerances = -np.log(len(cells.centres)), [share * self.array.crossing for share in TOLERANCES]
        found = []
        while True:
            fine = cells.sides.max() <= 2 * tolerances[0] * self.array.speed
            tolerance = tolerances.pop(0) if fine else tolerances[0]
            blurs = (cells.slopes - cells.slopes[:, anchor, None]) ** 2 @ (cells.sides**2 / 12)
            lags = cells.times - cells.times[:, anchor, None]
            variances = blurs[:, peaks.receiver_of] + tolerance**2
            gains = _gains(peaks, lags[:, peaks.receiver_of], variances)
            scores = _subset_scores(np.maximum.reduceat(gains, firsts, axis=1), others).max(axis=1)
            order = np.argsort(-scores)
            masses = np.cumsum(np.exp(scores[order] - scores[order[0]]))
            if fine:
                score, picks = _picked(peaks, gains[order[0]], others)
                errors = (lags[:, peaks.receiver_of] - peaks.lags)[:, picks] / np.sqrt(
                    variances[:, picks] + peaks.widths[picks] ** 2
                )
                rivals = (np.abs(errors) > _SAME).any(axis=1) * np.exp(scores - scores[order[0]]) / masses[-1]
                log_odds = score + np.log(masses[-1] / len(TOLERANCES)) + log_volume
                found.append(
                    Agreement(log_odds, picks, tolerance, rivals @ (cells.centres - cells.centres[order[0]]) ** 2)
                )
            if not tolerances:
                return max(found, key=lambda agreement: agreement.log_odds)
            if cells.sides.max() > 2 * tolerances[0] * self.array.speed:
                larger, cells = cells, self.split(cells, order, tonal)
                parts = 2 ** np.count_nonzero(cells.sides < larger.sides)
                # The cells that are kept stand for the rest too.
                log_volume += np.log(masses[-1] / masses[len(cells.centres) // parts - 1] / parts)


def log_choices(count: int, chosen: Indices | int) -> Floats:
    """The price of choosing some of `count` receivers, if any number of them is as likely as another."""
    return np.asarray(gammaln(count + 2) - gammaln(chosen + 1) - gammaln(count - chosen + 1))


def _subset_scores(gains: Floats, others: int) -> Floats:
    """(..., receivers): the log odds if the best one, two and so on are the sound's, and the rest are chance."""
    ordered = np.sort(gains, axis=-1)[..., ::-1]
    return np.asarray(ordered.cumsum(axis=-1) - log_choices(others, np.arange(1, gains.shape[-1] + 1)))


def _gains(peaks: Peaks, lags: Floats, variances: Floats | float) -> Floats:
    """The log odds that each peak is the sound's, if it is due at these lags."""
    variances = variances + peaks.widths**2
    return np.asarray(peaks.log_gaps - 0.5 * ((lags - peaks.lags) ** 2 / variances + np.log(2 * np.pi * variances)))


def _picked(peaks: Peaks, gains: Floats, others: int) -> tuple[float, Indices]:
    """The log odds of the best choice of peaks, and that choice."""
    order = np.argsort(-gains)
    best = order[np.sort(np.unique(peaks.receiver_of[order], return_index=True)[1])]
    scores = _subset_scores(gains[best], others)
    return float(scores.max()), np.sort(best[: scores.argmax() + 1])

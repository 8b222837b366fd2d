"""From the peaks of pairs to one lag for each receiver that has the same sound."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pfl_sim.audio.clips import Samples
from pfl_sim.audio.pairs import Pairs
from pfl_sim.audio.weighing import TOLERANCES, Weigher
from pfl_sim.model.geometry import Floats, Indices

_CHANCE = 0.02  # that noise has as high a peak as one that is followed up
_SEEDS = 3  # peaks that are followed up, in one search
_FAMILIAR = 1.5  # how much a match at a known source's lags is preferred, for having been found without a search


class Match(NamedTuple):
    members: Indices  # in the order in which they joined
    lags: Floats  # s after the first member, for each receiver; 0 for one that is no member
    scores: Floats  # likewise: the height of the peak by which it joined, in standard deviations

    @property
    def strength(self) -> float:
        return float(self.scores @ self.scores)


class Matcher:
    """`curves` are a window's, and `busy` is each receiver's chance of having anything to match with."""

    def __init__(self, pairs: Pairs, weigher: Weigher) -> None:
        self._pairs, self._weigher = pairs, weigher
        self._of_receiver = [np.argwhere(pairs.ends == receiver).tolist() for receiver in range(len(pairs.reaches))]
        self._tolerance = float(np.median(TOLERANCES)) * pairs.array.crossing

    def freely(self, curves: Samples, busy: Floats) -> Match | None:
        """Of the highest peaks, the one that the other receivers bear out best, whatever the geometry."""
        pairs, tops = self._pairs, curves.argmax(axis=1)
        heights = curves[np.arange(len(curves)), tops]
        high = heights > self._thresholds(pairs.reaches[*pairs.ends.T], busy[pairs.ends[:, 1]])
        matches: list[Match] = []
        for pair in np.flatnonzero(high)[np.argsort(-heights[high])]:
            (a, b), lag = pairs.ends[pair], (tops[pair] - pairs.longest) / pairs.rate
            new = not any(2 * abs(own.lags[b] - own.lags[a] - lag) < 1 / pairs.band.high for own in matches)
            if new and len(matches) < _SEEDS:
                matches.append(self._grown(curves, busy, a, np.zeros(len(busy)), pairs.reaches[a].max(), b))
        return max(matches, key=lambda match: match.strength, default=None)

    def steered(self, curves: Samples, busy: Floats, known: Sequence[Floats], tonal: bool) -> Match:
        """Near the lags of the best position in the region, or of one of the `known` sounds' arrivals."""
        first, due = self._best_position(curves, tonal)
        reach = 2 * self._tolerance + 1 / (2 * self._pairs.band.high)
        anywhere, again = self._grown(curves, busy, first, due, reach), []
        for arrivals in known:
            first = int(np.nanargmin(arrivals))
            again.append(self._grown(curves, busy, first, np.nan_to_num(arrivals - arrivals[first]), reach / 2))
        return max([anywhere, *again], key=lambda match: match.strength * (1 if match is anywhere else _FAMILIAR))

    def _thresholds(self, reaches: Floats, busy: Floats) -> Floats:
        """By Rice's formula for the peaks of Gaussian noise."""
        return np.sqrt(2 * np.log(np.maximum(busy * (1 + 2 * reaches * self._pairs.band.width) / _CHANCE, np.e)))

    def _best_position(self, curves: Samples, tonal: bool) -> tuple[int, Floats]:
        """Where the correlations sum highest: the receiver that adds most there, and every lag from it."""
        pairs, cells, rows = self._pairs, self._weigher.first_cells, np.arange(len(curves))
        pooled, offsets = _pyramid(curves)
        while True:
            lags = (cells.times[:, pairs.ends[:, 1]] - cells.times[:, pairs.ends[:, 0]]) * pairs.rate
            blurs = np.abs(cells.slopes - cells.slopes.mean(axis=1, keepdims=True)).mean(axis=1) @ cells.sides
            widths = np.hypot(blurs / np.sqrt(2), self._tolerance / 2)[:, None] * pairs.rate
            levels = np.log2(widths.clip(1)).astype(np.int64).clip(max=len(offsets) - 1)
            heights = pooled[rows, offsets[levels] + (np.round(lags + pairs.longest).astype(np.int64) >> levels)]
            order = np.argsort(-heights.sum(axis=1))
            if cells.sides.max() <= 2 * self._tolerance * pairs.array.speed:
                first = int(np.bincount(pairs.ends.ravel(), heights[order[0]].repeat(2)).argmax())
                return first, cells.times[order[0]] - cells.times[order[0], first]
            cells = self._weigher.split(cells, order, tonal)

    def _grown(self, curves: Samples, busy: Floats, first: int, due: Floats, reach: float, second: int = -1) -> Match:
        """Add the receiver whose correlations with the members so far sum to the highest peak, and so on.

        Each receiver's lag is sought within `reach` of when it is `due`.
        """
        pairs, count = self._pairs, len(due)
        half, centres = int(np.ceil(reach * pairs.rate)), np.round(due * pairs.rate).astype(np.int64)
        sums, terms = np.zeros((count, 2 * half + 1), np.float32), np.zeros(count)
        members, lags, scores = [first], np.zeros(count, np.int64), np.zeros(count)
        thresholds = self._thresholds(np.minimum(pairs.reaches[first], reach), busy)
        while True:
            sums[members[-1]] = 0
            for pair, end in self._of_receiver[members[-1]]:
                if (other := pairs.ends[pair, 1 - end]) not in members:
                    start = pairs.longest + centres[other] - half - lags[members[-1]]
                    part = curves[pair, :: 1 - 2 * end][max(start, 0) : max(start + 2 * half + 1, 0)]
                    sums[other, max(-start, 0) :][: len(part)] += part
                    terms[other] += 1
            heights = sums.max(axis=1) / np.sqrt(terms.clip(1))
            best = second if second >= 0 and len(members) == 1 else int((heights - thresholds).argmax())
            if heights[best] < thresholds[best]:
                return Match(np.array(members), lags / pairs.rate, scores)
            members.append(best)
            lags[best], scores[best] = centres[best] - half + sums[best].argmax(), heights[best]


def _pyramid(curves: Samples) -> tuple[Samples, Indices]:
    """Side by side, the curves' maxima around each 1, 2, 4 and so on samples; and where each of these begins.

    Each is less its mean, so that a large cell does not win by its size.
    """
    levels, level = [curves], curves
    while level.shape[1] > 2:
        level = np.concatenate([level, level[:, -1:]], axis=1) if level.shape[1] % 2 else level
        level = np.maximum(level[:, ::2], level[:, 1::2])
        around = level.copy()
        np.maximum(around[:, 1:], level[:, :-1], out=around[:, 1:])
        np.maximum(around[:, :-1], level[:, 1:], out=around[:, :-1])
        levels.append(around - around.sum() / max(np.count_nonzero(around != 0), 1))
    return np.concatenate(levels, axis=1), np.cumsum([0] + [own.shape[1] for own in levels[:-1]])

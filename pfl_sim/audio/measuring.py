"""One match between receivers: whether it is a sound, when it arrived at each, and which cells are its own."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal, special

from pfl_sim.audio.blocks import power_of
from pfl_sim.audio.candidates import Candidate
from pfl_sim.audio.clips import Samples
from pfl_sim.audio.matching import Match
from pfl_sim.audio.pairs import Window, turns
from pfl_sim.audio.weighing import TOLERANCES, Peaks, Weigher, log_choices
from pfl_sim.model.geometry import Floats, Mask

_CLICK = 3  # frames, and bins, that one click or one tone reaches
_COINCIDENCES = 4  # of clicks, in one window; more would fill it
_PEAKS = 10  # of one receiver: half the highest, and half the nearest to its lag
_LIKENESS = 6  # the odds that a peak is the direct sound's go as this power of its height: 1 to 64 at half the highest
_HEARD = np.log(1000)  # log odds against noise, for a peak to be listed even though it fits no position
_ALONE, _AROUND = 1.5, 3.0  # standard deviations by which a cell matches, or it and its neighbours, to be cleared
_TONAL = 0.1  # a narrower sound, for its pitch, has peaks a cycle apart that are nearly as high
_EXTENT = (0.05, 0.95)  # the shares of a match that lie before a sound's beginning and its end
_TINY = np.finfo(np.float32).tiny


class Chance(NamedTuple):
    """For each receiver."""

    busy: Floats  # the probability that it has anything to match with
    strays: Floats  # clicks of its own, in a second


class _Tops(NamedTuple):
    """One receiver's peaks. A member's own comes first."""

    times: Floats
    heights: Floats  # in standard deviations


class Aligned:
    """A match, seen in its members' spectrograms once they are aligned."""

    def __init__(self, window: Window, match: Match, chance: Chance) -> None:
        self._window, self._match, self._chance, self._band = window, match, chance, window.pairs.band
        lags, (_, frames, bins) = match.lags[match.members], window.spectra.shape
        shifts = np.round(lags / self._band.step).astype(np.int64)
        self._early = int(shifts.max())
        self._frames = [slice(self._early - shift, self._early - shift + frames) for shift in shifts]
        aligned = np.zeros((len(lags), frames + np.ptp(shifts), bins), np.complex64)
        for row, turn in enumerate(turns(lags - shifts * self._band.step, self._band.frequencies)):
            aligned[row, self._frames[row]] = window.spectra[match.members[row]] * turn
        power = power_of(aligned)
        self._spectrum = power.sum(axis=(0, 1))
        # (members, frames, bins): what each cell adds to its receiver's correlation with the rest.
        self._matching = (aligned * aligned.sum(axis=0).conj()).real - power
        self._variances = (power * (power.sum(axis=0) - power)).sum(axis=0).clip(0)

    @cached_property
    def log_odds(self) -> float:
        """That its members have one sound, against noise or clicks of their own."""
        first, *members = self._match.members
        scores, strays = self._match.scores[members], self._chance.strays[members]
        # Any two clicks are alike. So each count of clicks that coincide is weighed, with the rest put down to noise.
        rests = _without_clicks(self._matching[1:].sum(axis=2))
        seconds = self._window.spectra.shape[1] * self._band.step
        another = np.minimum(strays * seconds * self._chance.strays[self._match.members].sum() / self._band.width, 1)
        counts = np.log(another)[:, None] * np.arange(rests.shape[1]) + special.log_ndtr(-scores[:, None] * rests)
        by_click = np.log(2 * strays) + np.logaddexp.reduce(counts, axis=1)
        by_noise = np.log(self._band.width * self._chance.busy[members]) - scores**2 / 2
        expected = np.logaddexp(by_noise, by_click) + np.log(2 * self._window.pairs.reaches[first, members])
        return float(-expected.sum() - log_choices(int(self._window.live.sum()) - 1, len(members)))

    @cached_property
    def _quartiles(self) -> Floats:
        """The frequencies below which a quarter, a half and three quarters of the match lie."""
        sums = np.append(0, (self._matching.sum(axis=(0, 1)).clip(0) + _TINY).cumsum(dtype=float))
        bins = np.interp(sums[-1] * np.array([1, 2, 3]) / 4, sums, np.arange(len(sums))) - 0.5
        return np.asarray(bins * self._band.frequencies[1])

    @property
    def is_tonal(self) -> bool:
        low, middle, high = self._quartiles
        return bool(high - low < _TONAL * middle)

    @property
    def needs_cycles(self) -> bool:
        """Whether it is a tone whose cycles are long enough for the array's geometry to tell them apart."""
        return self.is_tonal and bool(self._quartiles[1] * TOLERANCES[-1] * self._window.pairs.array.crossing < 1 / 2)

    @property
    def is_diffuse(self) -> bool:
        """Whether noise from all directions could match as well, as it does between receivers that are close."""
        array, members = self._window.pairs.array, self._match.members
        crossings = array.baselines[np.ix_(members, members)][np.triu_indices(len(members), 1)] / array.speed
        coherences = np.abs(np.sinc(2 * np.outer(crossings, self._band.frequencies))).mean(axis=0)
        return bool(self._matching.sum() < (len(members) - 1) * self._spectrum @ coherences)

    def cells(self) -> Mask:
        """(receivers, frames, bins): those that match beyond chance."""
        matching = self._matching.sum(axis=0)
        around, variances = (
            ndimage.uniform_filter(own, _CLICK, mode="constant") for own in (matching, self._variances)
        )
        own = (matching > _ALONE * np.sqrt(self._variances)) | (_CLICK * around > _AROUND * np.sqrt(variances.clip(0)))
        cells = np.zeros(self._window.spectra.shape, np.bool_)
        for member, frames in zip(self._match.members, self._frames, strict=True):
            cells[member] = own[frames]
        return cells

    def measured(self, weigher: Weigher, start: float, known: Sequence[Floats], leftover: bool) -> Candidate:
        """The window begins at `start`, and `known` are the arrivals of earlier sounds."""
        pairs, tops = self._window.pairs, self._tops()
        anchor = max(self._match.members, key=lambda member: tops[member].heights[0] ** 2 / tops[member].heights.max())
        peaks, highest = self._peaks(tops, anchor)
        others = len(np.unique(peaks.receiver_of))
        anew = weigher.weigh(anchor, peaks, others, self.needs_cycles)
        again = weigher.again(peaks, others, [arrivals - arrivals[anchor] for arrivals in known])
        best = max([anew, *again], key=lambda agreement: agreement.log_odds)
        picked = np.full(len(tops), np.nan)
        picked[anchor], picked[peaks.receiver_of[best.picks]] = 0, peaks.lags[best.picks]
        agreeing, heard = np.isfinite(picked), np.isfinite(highest)
        # What a louder sound left at some of the receivers is easily one of its echoes.
        enough = agreeing.sum() >= (self._window.live.sum() if leftover else weigher.array.fewest)
        first, last = self._extent()
        trials = len(tops) / (pairs.stride * self._band.step)
        return Candidate(
            arrivals=start + first + tops[anchor].times[0] + np.where(agreeing, picked, highest),
            agreeing=agreeing,
            duration=last - first,
            log_rate=float(np.log(trials) - self.log_odds - best.log_odds),
            log_agreement=best.log_odds,
            log_help=best.log_odds - anew.log_odds,
            tolerance=float(np.hypot(best.tolerance, np.median(peaks.widths[best.picks]))),
            plain=bool(enough and (np.abs(picked - highest) <= TOLERANCES[1] * pairs.array.crossing)[heard].all()),
            log_choices=float(np.log1p(2 * np.ptp(self._quartiles) * pairs.array.crossing)),
            leftover=leftover,
            pitches=(self._quartiles[0], self._quartiles[2]) if self.is_tonal else None,
            scatter=best.scatter * self.is_tonal,
        )

    def _tops(self) -> list[_Tops]:
        members, lags = self._match.members, self._match.lags
        times, curves = self._window.against_the_rest(members, lags)
        tops = [_highest(times, curve, lags[k] if k in members else None) for k, curve in enumerate(curves)]
        for member in members:
            # Each peak is off by the others' errors too, which this takes out of their differences.
            tops[member].times[:] -= (tops[member].times[0] - lags[member]) / len(members)
        return tops

    def _peaks(self, tops: list[_Tops], anchor: int) -> tuple[Peaks, Floats]:
        """Those of the other receivers, and the lag of the highest at each one that surely has the sound."""
        sharpness = 2 * np.pi * np.sqrt(np.mean(self._quartiles**2))
        rows, highest = [], np.full(len(tops), np.nan)
        for receiver, (times, heights) in enumerate(tops):
            if receiver == anchor or not len(times):
                continue
            lags = times - tops[anchor].times[0]
            possible = np.abs(lags) <= max(self._window.pairs.plausible[anchor, receiver], np.abs(lags).min())
            lags, heights = lags[possible], heights[possible]
            likeness = (heights / heights.max()) ** _LIKENESS
            gaps = np.log(2 * self._window.pairs.reaches[anchor, receiver] * likeness / likeness.sum())
            by_noise = heights**2 / 2 - np.log(self._band.width * self._chance.busy[receiver])
            if by_noise.max() > gaps.max() + _HEARD:
                highest[receiver] = lags[heights.argmax()]
            gaps = gaps if receiver in self._match.members else np.minimum(gaps, by_noise)
            rows.append(Peaks(np.full(len(lags), receiver), lags, 1 / (sharpness * heights), gaps))
        return Peaks._make(map(np.concatenate, zip(*rows, strict=True))), highest

    def _extent(self) -> tuple[float, float]:
        """In s from the window's start, at the first member."""
        sums = np.append(0, self._matching.sum(axis=(0, 2)).clip(0).cumsum())
        frames = np.interp(sums[-1] * np.array(_EXTENT), sums, np.arange(len(sums))) + 0.5 - self._early
        return frames[0] * self._band.step, frames[1] * self._band.step


def _without_clicks(parts: Samples) -> Floats:
    """(members, counts): the share of each one's match, by frames, that is left without its best click, best two..."""
    left, rests = parts.astype(float), []
    for _ in range(_COINCIDENCES):
        best = ndimage.convolve1d(left, np.ones(_CLICK), mode="constant").argmax(axis=1)
        left *= np.abs(np.arange(left.shape[1]) - best[:, None]) > _CLICK // 2
        rests.append(left.sum(axis=1).clip(0) / np.maximum(parts.sum(axis=1), _TINY))
    return np.column_stack(rests).clip(max=1)


def _highest(times: Floats, curve: Samples, due: float | None) -> _Tops:
    """Placed between the samples by a parabola. The one nearest to `due` is included, however low."""
    every = signal.find_peaks(curve, 0)[0]
    at = every[curve[every] >= max(curve.max() / 2, 2)]
    highest = at[np.argsort(-curve[at])[: _PEAKS // 2]]
    at = np.union1d(highest, at[np.argsort(np.abs(times[at] - (due or 0)))[: _PEAKS // 2 * (due is not None)]])
    if due is not None:
        nearest = every[np.abs(times[every] - due).argmin()] if len(every) else len(curve) // 2
        at = np.append(nearest, at[at != nearest])
    left, middle, right = curve[at - 1], curve[at], curve[at + 1]
    shifts = 0.5 * (left - right) / np.minimum(left - 2 * middle + right, -np.finfo(np.float32).eps)
    return _Tops(times[at] + shifts.clip(-1, 1) * (times[1] - times[0]), np.maximum(middle, 1).astype(float))

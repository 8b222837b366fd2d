"""Sounds whose waveforms match between receivers.

In each window the best match is measured, the cells of the spectrogram that it accounts for are cleared, and the rest
is searched again. So a sound's echoes, and the peaks that a tonal call has a cycle apart, go with it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from pfl_sim.audio.blocks import QUIET, Block, Spectra, power_of
from pfl_sim.audio.candidates import Candidate
from pfl_sim.audio.matching import Matcher
from pfl_sim.audio.measuring import Aligned, Chance
from pfl_sim.audio.pairs import WINDOW, Pairs, Window
from pfl_sim.audio.weighing import TOLERANCES, Peaks, Weigher
from pfl_sim.model.geometry import Floats

_SOUNDS, _UNFIT = 6, 2  # a window is searched until it has given so many, or so many that fit no position
_PROMINENT = 10  # times the noise's power, which one cell of noise in 20,000 has
_LINGERING = 0.7  # the share of a frame's power that rings on into the next: a reverberation time of 0.6 s
_LEAKAGE = 10  # times what the window's side lobes let through, below which a cell is not its own
_SURE = np.log(500)  # log odds for which a match is worth locating, and a position worth remembering
_SLIP = 0.4  # the chance that a tone's envelope points to the cycle beside the right one
_REST = 3  # windows that are passed over after one whose background was empty, which makes quiet hours quick
_DIRECT = 0.3  # the least share of the best match's strength for one from the region to be preferred; `room_*`


class _Pass(NamedTuple):
    """One weighting of the spectrograms."""

    spectra: Spectra
    busy: Floats  # for each receiver, the chance of having anything in them within reach of a given time
    steady: bool = False  # whether what it finds is part of the background


def _passes(block: Block, pairs: Pairs) -> list[_Pass]:
    """Phase transforms: of the cells that stand out from the noise, and then of all.

    A cell weighs more the further it is above what came before, as the direct sound is and its echoes are not.
    """
    power = power_of(block.spectra) * block.band.inside
    apart = np.abs(np.subtract.outer(*[np.arange(power.shape[2], dtype=np.float32)] * 2))
    # What a frame's window leaks from a loud tone has that tone's phase, and would match best at no lag at all.
    power *= power > power @ np.where(apart > 1, _LEAKAGE / (4 * apart**2 - 1) ** 2, 0)
    before = np.zeros_like(power)
    for frame in range(1, power.shape[1]):
        before[:, frame] = _LINGERING * before[:, frame - 1] + (1 - _LINGERING) * power[:, frame - 1]
    weights = np.sqrt(np.log1p(power) * np.log1p(power / (1 + before)))
    # No frequency gets much more weight than noise has, or a few harmonics would ring through every correlation.
    usual = np.abs(ndimage.uniform_filter1d(weights**2, WINDOW, axis=1)) + np.float32(np.log(2) ** 2)
    every = _Pass(block.spectra * (weights / np.sqrt(usual * power + np.finfo(np.float32).eps)), np.ones(len(power)))
    busy = ((power > _PROMINENT).any(axis=2).sum(axis=1) + 1) / (block.live.sum(axis=1) + 1)
    within_reach = np.minimum(busy * (1 + 2 * pairs.reaches.max() / block.band.step), 1)
    prominent = _Pass(every.spectra * (2 * power / _PROMINENT - 1).clip(0, 1), within_reach)
    # If the sound never stops, what was taken for the noise is the sound itself.
    return [every, prominent] if np.median(busy) > 1 - QUIET else [prominent, every._replace(steady=True)]


class Correlator:
    """`strays` is how many clicks each receiver has in a second."""

    def __init__(self, block: Block, weigher: Weigher, strays: Floats) -> None:
        self._block, self._weigher, self._strays = block, weigher, strays
        self._pairs = Pairs(weigher.array, block.band)
        self._matcher, self._passes = Matcher(self._pairs, weigher), _passes(block, self._pairs)
        self._excess = (power_of(block.spectra[..., block.band.inside]) - _PROMINENT).clip(0).sum(axis=2)
        self._rest = 0  # windows until the background is searched again
        self._fewest = max(weigher.array.fewest, 2)
        self._known: list[Floats] = []  # the arrivals of the latest sounds whose positions are sure

    def search(self, first: int, stop: int) -> Iterator[Candidate]:
        """The sounds in the windows that begin from frame `first` up to `stop`."""
        for frame in range(first, stop, self._pairs.stride):
            if self._block.live[:, frame : frame + self._pairs.stride].any(axis=1).sum() >= self._fewest:
                yield from self._in_window(frame)

    def _in_window(self, frame: int) -> Iterator[Candidate]:
        block, frames = self._block, slice(frame, frame + self._pairs.stride + self._pairs.overlap)
        start, blur = block.start + frame * block.band.step, TOLERANCES[0] * self._pairs.array.crossing
        kept, found = np.ones(block.spectra[:, frames].shape, np.bool_), list[Candidate]()
        loud = self._excess[:, frames].sum(axis=1) > _SURE
        for spectra, busy, steady in self._worth_trying(int(loud.sum())):
            chance, unfit = Chance(np.where(loud, busy, 1), self._strays), 0
            while len(found) < _SOUNDS and unfit < _UNFIT:
                aligned = self._best(Window(self._pairs, spectra[:, frames] * kept), chance)
                if aligned is None or (steady and aligned.is_diffuse):
                    break
                sound = aligned.measured(self._weigher, start, self._known, leftover=bool(found))
                sound = sound if sound.pitches is None else self._by_envelope(sound, frames)
                # A source that moves leaves more of itself close by.
                if not any(
                    sound.has_delays_of(other, blur) and sound.overlaps(other, block.band.step) for other in found
                ):
                    yield sound._replace(steady=steady)
                    if sound.log_agreement - sound.log_help > _SURE:
                        self._remember(sound)
                found.append(sound)
                kept &= ~aligned.cells()
                unfit += sound.log_agreement < 0 and not sound.plain
                self._rest *= not steady

    def _worth_trying(self, loud: int) -> list[_Pass]:
        """`loud` is how many receivers have something that stands out.

        A steady sound lasts, so an empty background need not be searched in every window.
        """
        first, second = self._passes
        if not second.steady:
            return [first, second]
        due = not self._rest or 0 < loud < self._fewest
        self._rest = _REST if due else self._rest - 1
        return [first] * (loud >= self._fewest) + [second] * due

    def _best(self, window: Window, chance: Chance) -> Aligned | None:
        """In a room, echoes can match better than the direct sound does. Only geometry tells them apart."""
        free = self._matcher.freely(window.curves, chance.busy)
        if free is None or len(free.members) < min(self._fewest, 3):
            return None
        if (sound := Aligned(window, free, chance)).log_odds < _SURE:
            return None
        steered = self._matcher.steered(window.curves, chance.busy, self._known, sound.needs_cycles)
        if len(steered.members) >= self._fewest and steered.strength > _DIRECT * free.strength:
            return Aligned(window, steered, chance)
        return sound if len(free.members) >= self._fewest else None

    def _by_envelope(self, tone: Candidate, frames: slice) -> Candidate:
        """A tone's cycles are told apart by its envelope, which whitening flattens and the window's ends cut.

        So it is timed again as it was recorded. Echoes can spoil that, so the better fit stands.
        """
        assert tone.pitches is not None
        band, (low, high) = self._block.band, tone.pitches
        near = np.abs(band.frequencies - (low + high) / 2) < 2 * (high - low) + WINDOW / 2 * band.frequencies[1]
        longer = self._block.spectra[:, max(frames.start - WINDOW, 0) : frames.stop + WINDOW] * near
        members = np.flatnonzero(np.isfinite(tone.arrivals))
        lags = Window(self._pairs, longer).by_envelopes(members, first := int(np.nanargmin(tone.arrivals)))
        cycles, others = np.arange(-1, 2), members != first
        odds = np.where(cycles, _SLIP / 2, 1 - _SLIP) * 2 * self._pairs.reaches[first, members[others], None]
        times = lags[others, None] + cycles * 2 / (low + high)
        peaks = Peaks(members[others].repeat(len(cycles)), times.ravel(), np.zeros(times.size), np.log(odds).ravel())
        fit = self._weigher.weigh(first, peaks, int(others.sum()))
        if fit.log_odds <= tone.log_agreement or len(fit.picks) < others.sum():
            return tone
        arrivals = np.full(len(tone.arrivals), np.nan)
        arrivals[[first, *members[others]]] = np.nanmean(tone.arrivals[members] - lags) + np.append(
            0, peaks.lags[fit.picks]
        )
        return tone._replace(
            arrivals=arrivals,
            agreeing=np.isfinite(arrivals),
            log_rate=tone.log_rate + tone.log_agreement - fit.log_odds,
            log_agreement=fit.log_odds,
            log_help=0,
            tolerance=fit.tolerance,
            scatter=fit.scatter,
        )

    def _remember(self, sound: Candidate) -> None:
        arrivals = np.where(sound.agreeing, sound.arrivals, np.nan)
        spreads = [np.ma.masked_invalid(known - arrivals).std() for known in self._known]
        elsewhere = [known for known, spread in zip(self._known, spreads, strict=True) if spread > 2 * sound.tolerance]
        self._known = [arrivals, *elsewhere[: _SOUNDS - 1]]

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
from pfl_sim.audio.weighing import Weigher
from pfl_sim.model.geometry import Floats

_SOUNDS, _UNFIT = 6, 2  # a window is searched until it has given so many, or so many that fit no position
_PROMINENT = 10  # times the noise's power, which one cell of noise in 20,000 has
_LINGERING = 0.7  # the share of a frame's power that rings on into the next: a reverberation time of 0.6 s
_SURE = np.log(500)  # log odds for which a match is worth locating, and a position worth remembering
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
    before = np.zeros_like(power)
    for frame in range(1, power.shape[1]):
        before[:, frame] = _LINGERING * before[:, frame - 1] + (1 - _LINGERING) * power[:, frame - 1]
    weights = np.log1p(power / (1 + before))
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
        kept, count = np.ones(block.spectra[:, frames].shape, np.bool_), 0
        loud = self._excess[:, frames].sum(axis=1) > _SURE
        for spectra, busy, steady in self._worth_trying(int(loud.sum())):
            chance, unfit = Chance(np.where(loud, busy, 1), self._strays), 0
            while count < _SOUNDS and unfit < _UNFIT:
                if (sound := self._best(Window(self._pairs, spectra[:, frames] * kept), chance)) is None:
                    break
                start = block.start + frame * block.band.step
                candidate, anew = sound.measured(self._weigher, start, self._known, leftover=count > 0)
                yield candidate._replace(steady=steady)
                self._rest *= not steady
                if anew > _SURE:
                    self._remember(candidate)
                kept &= ~sound.cells()
                count, unfit = count + 1, unfit + (candidate.log_agreement < 0 and not candidate.plain)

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
        steered = self._matcher.steered(window.curves, chance.busy, self._known, sound.is_tonal)
        if len(steered.members) >= self._fewest and steered.strength > _DIRECT * free.strength:
            return Aligned(window, steered, chance)
        return sound if len(free.members) >= self._fewest else None

    def _remember(self, sound: Candidate) -> None:
        arrivals = np.where(sound.agreeing, sound.arrivals, np.nan)
        spreads = [np.ma.masked_invalid(known - arrivals).std() for known in self._known]
        elsewhere = [known for known, spread in zip(self._known, spreads, strict=True) if spread > 2 * sound.tolerance]
        self._known = [arrivals, *elsewhere[: _SOUNDS - 1]]

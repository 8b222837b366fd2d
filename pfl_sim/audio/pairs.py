"""Generalized cross-correlations between receivers, in one window, in standard deviations of what chance gives."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from pfl_sim.audio.blocks import Band, Spectra, power_of
from pfl_sim.audio.clips import Samples
from pfl_sim.model.arrivals import Array
from pfl_sim.model.geometry import Floats, Indices

WINDOW = 16  # frames from one window to the next: a quarter of a second, in most bands
_FINER = 2  # correlations are sampled so much finer than the audio, which gives over four samples to a cycle
_NEIGHBOURS = 11  # the nearest receivers that each is correlated with, so that the work is linear in a large array
_SLACK = 1 / 8  # of a crossing of the array: room for a wrong clock or speed, so that they can be found out


@dataclass(frozen=True, eq=False)
class Pairs:
    """The pairs that are correlated, and over which lags. A lag is the arrival at the second less that at the first."""

    array: Array
    band: Band

    @cached_property
    def plausible(self) -> Floats:
        """(receivers, receivers): the longest lag that a sound can have, in s."""
        return self.array.baselines / self.array.speed + _SLACK * self.array.crossing

    @cached_property
    def reaches(self) -> Floats:
        """The same, with room for the whole of a peak."""
        return self.plausible + 1 / self.band.width

    @cached_property
    def ends(self) -> Indices:
        """(pairs, 2)."""
        near = self.reaches.argsort(axis=1, kind="stable").argsort(axis=1) <= _NEIGHBOURS
        return np.argwhere(np.triu(near | near.T, 1))

    @cached_property
    def overlap(self) -> int:
        """Frames that a window shares with the next, so that each sound reaches all receivers within one."""
        return int(np.ceil(self.reaches.max() / self.band.step))

    @property
    def stride(self) -> int:
        return max(WINDOW, self.overlap)

    @property
    def rate(self) -> int:
        """Of a correlation's samples."""
        return _FINER * self.band.rate

    @cached_property
    def longest(self) -> int:
        """The longest lag, in samples."""
        return int(np.ceil(self.reaches.max() * self.rate))

    @cached_property
    def samples_a_frame(self) -> Indices:
        """How many of the lags from -longest to longest are nearest to each of the frames from -overlap to overlap."""
        frames = np.round(np.arange(-self.longest, self.longest + 1) / (self.rate * self.band.step)).astype(np.int64)
        return np.bincount(frames + self.overlap, minlength=2 * self.overlap + 1)


class Window:
    def __init__(self, pairs: Pairs, spectra: Spectra) -> None:
        self.pairs, self.spectra = pairs, spectra
        samples = pairs.band.synthesise(spectra)
        energies = np.einsum("rs,rs->r", samples, samples)
        self.live = energies > 0
        self._size = fft.next_fast_len(samples.shape[1] + pairs.longest // _FINER + 1, real=True)
        self._transforms = fft.rfft(samples / np.sqrt(np.where(self.live, energies, 1))[:, None], self._size)

    @cached_property
    def _variances(self) -> Samples:
        """(receivers, receivers, lags in frames): of a correlation, if the phases were random.

        It is larger at a lag that lays one loud patch of the spectrogram over another, whether or not they are alike.
        """
        power, overlap = power_of(self.spectra[..., self.pairs.band.inside]), self.pairs.overlap
        power /= np.maximum(power.sum(axis=(1, 2), keepdims=True), np.finfo(np.float32).tiny)
        size = fft.next_fast_len(power.shape[1] + overlap, real=True)
        along = fft.rfft(power, size, axis=1).transpose(1, 0, 2)
        shared = fft.irfft(along.conj() @ along.transpose(0, 2, 1), size, axis=0)[np.arange(-overlap, overlap + 1)]
        return np.asarray(np.maximum(shared, 1 / power[0].size).transpose(1, 2, 0))

    def _correlate(self, products: Spectra, finer: int = 1) -> Samples:
        longest, whole = finer * self.pairs.longest, fft.irfft(products, finer * _FINER * self._size)
        return np.concatenate([whole[:, -longest:], whole[:, : longest + 1]], axis=1) * (finer * _FINER)

    @cached_property
    def curves(self) -> Samples:
        """(pairs, lags from -longest to longest), and 0 beyond a pair's reach."""
        pairs = self.pairs
        curves = np.empty((len(pairs.ends), 2 * pairs.longest + 1), np.float32)
        for first in range(0, len(curves), _NEIGHBOURS):
            a, b = pairs.ends[first : first + _NEIGHBOURS].T
            scales = np.repeat(self._variances[a, b] ** -0.5, pairs.samples_a_frame, axis=1)
            curves[first : first + len(a)] = self._correlate(self._transforms[b] * self._transforms[a].conj()) * scales
        for curve, reach in zip(curves, (pairs.reaches[*pairs.ends.T] * pairs.rate).astype(np.int64), strict=True):
            curve[: pairs.longest - reach] = curve[pairs.longest + reach + 1 :] = 0
        return curves

    def against_the_rest(self, members: Indices, lags: Floats) -> tuple[Floats, Samples]:
        """Times, and each receiver's correlation at them with the sum of the other members, aligned by their lags."""
        pairs, band = self.pairs, self.pairs.band
        aligned = np.zeros_like(self._transforms)
        aligned[members] = self._transforms[members] * turns(lags[members], fft.rfftfreq(self._size, 1 / band.rate))
        curves = self._correlate(self._transforms * (aligned.sum(axis=0) - aligned).conj(), _FINER)
        times = np.arange(-_FINER * pairs.longest, _FINER * pairs.longest + 1) / (_FINER * pairs.rate)
        frames = np.arange(-pairs.overlap, pairs.overlap + 1)
        shifted = (frames - np.round(lags[members, None] / band.step).astype(np.int64)).clip(*frames[[0, -1]])
        variances = np.take_along_axis(self._variances[members], shifted[:, None] + pairs.overlap, axis=2)
        variances[np.arange(len(members)), members] = 0
        for curve, own in zip(curves, variances.sum(axis=0), strict=True):
            curve *= np.interp(times, frames * band.step, own**-0.5)
        return times, curves

    def by_envelopes(self, members: Indices, first: int) -> Floats:
        """Each member's lag after the first: the cycle nearest to the top of their correlation's envelope."""
        pairs, products = self.pairs, self._transforms[members] * self._transforms[first].conj()
        steps = np.arange(-pairs.longest, pairs.longest + 1)
        analytic = fft.ifft(products.astype(complex), _FINER * self._size)[:, steps]
        tops, weights = np.abs(analytic).argmax(axis=1), np.abs(products) + np.finfo(np.float32).tiny
        pitches = weights @ fft.rfftfreq(self._size, 1 / pairs.band.rate) / weights.sum(axis=1)
        return np.asarray(
            steps[tops] / pairs.rate - np.angle(analytic[np.arange(len(tops)), tops]) / (2 * np.pi * pitches)
        )


def turns(lags: Floats, frequencies: Floats | Samples) -> Spectra:
    """(lags, frequencies): the factors that bring signals earlier."""
    cycles = np.outer(lags, frequencies)
    angles = (2 * np.pi * (cycles - np.round(cycles))).astype(np.float32)
    return np.asarray(np.cos(angles) + 1j * np.sin(angles))

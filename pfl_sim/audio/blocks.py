"""Some seconds of every channel: cut to the band, brought to one rate, and measured against their own noise."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft, ndimage, signal

from pfl_sim.audio.clips import Clip, Samples
from pfl_sim.audio.recording import Excerpt
from pfl_sim.errors import InputError, quoted
from pfl_sim.model.geometry import Mask

Spectra = NDArray[np.complex64]

_FRAME = 0.032  # s: speech and song are about steady for so long
_BINS = (24, 512)  # the fewest and the most in the band, which overrule that
_GUARD = 1.15  # the working Nyquist rate over the top of the band; the filter's skirt lies between
_WHOLE_BAND = (1 / 240, 5 / 6)  # of the Nyquist frequency: 100 Hz to 20 kHz, in audio of 48 kHz
_BACKGROUND = 64  # frames, or a second: so long a stretch between silences is taken to have noise in it
QUIET = 0.3  # the share of the time for which a frequency is taken to hold only noise
_DYNAMIC_RANGE = 1e-6  # in power: so far below a channel's loudest, the window's leakage is all that there is


@dataclass(frozen=True)
class Band:
    """The frequencies that are listened to, and the sampling that follows from them."""

    low: float
    high: float

    @property
    def width(self) -> float:
        return self.high - self.low

    @cached_property
    def rate(self) -> int:
        return int(fft.next_fast_len(int(np.ceil(2 * _GUARD * self.high)), real=True))

    @cached_property
    def hop(self) -> int:
        """Samples from one frame to the next, which is half a frame."""
        frame = np.clip(_FRAME, _BINS[0] / self.width, _BINS[1] / self.width)
        return int(fft.next_fast_len(round(frame * self.rate / 2), real=True))

    @property
    def step(self) -> float:
        """The hop in seconds."""
        return self.hop / self.rate

    @cached_property
    def frequencies(self) -> Samples:
        return np.asarray(fft.rfftfreq(2 * self.hop, 1 / self.rate), np.float32)

    @cached_property
    def inside(self) -> Mask:
        return (self.frequencies >= max(self.low, self.frequencies[1])) & (self.frequencies <= self.high)

    @cached_property
    def _window(self) -> Samples:
        return np.asarray(np.sqrt(signal.get_window("hann", 2 * self.hop)), np.float32)

    def analyse(self, samples: Samples) -> Spectra:
        """(..., frames, bins). Frame n is centred n + 1 hops in."""
        frames = sliding_window_view(samples, 2 * self.hop, axis=-1)[..., :: self.hop, :]
        return np.asarray(fft.rfft(frames * self._window))

    def synthesise(self, spectra: Spectra) -> Samples:
        frames = fft.irfft(spectra) * self._window
        samples = np.zeros((*frames.shape[:-2], frames.shape[-2] + 1, self.hop), np.float32)
        samples[..., :-1, :] = frames[..., : self.hop]
        samples[..., 1:, :] += frames[..., self.hop :]
        return samples.reshape(*frames.shape[:-2], -1)


def power_of(spectra: Spectra) -> Samples:
    return np.square(np.abs(spectra))


def stated_band(given: Any, slowest: Clip) -> Band:
    """From `--band`, which must suit the file with the lowest rate."""
    nyquist = slowest.rate / 2
    if given is None:
        return Band(*(share * nyquist for share in _WHOLE_BAND))
    try:
        low, high = map(float, given.split(",") if isinstance(given, str) else given)
    except (TypeError, ValueError):
        low = high = np.nan
    if not 0 <= low <= high - 1:
        raise InputError(f"--band: should be LO,HI in Hz, at least 1 apart, as in 2000,8000; got {quoted(given)}")
    if high > nyquist:
        raise InputError(
            f"--band: {high:g} Hz is above the Nyquist frequency of {slowest.path}, which is sampled at "
            f"{slowest.rate} Hz and so holds nothing above {nyquist:g} Hz"
        )
    return Band(low, high)


@dataclass(frozen=True, eq=False)
class Block:
    start: float  # s after the recording's first sample
    band: Band
    spectra: Spectra  # (receivers, frames, bins), in which the noise has a power of 1 throughout the band
    live: Mask  # (receivers, frames): where there is audio


def make_block(excerpts: Iterable[Excerpt], receivers: int, start: float, seconds: int, band: Band) -> Block:
    frames = seconds * band.rate // band.hop - 1
    spectra = np.zeros((receivers, frames, band.hop + 1), np.complex64)
    live = np.zeros((receivers, frames), np.bool_)
    for excerpt in excerpts:
        own, varying = _live_frames(excerpt, band, frames)
        if own.any():
            analysed = band.analyse(_resampled(excerpt, band))
            analysed[~varying] = 0  # where there is only the filter's ringing
            spectra[excerpt.receiver, own] = _whitened(analysed[own], band)
            live[excerpt.receiver] |= own
    return Block(start, band, spectra, live)


def _live_frames(excerpt: Excerpt, band: Band, frames: int) -> tuple[Mask, Mask]:
    """Those with no gap in them, and those that are not all one value.

    Editors and recorders fill gaps with one value, whose end would be an onset. But a simulation may have no noise at
    all, and then its sounds are short stretches between such silences.
    """
    edges = (np.arange(frames + 2) * band.step * excerpt.rate).astype(np.int64)
    samples = excerpt.samples[: edges[-1]]
    spreads = np.maximum.reduceat(samples, edges[:-1]) - np.minimum.reduceat(samples, edges[:-1])
    runs, _ = ndimage.label(spreads > 0)
    in_long_run = (np.bincount(runs)[runs] > _BACKGROUND) & (runs > 0)
    beside_gap = ndimage.binary_dilation(spreads == 0, iterations=2) & ndimage.binary_dilation(in_long_run)
    short_sounds = not in_long_run.any() or (spreads[~in_long_run] > np.median(spreads[in_long_run]) / 2).any()
    usable = np.isfinite(spreads) & ~beside_gap & ((runs > 0) | short_sounds)
    return usable[:-1] & usable[1:] & runs.any(), runs[:-1] + runs[1:] > 0


def _resampled(excerpt: Excerpt, band: Band) -> Samples:
    samples, seconds = excerpt.samples, len(excerpt.samples) // excerpt.rate
    known = np.isfinite(samples)
    samples = samples - samples.mean() if known.all() else np.where(known, samples - samples[known].mean(), 0)
    spectrum = fft.rfft(samples)[: seconds * band.rate // 2 + 1]
    spectrum *= _response(band, seconds)[: len(spectrum)]
    if abs(excerpt.late * excerpt.rate) > 1e-3:
        spectrum *= np.exp(-2j * np.pi * excerpt.late / seconds * np.arange(len(spectrum)))
    return np.asarray(fft.irfft(spectrum, seconds * band.rate))


@lru_cache(maxsize=2)
def _response(band: Band, seconds: int) -> Spectra:
    """A causal filter, which unlike a sharp cut puts nothing before an onset."""
    frequencies = fft.rfftfreq(seconds * band.rate, 1 / band.rate)
    edges, kind = ([band.low, band.high], "bandpass") if band.low else (band.high, "lowpass")
    sections = signal.butter(4, edges, kind, fs=band.rate, output="zpk")
    return np.asarray(signal.freqz_zpk(*sections, frequencies, fs=band.rate)[1], np.complex64)


def _whitened(spectra: Spectra, band: Band) -> Spectra:
    power = np.abs(spectra[:: 1 + len(spectra) // 256, band.inside]) ** 2
    # The power of noise in one bin is exponential, which gives its mean from a quantile.
    noise = np.quantile(power, QUIET, axis=0) / -np.log1p(-QUIET)
    noise = np.maximum(ndimage.uniform_filter1d(noise, 3), _DYNAMIC_RANGE * np.abs(spectra).max() ** 2 / band.hop)
    gains = np.interp(band.frequencies, band.frequencies[band.inside], (noise + np.finfo(np.float32).tiny) ** -0.5)
    return spectra * gains.astype(np.float32)

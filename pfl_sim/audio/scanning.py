"""A recording cut into stretches, and all that is heard in one. Only one is in memory at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import ceil, floor
from typing import NamedTuple

import numpy as np
from scipy import fft

from pfl_sim.audio.blocks import Band, make_block, power_of
from pfl_sim.audio.candidates import Candidate
from pfl_sim.audio.correlation import Correlator
from pfl_sim.audio.health import Health, examine
from pfl_sim.audio.onsets import CLEAR, FAINT, find_onsets, match_onsets, stray_rates
from pfl_sim.audio.pairs import WINDOW, Pairs
from pfl_sim.audio.recording import Recording
from pfl_sim.audio.weighing import TOLERANCES, Weigher
from pfl_sim.errors import InputError, quoted
from pfl_sim.model.arrivals import Array
from pfl_sim.model.geometry import Floats

CORRELATION, ONSETS = "correlation", "onsets"
_WINDOWS, _CROSSINGS = 64, 6  # a stretch is as long as both: a sound is then a small part of it, and so are its margins


class Span(NamedTuple):
    """Where to listen."""

    start: float  # s after the first sample
    stop: float
    band: Band
    detection: int = -1  # its row in the user's table


@dataclass(frozen=True, eq=False)
class Stretch:
    recording: Recording
    array: Array
    span: Span
    ways: tuple[str, ...]  # of listening


class Heard(NamedTuple):
    span: Span
    candidates: dict[str, list[Candidate]]  # by the way of listening
    health: Health
    listened: float  # s for which the usual receiver had audio


def ways_of_listening(timing: str, array: Array, band: Band) -> tuple[str, ...]:
    """Those to try. An onset is timed to about 1 / bandwidth, which says little of a position in a small array."""
    if timing in (CORRELATION, ONSETS):
        return (timing,)
    if timing != "auto":
        raise InputError(f"--timing: should be auto, {CORRELATION} or {ONSETS}; got {quoted(timing)}")
    return (ONSETS, CORRELATION) if 1 / band.width <= TOLERANCES[-1] * array.crossing else (CORRELATION,)


def stretches(recording: Recording, array: Array, spans: Sequence[Span], ways: tuple[str, ...]) -> Iterator[Stretch]:
    for span in spans:
        stride = Pairs(array, span.band).stride * span.band.step
        length = stride * ceil(_longest(array, span.band) / stride)
        count = max(round((span.stop - span.start) / length), 1)
        for number in range(count):
            start = span.start + number * length
            own = span._replace(start=start, stop=span.stop if number == count - 1 else start + length)
            first, seconds = _with_margins(array, own)
            yield Stretch(recording.during(first, first + seconds), array, own, ways)


def _longest(array: Array, band: Band) -> float:
    return max(_WINDOWS * WINDOW * band.step, _CROSSINGS * array.crossing)


def _with_margins(array: Array, span: Span) -> tuple[float, int]:
    """What is read: its start, and whole seconds, which are whole samples at any rate.

    A short span gets more, so that there is some noise to measure it against.
    """
    band = span.band
    margin = max(2 * (array.crossing + WINDOW * band.step), (_longest(array, band) / 4 - span.stop + span.start) / 2)
    margin = band.step * ceil(margin / band.step)
    return span.start - margin, int(fft.next_fast_len(ceil(span.stop - span.start + 2 * margin), real=True))


def scan(stretch: Stretch) -> Heard:
    span, weigher = stretch.span, Weigher(stretch.array)
    start, seconds = _with_margins(stretch.array, span)
    excerpts, health = examine(list(stretch.recording.read(start, seconds)), len(stretch.recording.names))
    block = make_block(excerpts, len(stretch.recording.names), start, seconds, span.band)
    onsets, found = find_onsets(block, FAINT if ONSETS in stretch.ways else CLEAR), {}
    # A detection may be of any receiver, and the nearest one had the sound before that.
    begin = span.start - (stretch.array.crossing + span.band.step) * (span.detection >= 0)
    first, stop = (floor((time - start) / span.band.step + 0.5) for time in (begin, span.stop))
    if CORRELATION in stretch.ways:
        found[CORRELATION] = list(Correlator(block, weigher, stray_rates(block, onsets)).search(first, stop))
    if ONSETS in stretch.ways:
        found[ONSETS] = [own for own in match_onsets(block, onsets, weigher) if begin <= own.first < span.stop]
    marked = {way: [sound._replace(detection=span.detection) for sound in own] for way, own in found.items()}
    live = block.live[:, first:stop].sum(axis=1)
    return Heard(span, marked, health, span.band.step * live.sum() / max(np.count_nonzero(live), 1))


def overview(recording: Recording, receiver: int, band: Band, columns: int) -> tuple[tuple[float, float], Floats]:
    """One receiver's first and last time, and its spectrogram in dB above the noise, of at most so many columns."""
    own = Recording([""], [take._replace(receiver=0) for take in recording.takes if take.receiver == receiver])
    spans, seconds = own.shared(1), ceil(_WINDOWS * WINDOW * band.step)
    first, last = spans[0][0], spans[-1][1]
    loudest = np.zeros((max(min(columns, int((last - first) / band.step) - 1), 1), band.inside.sum()))
    for start in np.concatenate([np.arange(*span, seconds) for span in spans]):
        power = power_of(make_block(own.read(start, seconds), 1, start, seconds, band).spectra[0][:, band.inside])
        places = (start - first + band.step * np.arange(1, len(power) + 1)) / (last - first) * len(loudest)
        np.maximum.at(loudest, places.astype(np.int64).clip(max=len(loudest) - 1), power)
    return (first, last), 10 * np.log10(loudest.clip(1))

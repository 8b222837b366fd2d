"""Sounds that begin sharply, timed at each receiver alone. This serves where waveforms no longer match."""

from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal
from scipy.special import expit, fdtri

from pfl_sim.audio.blocks import Block
from pfl_sim.audio.candidates import Candidate
from pfl_sim.audio.weighing import TOLERANCES, Agreement, Peaks, Weigher
from pfl_sim.model.geometry import Floats, Indices

_CELL = 2  # the energy is summed in cells of so many times 1 / bandwidth
_AFTER, _BEFORE = 12, 96  # cells that are compared, on the two sides of an onset
# The strengths that steady noise reaches with these chances. A faint onset can only bear out clear ones: without
# them, a receiver that hardly hears the direct sound would offer nothing but an echo.
FAINT, CLEAR = np.log(fdtri(2 * _CELL * _AFTER, 2 * _CELL * _BEFORE, 1 - np.array([0.03, 1e-5])))
_TAIL = 2.0  # stray onsets get rarer as a power of their strength, which is fitted and is at most this
_ECHOES, _ECHO = 3, 0.5  # how many a sound has among buildings or hills, and their usual lag in s; `shots_*`
_FADED = 0.1  # of its first power, at which a sound has ended
_FORERUNNER = 0.01  # of the peak power; less than that just before it is ringing, and no beginning
_ANCHORS = 12  # that are compared before a sound is chosen; also how many places are remembered
_MOST = 2000  # onsets of one receiver in a block, which bounds the memory for comparing them all


class Onsets(NamedTuple):
    """In the order of the receivers."""

    receiver_of: Indices
    times: Floats  # s after the first sample
    strengths: Floats  # the log of the power after over that before
    levels: Floats  # the log of the power after
    durations: Floats  # s
    widths: Floats  # s, the standard deviation of its time


def find_onsets(block: Block, weakest: float) -> Onsets:
    band, rows = block.band, []
    size = max(round(_CELL * band.rate / band.width), 1)
    cell = size / band.rate
    for receiver, spectra in enumerate(block.spectra):
        samples = band.synthesise(spectra)
        cells = samples[: len(samples) // size * size].reshape(-1, size)
        # Scaled so that whitened noise has a power of about 1 a sample, which is the least that is compared with.
        energy = np.einsum("cs,cs->c", cells, cells).astype(float) * band.hop * band.rate / band.width
        sums = np.concatenate([[0], energy.cumsum()])
        at = np.arange(_BEFORE, len(energy) - _AFTER)
        after, before = (sums[at + _AFTER] - sums[at]) / _AFTER, (sums[at] - sums[at - _BEFORE]) / _BEFORE
        strengths = np.log(np.maximum(after, size) / np.maximum(before, size))
        reach = 2 * int(np.ceil(_BEFORE * cell / band.step)) + 3
        whole = ndimage.minimum_filter1d(block.live[receiver], reach, mode="constant")
        peaks = signal.find_peaks(strengths, weakest, distance=2 * _AFTER)[0]
        for peak in np.sort(peaks[np.argsort(-strengths[peaks])[:_MOST]]):
            if not whole[min(int(at[peak] * size / band.hop), len(whole) - 1)]:
                continue
            own = energy[at[peak] - _AFTER : at[peak] + _AFTER]
            first = at[peak] - _AFTER + _change(own, max(before[peak], size))
            fading = after[peak : peak + int(_ECHO / cell) + 1] < max(_FADED * after[peak], 2 * before[peak])
            cells_long = _AFTER + (fading.argmax() if fading.any() else len(fading))
            width = cell * (0.5 + _AFTER * np.exp(-strengths[peak]))
            rows.append(
                (receiver, block.start + first * cell, strengths[peak], np.log(after[peak]), cells_long * cell, width)
            )
    columns = np.array(rows, float).reshape(-1, len(Onsets._fields)).T
    return Onsets(columns[0].astype(np.int64), *columns[1:])


def _change(energy: Floats, before: float) -> int:
    """The likeliest cell for the power to have risen in."""
    before = max(before, _FORERUNNER * energy.max())
    counts = np.arange(len(energy), 0, -1)
    ratios = np.maximum(energy[::-1].cumsum()[::-1] / counts / before, 1)
    return int((counts * (ratios - 1 - np.log(ratios))).argmax())


def stray_rates(block: Block, onsets: Onsets) -> Floats:
    """For each receiver, in a second."""
    counts = np.bincount(onsets.receiver_of[onsets.strengths >= CLEAR], minlength=len(block.live))
    return np.asarray((counts + 1) / (np.maximum(block.live.sum(axis=1), 1) * block.band.step))


def _log_gaps(block: Block, onsets: Onsets) -> Floats:
    """Of the mean time between chance onsets like each: strays that are as strong, and echoes of louder ones."""
    gaps, excesses = (
        np.empty(len(onsets.times)),
        np.append(onsets.strengths[onsets.strengths >= CLEAR] - CLEAR, 1 / _TAIL),
    )
    tail = min(np.log(2) / np.median(excesses), _TAIL)  # in rain, strong ones are common
    for receiver in np.unique(onsets.receiver_of):
        own = onsets.receiver_of == receiver
        strengths, times, levels = onsets.strengths[own], onsets.times[own], onsets.levels[own]
        since, fainter = times[:, None] - times, expit(_TAIL * (levels - levels[:, None] - 1))
        # What comes just after an onset may be its own echo, and so says nothing against it.
        rivals = np.exp(-tail * np.maximum(strengths[:, None] - strengths, 0)) * ((since > 0) | (since < -_ECHO))
        np.fill_diagonal(rivals, np.exp(-tail * strengths))
        rivals *= (strengths >= CLEAR) | (strengths[:, None] < CLEAR) | np.eye(len(times), dtype=bool)
        strays = rivals.sum(axis=1) / (block.live[receiver].sum() * block.band.step)
        echoes = (since > 0) * np.exp(-np.abs(since) / _ECHO) / _ECHO * fainter * (strengths >= CLEAR)
        gaps[own] = -np.log(strays + _ECHOES * echoes.sum(axis=1))
    return gaps


def match_onsets(block: Block, onsets: Onsets, weigher: Weigher) -> list[Candidate]:
    """The rarest onsets that are still free anchor searches, and the best of these takes its onsets; and so on."""
    array, gaps = weigher.array, _log_gaps(block, onsets)
    free, others = np.ones(len(gaps), np.bool_), int(block.live.any(axis=1).sum()) - 1
    clear = onsets.strengths >= CLEAR
    found: list[Candidate] = []
    places: list[Candidate] = []  # the first sound from each
    anywhere: dict[int, Agreement] = {}  # by anchor, with picks among all the onsets

    def around(anchor: int) -> tuple[Indices, Peaks, Floats]:
        receiver, lags = onsets.receiver_of[anchor], onsets.times - onsets.times[anchor]
        reach = array.baselines[receiver, onsets.receiver_of] / array.speed + 2 * TOLERANCES[0] * array.crossing
        near = np.flatnonzero(free & (onsets.receiver_of != receiver) & (np.abs(lags) <= reach + onsets.widths))
        widths = np.hypot(onsets.widths[near], onsets.widths[anchor])
        return near, Peaks(onsets.receiver_of[near], lags[near], widths, gaps[near]), 2 * reach[near]

    def search(anchor: int) -> Agreement | None:
        receiver, (near, peaks, _) = onsets.receiver_of[anchor], around(anchor)
        if not len(near) or len(np.unique(peaks.receiver_of)) + 1 < array.fewest:
            return None
        if anchor not in anywhere or not free[anywhere[anchor].picks].all():
            own = weigher.weigh(receiver, peaks, others)
            anywhere[anchor] = own._replace(picks=near[own.picks])
        known = [sound.arrivals - sound.arrivals[receiver] for sound in places[-_ANCHORS:] if sound.agreeing[receiver]]
        again = [own._replace(picks=near[own.picks]) for own in weigher.again(peaks, others, known)]
        best = max([anywhere[anchor], *again], key=lambda own: own.log_odds)
        return best._replace(log_odds=best.log_odds + gaps[anchor]) if len(best.picks) + 1 >= array.fewest else None

    while True:
        tried = ((search(anchor), anchor) for anchor in np.argsort(-gaps) if free[anchor] and clear[anchor])
        pool = list(islice(((own, anchor) for own, anchor in tried if own), _ANCHORS))
        best, anchor = max(pool, key=lambda pair: pair[0].log_odds, default=(None, 0))
        if best is None or best.log_odds < np.log(block.live.sum(axis=1).mean() * block.band.step):
            return found
        _, peaks, spans = around(anchor)
        totals = np.bincount(peaks.receiver_of, np.exp(peaks.log_gaps))[peaks.receiver_of]
        at_random = peaks._replace(log_gaps=peaks.log_gaps + np.log(spans / totals))
        agreement = weigher.weigh(onsets.receiver_of[anchor], at_random, others).log_odds
        picks, arrivals = np.append(best.picks, anchor), np.full(len(block.live), np.nan)
        free[picks], arrivals[onsets.receiver_of[picks]] = False, onsets.times[picks]
        duration = float(np.median(onsets.durations[picks]))
        sound = Candidate(arrivals, np.isfinite(arrivals), duration, -best.log_odds, agreement, best.tolerance)
        places += [sound] * (not any(sound.has_delays_of(other) for other in places[-_ANCHORS:]))
        found.append(sound._replace(leftover=bool(found)))

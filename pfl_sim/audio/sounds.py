"""From every stretch's candidates to the recording's sounds."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from pfl_sim.audio.candidates import Candidate
from pfl_sim.audio.joining import join
from pfl_sim.audio.pairs import WINDOW
from pfl_sim.audio.scanning import ONSETS, Heard, Span
from pfl_sim.model.geometry import Floats, Indices

_FALSE = 0.05  # the share of the sounds that may be chance; also the chance of any, in a recording of noise
_PAUSE = 1 / 8  # of a window: onsets from one place with less between them are one sound and its first echo


class Sounds(NamedTuple):
    way: str  # of listening
    kept: list[Candidate]  # in order of time
    unplaced: list[Candidate]  # surely sounds, but from no one position in the region
    met: set[int]  # the detections that have a sound
    listened: float  # s

    @property
    def evidence(self) -> float:
        """That this way of listening suits the recording."""
        return sum(1 + max(own.log_agreement - own.log_help, 0) for own in self.kept)


def choose_sounds(
    heard: Sequence[Heard], ways: Sequence[str], labels: Sequence[str] | None, blur: float, apart: bool
) -> Sounds:
    """By whichever way of listening gives more sounds that fit positions, and fit them better.

    `labels` are the detections', if there are any. With `apart`, each window of a long sound stays a sound of its own.
    """
    chosen = max((_sounds(heard, way, labels, blur, False) for way in ways), key=lambda sounds: sounds.evidence)
    return _sounds(heard, chosen.way, labels, blur, True) if apart else chosen


def _sounds(heard: Sequence[Heard], way: str, labels: Sequence[str] | None, blur: float, apart: bool) -> Sounds:
    windows = [WINDOW * own.span.band.step for own in heard]
    listened = max(sum(own.listened for own in heard), min(windows, default=1))
    gap = min(windows, default=0) * (_PAUSE if way == ONSETS else -1 / 2 if apart else 1)
    candidates = _beyond_chance([candidate for own in heard for candidate in own.candidates[way]], listened)
    placed, unplaced = _placed(candidates)
    # The background is always coherent, so a steady sound must show by its position alone that it is more than that.
    steady, trials = [own for own in placed if own.steady], listened / min(windows, default=1)
    chances = np.array([np.log(trials) - own.log_agreement for own in steady])
    kept = [own for own in placed if not own.steady] + [steady[at] for at in _discoveries(chances)]
    kept = kept or [own for own in steady if own.plain and not own.leftover]
    if labels is None:
        return Sounds(way, join(kept, gap, blur), join(unplaced, gap, blur), set(), listened)
    kept, by_label = _of_detections(kept, [own.span for own in heard], blur), defaultdict(list)
    for sound in kept:
        by_label[labels[sound.detection]].append(sound)
    joined = sorted(
        (sound for own in by_label.values() for sound in join(own, min(gap, 0), blur)), key=lambda own: own.first
    )
    return Sounds(way, joined, [], {sound.detection for sound in kept}, listened)


def _discoveries(log_expected: Floats) -> Indices:
    """Benjamini and Hochberg's rule: the best k are kept if chance would give few as good, compared with k."""
    order = np.argsort(log_expected)
    passing = log_expected[order] <= np.log(_FALSE * np.arange(1, len(order) + 1))
    return order[: np.flatnonzero(passing).max(initial=-1) + 1]


def _beyond_chance(candidates: Sequence[Candidate], listened: float) -> list[Candidate]:
    log_expected = np.array([own.log_rate + np.log(listened) for own in candidates])
    kept = _discoveries(log_expected)
    return [candidates[at]._replace(existence=float(expit(np.log(len(kept)) - log_expected[at]))) for at in kept]


def _placed(candidates: Sequence[Candidate]) -> tuple[list[Candidate], list[Candidate]]:
    """Those that come from a position in the region, and the loudest sounds of their windows that do not.

    Among enough echoes some always fit a position, and what is left of a window is most often echoes.
    """
    placed, unplaced = [], []
    for sound in candidates:
        minor = sound.leftover or sound.steady
        log_odds = sound.log_agreement - sound.log_choices + minor * np.log(_FALSE)
        if sound.plain or log_odds > 0:
            placed.append(sound._replace(existence=sound.existence * max(float(expit(log_odds)), sound.plain)))
        elif not minor:
            unplaced.append(sound)
    return placed, unplaced


def _of_detections(candidates: Sequence[Candidate], spans: Sequence[Span], blur: float) -> list[Candidate]:
    """For each detection, the clearest source among those that sounded mainly within it: its label is of one."""
    bounds: dict[int, tuple[float, float]] = {}
    for span in spans:
        bounds[span.detection] = bounds.get(span.detection, (span.start,))[0], span.stop
    within, best = defaultdict(list), []
    for sound in candidates:
        start, stop = bounds[sound.detection]
        if min(stop, sound.last) - max(start, sound.first) >= min(sound.duration, stop - start) / 2:
            within[sound.detection].append(sound)
    for own in within.values():
        best.append(min(join(own, np.inf, blur), key=lambda sound: sound.log_rate))
    return best

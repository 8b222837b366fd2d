"""The receivers' audio on one clock, read a stretch at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pfl_sim.audio.clips import Clip, Samples

if TYPE_CHECKING:
    import pandas as pd


class Take(NamedTuple):
    """One channel of one file, as a stretch of a receiver's audio."""

    receiver: int
    clip: Clip
    channel: int  # from 0
    start: float  # s after the recording's first sample

    @property
    def stop(self) -> float:
        return self.start + self.clip.duration


class Excerpt(NamedTuple):
    """Some whole seconds of one receiver, at its own rate. Where it has no audio they are NaN."""

    receiver: int
    samples: Samples
    rate: int
    late: float  # s by which the first sample follows the time that was asked for; under half a sample
    uncovered: int  # samples that are in no file


@dataclass(frozen=True, eq=False)
class Recording:
    names: list[str]
    takes: list[Take]
    origin: "pd.Timestamp | None" = None  # of the first sample, if the files tell it

    def during(self, start: float, stop: float) -> "Recording":
        return Recording(self.names, [take for take in self.takes if take.start < stop and take.stop > start])

    def shared(self, fewest: int) -> list[tuple[float, float]]:
        """The stretches in which at least so many receivers were recording."""
        changes = sorted([(take.start, -1) for take in self.takes] + [(take.stop, 1) for take in self.takes])
        running = -np.cumsum([change for _, change in changes])
        edges = np.flatnonzero(np.diff(running >= fewest, prepend=False))
        return joined_spans([(changes[on][0], changes[off][0]) for on, off in edges.reshape(-1, 2)])

    def read(self, start: float, seconds: int) -> Iterator[Excerpt]:
        """A receiver has several excerpts only where its files differ in rate, or in the phase of their samples."""
        excerpts: dict[tuple[int, int, float], Excerpt] = {}
        by_clip: dict[tuple[Clip, float], list[Take]] = {}
        for take in self.during(start, start + seconds).takes:
            by_clip.setdefault((take.clip, take.start), []).append(take)
        for (clip, begins), takes in by_clip.items():
            offset = round((start - begins) * clip.rate)
            late, first = begins + offset / clip.rate - start, max(offset, 0)
            count = max(min(offset + seconds * clip.rate, clip.length) - first, 0)
            samples = clip.read(first, count)
            for take in takes:
                key = take.receiver, clip.rate, round(late * clip.rate, 2)
                if key not in excerpts:
                    empty = np.full(seconds * clip.rate, np.nan, np.float32)
                    excerpts[key] = Excerpt(take.receiver, empty, clip.rate, late, len(empty))
                excerpts[key] = excerpts[key]._replace(uncovered=excerpts[key].uncovered - count)
                excerpts[key].samples[first - offset : first - offset + count] = samples[:, take.channel]
        return iter(excerpts.values())


def joined_spans(spans: Sequence[tuple[float, float]], gap: float = 1e-6) -> list[tuple[float, float]]:
    """In order, with those that overlap or are within `gap` made one, and empty ones left out."""
    joined: list[tuple[float, float]] = []
    for start, stop in sorted(spans):
        if joined and start <= joined[-1][1] + gap:
            joined[-1] = joined[-1][0], max(joined[-1][1], stop)
        elif stop > start:
            joined.append((start, stop))
    return joined

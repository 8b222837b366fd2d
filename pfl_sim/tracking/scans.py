"""A scan is the measurements of one frame. This is all that the tracker asks of them, whatever they are."""

from typing import NamedTuple, Protocol

import numpy as np

from pfl_sim.model.geometry import Floats, Indices, Mask

UNHEARD = -1e3  # the log ratio of a source that has no measurement at all, which is as good as -inf


class Predicted(NamedTuple):
    """Where the known sources are expected, one a row."""

    positions: Floats  # (sources, 3)
    covariances: Floats  # (sources, 3, 3)
    sounding: Floats  # the probability that the source exists and sounds in this frame
    velocities: Floats  # (sources, 3)
    lags: Floats  # how long after the frame's time these positions hold, in s


class Detections(NamedTuple):
    """What a frame says of each source, given that it sounded."""

    positions: Floats
    covariances: Floats
    log_ratios: Floats  # the log odds of the measurements with this source, against those without it
    picks: Indices  # (sources, sensors): the likeliest measurement's place in the frame, or -1
    lags: Floats  # how long after the frame's time it sounded, in s; 0 where a frame is one instant

    @staticmethod
    def nothing(sensors: int) -> "Detections":
        return Detections(
            np.empty((0, 3)), np.empty((0, 3, 3)), np.empty(0), np.empty((0, sensors), np.int64), np.empty(0)
        )

    def only(self, rows: Indices | Mask) -> "Detections":
        return Detections._make(values[rows] for values in self)


class Scan(Protocol):
    """One frame's measurements. Both methods leave alone those that are `taken`."""

    @property
    def size(self) -> int:
        """The number of measurements."""

    @property
    def slack(self) -> float:
        """How far a track's log ratio may fall below its usual one before a search is worth its cost."""

    def update(self, predicted: Predicted, taken: Mask) -> Detections:
        """Update the known sources, which compete for the measurements."""

    def find(self, taken: Mask) -> Detections:
        """Search for other sources, faint ones too. Their odds are for a position uniform in the region."""


class Scans(Protocol):
    """A recording. The tracker asks for a frame several times, and keeps only the first few."""

    @property
    def sensors(self) -> int:
        """The number of columns of `Detections.picks`."""

    def __getitem__(self, index: int) -> Scan: ...


class CachedScan:
    """A frame that answers a search that it has made before from memory."""

    def __init__(self, frame: Scan) -> None:
        self._frame, self.size, self.slack = frame, frame.size, frame.slack
        self._found: dict[bytes, Detections] = {}

    def update(self, predicted: Predicted, taken: Mask) -> Detections:
        return self._frame.update(predicted, taken)

    def find(self, taken: Mask) -> Detections:
        if (key := taken.tobytes()) not in self._found:
            self._found[key] = self._frame.find(taken)
        return self._found[key]


def nothing_taken(frame: Scan) -> Mask:
    """An entry for each measurement. One more, always False, answers for a miss."""
    return np.zeros(frame.size + 1, np.bool_)


def taken_by(frame: Scan, picks: Indices) -> Mask:
    """Which measurements these picks use."""
    taken = nothing_taken(frame)
    taken[picks] = True
    taken[-1] = False
    return taken

"""A fitted recording as the steps that the tracker takes, in order of time."""

from abc import ABC, abstractmethod
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from pfl_sim.model.arrivals import Pulses
from pfl_sim.model.geometry import Delays, Floats, Indices
from pfl_sim.recordings.calibration.fit import Fitted
from pfl_sim.recordings.estimating import estimate
from pfl_sim.recordings.flags import judge
from pfl_sim.recordings.inputs import ArrivalRows
from pfl_sim.recordings.located import timing_of
from pfl_sim.recordings.models.arrivals import ArrivalModel, Stretch
from pfl_sim.recordings.models.delays import DelayModel
from pfl_sim.recordings.tracks.schedule import Schedule
from pfl_sim.tracking.arrivals import ArrivalScan
from pfl_sim.tracking.delays import DelayScans
from pfl_sim.tracking.fixes import Fix
from pfl_sim.tracking.scans import Detections, Scan

_LONG_FRAME = 8.0  # crossings of the array: such a frame may hold several sounds of one source
_THE_RULE = 0.1  # the share of arrivals that are so late in their frames
_SPARSE_P_D, _NO_CLUTTER = 0.25, 0.01
_APART = 4.0  # crossings, between groups of arrivals that have no clock in common
_SUREST = 1 - 1e-15


class Steps(ABC):
    """`tracking.scans.Scans`, which also know where in the recording they came from."""

    sensors: int
    frame_of: Indices  # each step's frame of the recording
    times: Floats  # as in `Schedule`
    at_sounds = False  # whether each step is one sound, and so a track has no row at the others
    existence: Floats  # if so, the probability of each that it is a source at all

    @abstractmethod
    def __getitem__(self, index: int) -> Scan: ...

    @abstractmethod
    def assign(self, step_of: Indices, picks: Indices, source_of: Indices) -> None:
        """Set each measurement's entry of `source_of` to the row whose picks hold it."""


def steps_of(fitted: Fitted, schedule: Schedule, shown: bool) -> Steps:
    model, rows = fitted.model, fitted.request.rows
    if isinstance(model, DelayModel):
        return _Delays(fitted, schedule)
    long = isinstance(rows, ArrivalRows) and rows.times.max(initial=0) > _LONG_FRAME * model.array.crossing
    # A wide network with no clutter hears many sources, each seldom and clearly. Nothing faint is left to gain.
    sparse = fitted.rates.p_d.mean() < _SPARSE_P_D and fitted.rates.clutter_mean.mean() < _NO_CLUTTER
    if fitted.request.is_stream or (schedule.origin == "arrivals" and (sparse or (long and _repeats(fitted)))):
        return _Sounds(fitted, schedule, shown)
    return _Arrivals(fitted, schedule)


def _repeats(fitted: Fitted) -> bool:
    """Whether long frames are the rule, and not a stray pulse's doing."""
    rows = fitted.request.rows
    assert isinstance(rows, ArrivalRows)
    return bool((rows.times > _LONG_FRAME * fitted.model.array.crossing).mean() > _THE_RULE)


class _ByFrame(Steps):
    """One step for each frame that has a time."""

    def __init__(self, fitted: Fitted, schedule: Schedule) -> None:
        self._fitted = fitted
        self.frame_of = np.argsort(schedule.times, kind="stable")[: np.isfinite(schedule.times).sum()]
        self.times = schedule.times[self.frame_of]
        pieces: list[list] = [[] for _ in schedule.times]
        for piece in fitted.pieces:
            pieces[piece.frame].append(piece)
        self._pieces = [pieces[frame] for frame in self.frame_of.tolist()]

    def _holders(self, step_of: Indices, picks: Indices) -> list[Indices]:
        """For each step, the row that holds each of its places, or -1."""
        starts = np.cumsum([0, *(sum(map(len, pieces)) for pieces in self._pieces)])
        holders, (rows, sensors) = np.full(starts[-1], -1), np.nonzero(picks >= 0)
        holders[starts[step_of[rows]] + picks[rows, sensors]] = rows
        return np.split(holders, starts[1:-1])


class _Delays(_ByFrame):
    def __init__(self, fitted: Fitted, schedule: Schedule) -> None:
        super().__init__(fitted, schedule)
        model, request = fitted.model, fitted.request
        assert isinstance(model, DelayModel)
        self._model, self.sensors = model, len(model.pairs)
        self._frames = DelayScans(model.setup, self._delays, request.method, request.options.seed, model.array.space)

    def __getitem__(self, index: int) -> Scan:
        return self._frames[index]

    def _delays(self, index: int) -> Delays:
        if not self._pieces[index]:
            return [np.empty(0)] * self.sensors
        (piece,) = self._pieces[index]
        delays = self._model.corrected(piece)
        starts = np.searchsorted(piece.sensor_of, np.arange(self.sensors + 1)).tolist()
        return [delays[start:stop] for start, stop in pairwise(starts)]

    def assign(self, step_of: Indices, picks: Indices, source_of: Indices) -> None:
        for pieces, holders in zip(self._pieces, self._holders(step_of, picks), strict=True):
            for piece in pieces:
                # An entry is a delay, or the two arrivals that it is the difference of.
                source_of[piece.entries[holders >= 0].T] = holders[holders >= 0]


class _Merged(NamedTuple):
    """A frame's stretches as one."""

    pulses: Pulses  # timed from the frame's first arrival
    places: Indices  # of each pulse, in the stretches end to end


class _Arrivals(_ByFrame):
    def __init__(self, fitted: Fitted, schedule: Schedule) -> None:
        super().__init__(fitted, schedule)
        assert isinstance(fitted.model, ArrivalModel)
        self._model, self._timed = fitted.model, schedule.origin == "arrivals"
        self.sensors = len(self._model.array.receivers)

    def __getitem__(self, index: int) -> Scan:
        pulses = self._merged(self._pieces[index]).pulses
        return ArrivalScan(self._model.setup, pulses, self._timed, self._search)

    def _merged(self, pieces: list[Stretch]) -> _Merged:
        if not pieces:
            return _Merged(Pulses(np.empty(0, np.int64), np.empty(0), self._model.period), np.empty(0, np.int64))
        rows, parts, times, end = self._fitted.request.rows, [*map(self._model.corrected, pieces)], [], 0.0
        for piece, part in zip(pieces, parts, strict=True):
            times.append(part.times + (rows.times[piece.entries].min() if isinstance(rows, ArrivalRows) else end))
            end = times[-1].max() + _APART * self._model.array.crossing
        if len(pieces) == 1:
            return _Merged(replace(parts[0], times=times[0]), np.arange(len(times[0])))
        receiver_of, joined = np.concatenate([part.receiver_of for part in parts]), np.concatenate(times)
        order = np.lexsort((joined, receiver_of))
        if isinstance(rows, ArrivalRows):  # whose stretches may overlap
            order = np.unique(np.concatenate([piece.entries for piece in pieces]), return_index=True)[1]
        return _Merged(Pulses(receiver_of[order], joined[order], sum(part.duration for part in parts)), order)

    def _search(self, pulses: Pulses) -> Detections:
        """What `locate` finds, with its doubts. The odds are at the model's own rate of sources."""
        model, request = self._model, self._fitted.request
        solution = model.solve_pulses(pulses, request.method, request.options.seed)
        if not len(solution):
            return Detections.nothing(self.sensors)
        found, positions = solution.found, solution.positions
        log_odds = logit(np.minimum(solution.existence, _SUREST)) if found is None else found.log_evidence
        picks = np.where(solution.firm if found is None else found.picked, solution.places, -1)
        emitted = pulses.times[solution.places] - model.array.travel_times(positions)
        lags = (emitted * solution.weights).sum(axis=1) / np.maximum(solution.weights.sum(axis=1), 1e-300)
        covariances = judge(model, solution, 1.0).covariances
        return Detections(positions - model.array.space.region.centre, covariances, log_odds, picks, lags)

    def assign(self, step_of: Indices, picks: Indices, source_of: Indices) -> None:
        merged = (self._merged(pieces).places if len(pieces) > 1 else slice(None) for pieces in self._pieces)
        for pieces, places, holders in zip(self._pieces, merged, self._holders(step_of, picks), strict=True):
            in_pieces, first = np.full(len(holders), -1), 0
            in_pieces[places] = holders[: len(in_pieces[places])]
            for piece in pieces:
                a, b = in_pieces[first + piece.ends.T]
                source_of[piece.entries[(a == b) & (a >= 0)]] = a[(a == b) & (a >= 0)]
                first += len(piece)


class _Sounds(Steps):
    """Each source that `locate` finds is a step of its own, as a stream needs, which has no frames."""

    sensors, at_sounds = 1, True

    def __init__(self, fitted: Fitted, schedule: Schedule, shown: bool) -> None:
        self._findings = estimate(fitted, shown)
        sources, timing = self._findings.sources, timing_of(self._findings)
        times = schedule.times[sources.frame_of] + timing.whole + timing.fraction
        self._order = np.argsort(times, kind="stable")[: np.isfinite(times).sum()]
        self.frame_of, self.times = sources.frame_of[self._order], times[self._order]
        self.existence = sources.existence[self._order]

    def __getitem__(self, index: int) -> Scan:
        fitted, sources, row = self._findings.fitted, self._findings.sources, self._order[index]
        centre = fitted.model.array.space.region.centre
        return Fix(sources.positions[row] - centre, sources.covariances[row] / fitted.widening)

    def assign(self, step_of: Indices, picks: Indices, source_of: Indices) -> None:
        holders, rows = np.full(len(self._findings.sources.existence) + 1, -1), np.flatnonzero(picks[:, 0] >= 0)
        holders[self._order[step_of[rows]]] = rows
        source_of[:] = holders[self._findings.source_of]

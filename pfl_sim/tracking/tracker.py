"""The one entry to tracking, for simulated and recorded frames alike. It has no room for the truth."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

import numpy as np
from scipy.special import expit

from pfl_sim.model.geometry import Floats, Indices, Mask, Region
from pfl_sim.tracking.backward import look_back, smooth_in_place
from pfl_sim.tracking.forward import Filter
from pfl_sim.tracking.gaussians import POSITION, confine
from pfl_sim.tracking.motion import Motion, Stated
from pfl_sim.tracking.motion_fit import MOST_FITTED, first_guess, fit_motion, usual_interval
from pfl_sim.tracking.points import SELDOM, Points, split
from pfl_sim.tracking.scans import CachedScan, Scan, Scans
from pfl_sim.tracking.smoothing import SETTLED

_PILOT_FRAMES = 200  # at most; their searches are kept in memory


@dataclass(frozen=True, eq=False)
class Tracks:
    """One row for each track at each frame, by track and then by frame. Tracks count from 0 as they begin."""

    track: Indices
    frame: Indices
    time: Floats
    states: Floats  # (rows, 6): position, then velocity
    covariances: Floats  # (rows, 6, 6)
    existence: Floats
    heard: Floats  # the probability that the source sounded in this frame
    picks: Indices  # (rows, sensors): its measurements' places in the frame, or -1
    motion: Motion  # as stated or fitted

    @property
    def positions(self) -> Floats:
        return self.states[:, POSITION]

    @property
    def spreads(self) -> Floats:
        """The positions' covariances."""
        return self.covariances[:, POSITION, POSITION]

    def __getitem__(self, rows: Mask) -> "Tracks":
        return replace(self, **{name: values[rows] for name, values in vars(self).items() if name != "motion"})


def _shown(track: Points) -> Mask:
    """The points where the source was heard, and those between them if it is heard in most frames."""
    heard = track["heard"] > 0.5
    between = (np.cumsum(heard) > 0) & (np.cumsum(heard[::-1])[::-1] > 0)
    return between if track["heard"].mean() > 1 - SELDOM else heard


@dataclass(frozen=True, eq=False)
class Tracker:
    """`times` are the frames', in order."""

    frames: Scans
    times: Floats
    region: Region
    stated: Stated = Stated()  # noqa: RUF009 (it is frozen)
    counted: Callable[[Iterable[Any]], Iterable[Any]] = field(default=iter)  # to show the progress through the frames
    _first_frames: dict[int, Scan] = field(default_factory=dict, init=False)

    def causal(self) -> Tracks:
        """Each row, and the motion that it was made with, goes by its own frame and the earlier ones alone."""
        running, motion = self._run(None, 0)
        points = running.history()
        steady = (points["heard"] > 0.5) | (points["duty"] > 1 - SELDOM)
        return self._tracks(points[points["confirmed"] & (points["log_odds"] > 0) & steady], motion)

    def whole(self) -> Tracks:
        """Each row goes by the whole recording."""
        guess = self._guess(self.times)
        running, motion = self._run(*self._pilot(guess))
        points = look_back(running.history(), self.frames, self.times, motion)
        del running
        motion = fit_motion(points[:MOST_FITTED], guess)
        smooth_in_place(points, motion)
        return self._tracks(points[np.concatenate([np.zeros(0, np.bool_), *map(_shown, split(points))])], motion)

    def _frame(self, index: int) -> Scan:
        """The pilot's frames are kept, since the run proper would repeat most of their searches."""
        if index > _PILOT_FRAMES:
            return self.frames[index]
        if index not in self._first_frames:
            self._first_frames[index] = CachedScan(self.frames[index])
        return self._first_frames[index]

    def _guess(self, times: Floats) -> Motion:
        half = self.region.sides / 2
        return first_guess(Region(-half, half), usual_interval(times), self.stated)

    def _pilot(self, guess: Motion) -> tuple[Motion, int]:
        """The motion fitted to the first tracks, so that the run proper does not begin in ignorance; and its sounds."""
        motion, sounds = guess, 0
        if None in (self.stated.acceleration_std, self.stated.speed_std):
            for index, (running, motion) in enumerate(self._steps(guess, 0)):
                sounds = running.sounds
                if motion.learnt or index >= _PILOT_FRAMES:
                    break
        return motion, sounds

    def _run(self, start: Motion | None, fitted_to: int) -> tuple[Filter, Motion]:
        last = Filter(self.frames.sensors), start or self._guess(self.times)
        return deque(chain([last], self.counted(self._steps(start, fitted_to))), maxlen=1)[0]

    def _steps(self, start: Motion | None, fitted_to: int) -> Iterator[tuple[Filter, Motion]]:
        """Filter frame by frame, and fit the motion again whenever the tracks have doubled.

        With no motion to `start` from, the usual interval too is taken from the past alone.
        """
        running = Filter(self.frames.sensors)
        guess = self._guess(self.times if start else self.times[:1])
        motion = start or guess
        for index, time in enumerate(self.times.tolist()):
            if not start and (index < SETTLED or index % SETTLED == 0):
                guess = self._guess(self.times[max(index - SETTLED, 0) : index + 1])
                motion = replace(motion, interval=guess.interval) if fitted_to else guess
            running.step(index, time, self._frame(index), motion)
            if running.sounds > fitted_to + min(fitted_to, MOST_FITTED) + 1:
                motion, fitted_to = fit_motion(running.history(MOST_FITTED), guess), running.sounds
            yield running, motion

    def _tracks(self, points: Points, motion: Motion) -> Tracks:
        _, firsts, number = np.unique(points["track"], return_index=True, return_inverse=True)
        number = np.argsort(np.lexsort((points["track"][firsts], points["frame"][firsts])))[number]
        order = np.argsort(number, kind="stable")
        states, covariances = points["mean"][order], points["covariance"][order]
        states[:, POSITION] = (
            confine(states[:, POSITION], covariances[:, POSITION, POSITION], motion) + self.region.centre
        )
        frame, time, log_odds, heard = (points[name][order] for name in ("frame", "time", "log_odds", "heard"))
        picks = np.where(heard[:, None] > 0.5, points["picks"][order], -1)
        return Tracks(number[order], frame, time, states, covariances, expit(log_odds), heard, picks, motion)

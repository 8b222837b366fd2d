"""The filter: one frame after another, with nothing known of those to come."""

import math
from collections import deque

import numpy as np

from pfl_sim.model.geometry import Floats
from pfl_sim.tracking.motion import Motion
from pfl_sim.tracking.points import (
    CONFIRM_ABOVE,
    Points,
    expectation,
    is_heard,
    join,
    newborn,
    only,
    point_type,
    positions_of,
    set_first_velocity,
    still_followed,
)
from pfl_sim.tracking.reacquisition import Doubted, in_doubt, link, silence_followers
from pfl_sim.tracking.scans import Detections, Scan, nothing_taken, taken_by
from pfl_sim.tracking.stepping import predicted_to, update

_FORGET_BELOW = -10.0  # the log odds at which a track that was never confirmed is dropped
_FEWEST_BIRTHS = 0.01  # in a frame, however long it has been quiet
_WARINESS = 3.0  # how much more a track must score for each unit of log odds that it is a ghost
_FEW_BIRTHS, _MOST_CROWDING = 8, 5.0  # from which crowding is measured, and its highest log
_WHOLE_RANGE = 3.0  # times the range between the quartiles, for the width over which sources appear
_FIRST_DUTY = 0.9
_SWEEP_EVERY = 256  # frames


def _crowding(births: Floats, motion: Motion) -> float:
    """The log of how much denser sources are where they appear than in the region. Among many, a link proves less."""
    if len(births) < _FEW_BIRTHS:
        return 0.0
    low, high = np.quantile(births[:, motion.region.free], (0.25, 0.75), axis=0)
    shares = np.clip(_WHOLE_RANGE * (high - low) / motion.region.sides[motion.region.free], 1e-9, 1)
    return min(-float(np.log(shares).sum()), _MOST_CROWDING)


class Filter:
    """Holds the live tracks, and the history of all that were confirmed."""

    def __init__(self, sensors: int) -> None:
        self.live: Points = np.zeros(0, point_type(sensors))
        self._hearings = 0  # of confirmed tracks that had been heard before
        self._frames_between = 0  # those hearings and the ones before them
        self.sizes: list[int] = []  # of the frames so far
        self._births: deque[Floats] = deque(maxlen=10 * _FEW_BIRTHS)
        self._crowding = 0.0
        self._started = 0
        self._confirmed = 0
        self._settled: list[Points] = []  # confirmed tracks' points
        self._recent: list[Points] = [self.live]  # points of any track

    @property
    def sounds(self) -> int:
        """How often confirmed tracks have been heard."""
        return self._confirmed + self._hearings

    def step(self, index: int, time: float, frame: Scan, motion: Motion) -> None:
        log_rate = math.log(max((self._confirmed + 1) / (index + 1), _FEWEST_BIRTHS))
        self.sizes.append(frame.size)
        before = only(self.live, still_followed(self.live, time, motion))
        if len(before):
            live, new = self._carry(before, index, time, frame, log_rate + self._crowding, motion)
        else:
            live, new = before, frame.find(nothing_taken(frame))
        if len(new.log_ratios):
            duty = (self._hearings + _FIRST_DUTY) / (self._frames_between + 1)
            born = newborn(new, index, time, log_rate, min(duty, _FIRST_DUTY), motion)
            born["track"] = self._started + np.arange(len(born))
            live, self._started = join([live, born]), self._started + len(born)

        if not live["confirmed"].all():
            self._confirm(live, motion)
        self.live = only(live, live["confirmed"] | (live["log_odds"] > _FORGET_BELOW))
        self._recent.append(self.live)
        if index % _SWEEP_EVERY == 0:
            self._sweep()

    def _confirm(self, live: Points, motion: Motion) -> None:
        proven = ~live["confirmed"] & (live["score"] > CONFIRM_ABOVE + _WARINESS * live["ghostly"]) & is_heard(live)
        if proven.any():
            live["confirmed"] |= proven
            self._confirmed += int(proven.sum())
            self._births.extend(positions_of(live)[proven])
            self._crowding = _crowding(np.array(self._births), motion)

    def _carry(
        self, before: Points, index: int, time: float, frame: Scan, log_rate: float, motion: Motion
    ) -> tuple[Points, Detections]:
        """The known tracks at this frame, and the new sources in it."""
        live = predicted_to(before, index, time, motion)
        heard = frame.update(expectation(live), nothing_taken(frame))
        doubted = in_doubt(live, heard, frame.slack, log_rate, motion)
        if doubted.any():
            silence_followers(heard, doubted, frame)
            found = frame.find(taken_by(frame, heard.picks[~doubted]))
            new = link(
                Doubted(live, heard, np.flatnonzero(doubted), live["time"] - before["time"]), found, log_rate, motion
            )
        else:
            new = frame.find(taken_by(frame, heard.picks))
        update(live, heard, motion)

        again = live["confirmed"] & (live["heard_in"] == index)
        self._hearings += int(again.sum())
        self._frames_between += int((index - before["heard_in"][again]).sum())
        return live, new

    def set_speed(self, motion: Motion) -> None:
        """Give the first frame's sources their velocity's prior, which the time to the second frame decides."""
        self.live = self.live.copy()
        set_first_velocity(self.live, motion)

    def history(self, most: int | None = None) -> Points:
        """The confirmed tracks' points from their births on, by track and then by frame; at most the latest `most`."""
        self._sweep()
        parts, count = [], 0
        for part in reversed(self._settled):
            parts.append(part)
            count += len(part)
            if most is not None and count >= most:
                break
        points = join(parts[::-1])[-most if most else 0 :]
        return only(points, np.lexsort((points["frame"], points["track"])))

    def _sweep(self) -> None:
        """Forget the tracks that died unconfirmed, so that clutter costs no memory."""
        points = join(self._recent)
        settled = np.isin(points["track"], points["track"][points["confirmed"]])
        self._settled.append(only(points, settled))
        self._recent = [only(points, ~settled & np.isin(points["track"], self.live["track"]))]

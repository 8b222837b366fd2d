"""The filter: one frame after another, with nothing known of those to come."""

import math
from collections import deque

import numpy as np

from pfl_sim.model.geometry import Floats, Region
from pfl_sim.tracking.motion import Motion
from pfl_sim.tracking.points import (
    SURE,
    Points,
    is_heard,
    join,
    newborn,
    only,
    point_type,
    positions_of,
    still_followed,
)
from pfl_sim.tracking.reacquisition import Doubted, in_doubt, link, update_apart
from pfl_sim.tracking.scans import Detections, Scan, nothing_taken, taken_by
from pfl_sim.tracking.stepping import predicted_to, update

_FIRST_DUTY = 0.9  # of a new source, and the most that it is given: any source may fall silent
_RECENT_BIRTHS = 100  # that show where sources appear
_SWEEP_EVERY = 256  # frames


def _crowding(births: Floats, region: Region) -> float:
    """The log of how much denser sources are where they appear than in the region. Among many, a link proves less."""
    # Uniform births have a median deviation of a quarter of the side. Its sampling error is added.
    deviations = np.median(np.abs(births - np.median(births, axis=0)), axis=0)[region.free]
    return -float(np.log(np.minimum(4 * deviations / region.sides[region.free] + len(births) ** -0.5, 1)).sum())


class Filter:
    """Holds the live tracks, and the history of all that were ever likely."""

    def __init__(self, sensors: int) -> None:
        self.live: Points = np.zeros(0, point_type(sensors))
        self._hearings = 0  # of confirmed tracks that had been heard before
        self._frames_between = 0  # those hearings and the ones before them
        self._crowding, self._births = 0.0, deque[Floats](maxlen=_RECENT_BIRTHS)
        self.sounds = 0  # how often any likely source has been heard
        self._started = 0
        self._confirmed = 0
        self._likely = np.empty(0, np.int64)  # the live tracks that have points among the settled
        self._settled: list[Points] = []  # likely tracks' points
        self._recent: list[Points] = [self.live]  # points of any track

    def step(self, index: int, time: float, frame: Scan, motion: Motion) -> None:
        log_rate = math.log((self._confirmed + 1) / (index + 1))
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

        heard = is_heard(live)
        if (proven := heard & ~live["confirmed"] & (live["score"] > SURE)).any():
            live["confirmed"] |= proven
            self._confirmed += int(proven.sum())
            self._births.extend(positions_of(live)[proven])
            self._crowding = _crowding(np.array(self._births), motion.region)
        self.sounds += int(np.count_nonzero(heard))
        self.live = only(live, live["confirmed"] | (live["log_odds"] > -SURE))
        self._recent.append(self.live)
        if index % _SWEEP_EVERY == 0:
            self._sweep()

    def _carry(
        self, before: Points, index: int, time: float, frame: Scan, log_rate: float, motion: Motion
    ) -> tuple[Points, Detections]:
        """The known tracks at this frame, and the new sources in it."""
        live = predicted_to(before, index, time, motion)
        heard = update_apart(frame, live, nothing_taken(frame))
        doubted = in_doubt(live, heard, frame.slack, motion)
        if doubted.any():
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

    def history(self, most: int | None = None) -> Points:
        """The likely tracks' points from their births on, by track and then by frame; at most the latest `most`."""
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
        """Forget the tracks that were never likely, so that clutter costs no memory."""
        points = join(self._recent)
        likely = np.append(self._likely, points["track"][points["confirmed"] | (points["log_odds"] > 0)])
        settled, self._likely = np.isin(points["track"], likely), np.intersect1d(likely, self.live["track"])
        self._settled.append(only(points, settled))
        self._recent = [only(points, ~settled & np.isin(points["track"], self.live["track"]))]

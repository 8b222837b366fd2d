"""A point's step to another frame: its prediction, and its update with what was heard there.

These are compiled, since a frame has few tracks, and NumPy's cost for each call would be most of the tracker's time.
"""

import math
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic
from numpy.typing import NDArray

from pfl_sim.compiling.jit import compiled, inlined, subroutine
from pfl_sim.model.compiled.algebra import blend, plus, plus_outer, vector_at
from pfl_sim.model.geometry import Indices
from pfl_sim.tracking.gaussians import Box, condition, confined, log_sum, position_of, spread_of, velocity_of
from pfl_sim.tracking.motion import Motion, advance
from pfl_sim.tracking.points import DORMANT, GHOSTLY, POINT, Points, join
from pfl_sim.tracking.scans import Detections

_LIFETIME = 100.0  # in times that a source sounds
_LEAST_HAZARD = 1e-3
_LIKELY_SOUNDED = 4.0  # the prior log odds that a source sounded, where its picks are counted
_MOST_GHOSTLY = 4 * GHOSTLY
_RECENT = 0.2  # a frame's share in a track's usual log ratio

Bytes = NDArray[np.uint8]


def predicted_to(points: Points, index: int, time: float, motion: Motion) -> Points:
    """The same tracks at another frame, earlier or later, before its measurements."""
    ahead = join([points])
    _predict(
        _as_bytes(ahead), int(index), time, float(motion.acceleration_std), motion.learnt, motion.interval, motion.box
    )
    return ahead


def absorb(points: Points, heard: Detections, motion: Motion) -> None:
    """Move the predicted states, in place, to the mean and covariance over having sounded and having not."""
    _take_in(points, heard, motion, judged=False)


def update(points: Points, heard: Detections, motion: Motion) -> None:
    """Take a frame into predicted points, in place: their states, their odds and their duty cycles."""
    _take_in(points, heard, motion, judged=True)


def _take_in(points: Points, heard: Detections, motion: Motion, judged: bool) -> None:
    _update(_as_bytes(points), Detections._make(map(np.ascontiguousarray, heard)), motion.box, judged)
    points["picks"] = heard.picks


def _as_bytes(points: Points) -> Bytes:
    """A view with a row for each point. The points' own type would be compiled anew for each number of sensors."""
    return points.view(np.uint8).reshape(len(points), points.itemsize)


@intrinsic
def _as_point(typing: Any, row: Any) -> Any:
    """row.view(POINT)[0], whose checks would take long to compile. To Numba, a record is a pointer to its bytes."""
    point = numba.from_dtype(POINT)

    def pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(row)(context, builder, *arguments).data
        return builder.bitcast(data, context.get_value_type(point))

    return point(row), pointer


@inlined
def _expit(log_odds: float) -> float:
    return 1.0 / (1.0 + math.exp(-log_odds))


@compiled
def _predict(
    points: Bytes, index: int, time: float, acceleration_std: float, learnt: bool, interval: float, box: Box
) -> None:
    for row in range(len(points)):
        point = _as_point(points[row])
        step = time + point["lag"] - point["time"]
        acceleration = acceleration_std if learnt else min(point["calm"], acceleration_std)
        advance(point["mean"], point["covariance"], step, acceleration * acceleration, box.free)

        hazard = max(abs(step) * point["heard_duty"] / (_LIFETIME * interval), _LEAST_HAZARD)
        log_odds = _log_odds_after(point["log_odds"], hazard)
        point["log_odds"] = max(log_odds, DORMANT) if point["confirmed"] else log_odds
        point["frame"], point["time"], point["survival"] = index, time + point["lag"], math.exp(-hazard)
        point["found"] = False


@inlined
def _log_odds_after(log_odds: float, hazard: float) -> float:
    """Of a probability that is multiplied by the chance to survive, e^-hazard."""
    return -hazard - log_sum(-log_odds, math.log(-math.expm1(-hazard)))


@compiled
def _update(points: Bytes, heard: Detections, box: Box, judged: bool) -> None:
    for row in range(len(points)):
        point = _as_point(points[row])
        _absorb(point, heard, row, box)
        if judged:
            _judge(point, heard.picks[row], heard.due[row])


@subroutine
def _absorb(point: Any, heard: Detections, row: int, box: Box) -> None:
    mean, P = point["mean"], point["covariance"]
    later = heard.lags[row] - point["lag"]
    point["lag"] += later
    point["time"] += later
    expected = plus(position_of(mean), later, velocity_of(mean))
    for i in range(3):
        mean[i] = point["prior_mean"][i] = expected[i]
        for j in range(3):
            point["prior_covariance"][i, j] = P[i, j]

    point["ratio"] = heard.log_ratios[row]
    point["heard"] = sounded = _expit(math.log(point["duty"] / (1.0 - point["duty"])) + point["ratio"])
    shift = plus(vector_at(heard.positions, row), -1.0, expected)
    spread = blend(sounded, spread_of(heard.covariances[row]), 1.0 - sounded, spread_of(P))
    position, spread = plus(expected, sounded, shift), plus_outer(spread, sounded * (1.0 - sounded), shift, shift)
    condition(mean, P, confined(position, spread, box) if sounded > 0.5 else position, spread, box)


@subroutine
def _judge(point: Any, picks: Indices, due: float) -> None:
    """What an absorbed frame, with these picks where `due` were expected, says of the source itself."""
    log_ratio = point["ratio"]
    gain = log_sum(math.log1p(-point["duty"]), math.log(point["duty"]) + log_ratio)  # as `log_gains`
    point["log_odds"] += gain
    point["score"] += gain
    point["trials"] += 1.0
    point["duty"] += (point["heard"] - point["duty"]) / point["trials"]

    # The log ratio of two Poisson counts, whose means are half the due and all of it.
    shortfall = due / 2.0
    for sensor in range(len(picks)):
        shortfall -= math.log(2.0) * (picks[sensor] >= 0)
    point["ghostly"] = min(max(point["ghostly"] + _expit(log_ratio + _LIKELY_SOUNDED) * shortfall, 0.0), _MOST_GHOSTLY)

    if gain > 0.0 and point["log_odds"] > 0.0:
        usual = log_ratio if math.isinf(point["strength"]) else point["strength"]
        point["strength"] = (1.0 - _RECENT) * usual + _RECENT * log_ratio
        point["heard_at"], point["heard_in"], point["heard_duty"] = point["time"], point["frame"], point["duty"]

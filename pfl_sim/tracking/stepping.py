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
from pfl_sim.tracking.gaussians import Box, condition, confined, log_sum, position_of, spread_of, velocity_of
from pfl_sim.tracking.motion import Motion, advance
from pfl_sim.tracking.points import POINT, SURE, Points, join
from pfl_sim.tracking.scans import Detections

_LIFETIME = 100.0  # in times that a source sounds
_RECENT = 0.2  # a frame's share in a track's usual log ratio, which follows the source as it moves

Bytes = NDArray[np.uint8]


def predicted_to(points: Points, index: int, time: float, motion: Motion) -> Points:
    """The same tracks at another frame, earlier or later, before its measurements."""
    ahead = join([points])
    variances = float(motion.acceleration_std**2), float(motion.speed_std**2)
    _predict(_as_bytes(ahead), int(index), time, *variances, motion.interval, motion.box)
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
    points: Bytes, index: int, time: float, diffusion: float, speed_variance: float, interval: float, box: Box
) -> None:
    for row in range(len(points)):
        point = _as_point(points[row])
        if math.isinf(point["strength"]) and point["heard_in"] == point["frame"]:
            for i in range(3):  # more may be known of new sources' speed than at its birth
                point["covariance"][i + 3, i + 3] = speed_variance * box.free[i]
        step = time + point["lag"] - point["time"]
        advance(point["mean"], point["covariance"], step, diffusion, box.free)

        point["hazard"] = abs(step) * point["heard_duty"] / (_LIFETIME * interval)
        point["log_odds"] = _log_odds_after(point["log_odds"], point["hazard"])
        if point["confirmed"] and point["log_odds"] < -SURE:  # it may only have fallen silent
            point["score"] += -SURE - point["log_odds"]
            point["log_odds"] = -SURE
        point["frame"], point["time"] = index, time + point["lag"]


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
            _judge(point)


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
def _judge(point: Any) -> None:
    """What an absorbed frame says of the source itself."""
    log_ratio = point["ratio"]
    gain = log_sum(math.log1p(-point["duty"]), math.log(point["duty"]) + log_ratio)  # as `log_gains`
    point["log_odds"] += gain
    point["score"] += gain
    point["trials"] += 1.0
    point["duty"] += (point["heard"] - point["duty"]) / point["trials"]
    if gain > 0.0 and point["log_odds"] > 0.0:
        usual = log_ratio if math.isinf(point["strength"]) else point["strength"]
        point["strength"] = usual + _RECENT * (log_ratio - usual)
        point["heard_at"], point["heard_in"], point["heard_duty"] = point["time"], point["frame"], point["duty"]

"""The mass of a cell of the region: the mean number of sources in it, given the measurements.

The sensors are taken as independent, which they become as the cell shrinks:

    mass = (sources expected in it) × Π_s [1 - p_d + p_d Σ_m a_m f_s(z_m | cell) / k_s]

f_s is the density of what sensor s would measure from a source anywhere in the cell, a_m is how available measurement m
is, and k_s is the density of all else that the sensor may have measured.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pfl_sim.compiling.by_reference import by_reference
from pfl_sim.compiling.jit import compiled, inlined, subroutine
from pfl_sim.flow.compiled.intrinsics import larger
from pfl_sim.flow.compiled.tdoa import count_below
from pfl_sim.inference.search.delays.fitting import Measured
from pfl_sim.model.compiled.algebra import Vector, vector_at
from pfl_sim.model.compiled.propagation import mean_range
from pfl_sim.model.geometry import Floats

BLOCK = 64  # cells weighed together, so that their loops vectorise
LOG_MASS = 3  # a cell is a row: its centre, and then this
_CURVATURE = 0.1  # the variance that it adds to h, over (the Hessian's norm × the trace of the cell's covariance)²
_SENSORS_A_LOG = 16  # so many factors cannot overflow


def _columns(*names: str) -> np.dtype[Any]:
    """As fields of one record, the compiler can see that they do not overlap, and so vectorises their loops."""
    return np.dtype([(name, np.float64, BLOCK) for name in names])


VIEW = _columns("distance", "nearness", "x", "y", "z")  # from a receiver: the distance, 1 over it, and the bearing
CELLS = _columns(
    *("x", "y", "z"),
    *("predicted", "reach", "sharpness"),  # the centre of one sensor's f_s, its half width, and 1 over that
    "heard",  # the sum over that sensor's measurements
    "coarse",  # 1 if the cell spreads that sensor's delay more than the noise does
    "nearness",  # 1 over the distance to the nearest receiver
    *("product", "log_ratio"),  # of the sensors so far
    "chance",  # wrong measurements within reach, summed over the sensors for which the cell is coarse
)


@by_reference
class Task(NamedTuple):
    odds: Floats  # p_d a_m / ((1 - p_d) k_s), of each measurement
    densities: Floats  # k_s
    log_all_miss: float
    resolved_below: float  # a cell's `chance`
    block: Any  # room: one of CELLS
    views: Any  # room: a VIEW for each receiver


class Level(NamedTuple):
    """The cells of one size."""

    sides: Vector
    steps: Vector  # from their parent's centre; 0 on an axis that is not halved
    log_prior: float  # of the mean number of sources in one
    least: float  # the log mass at which one is kept
    least_resolved: float
    too_near: float  # 1 over the distance from a receiver within which f_s is too far from the truth to drop a cell


@compiled
def halve(frame: Measured, task: Task, level: Level, parents: Floats, children: Floats) -> tuple[int, int]:
    """Weigh the parents' parts, and count those that are kept.

    The ones to halve again go to the start of `children`, and the resolved ones to its end.
    """
    block, family = task.block[0], len(children) // len(parents)
    vague = resolved = 0
    for first in range(0, len(parents), BLOCK // family):
        count = 0
        for parent in range(first, min(first + BLOCK // family, len(parents))):
            for child in range(family):
                block.x[count], block.y[count], block.z[count] = _corner(vector_at(parents, parent), level.steps, child)
                count += 1
        _weigh_block(frame, task, level.sides, count)
        for i in range(count):
            log_mass = level.log_prior + block.log_ratio[i]
            if block.nearness[i] > level.too_near:
                row, kept, vague = vague, True, vague + 1
            elif block.chance[i] >= task.resolved_below:
                row, kept = vague, log_mass > level.least
                vague += kept
            else:
                row, kept = len(children) - 1 - resolved, log_mass > level.least_resolved
                resolved += kept
            if kept:
                children[row, 0], children[row, 1], children[row, 2] = block.x[i], block.y[i], block.z[i]
                children[row, LOG_MASS] = log_mass
    return vague, resolved


@inlined
def _corner(centre: Vector, steps: Vector, x_bits: int) -> Vector:
    """Each axis that is halved takes the next bit of a number."""
    y_bits = x_bits >> (steps[0] > 0.0)
    z_bits = y_bits >> (steps[1] > 0.0)
    return (
        centre[0] + (steps[0] if x_bits & 1 else -steps[0]),
        centre[1] + (steps[1] if y_bits & 1 else -steps[1]),
        centre[2] + (steps[2] if z_bits & 1 else -steps[2]),
    )


@subroutine
def _weigh_block(frame: Measured, task: Task, sides: Vector, count: int) -> None:
    block = task.block[0]
    variances = (sides[0] * sides[0] / 12.0, sides[1] * sides[1] / 12.0, sides[2] * sides[2] / 12.0)
    for i in range(count):
        block.product[i], block.log_ratio[i], block.chance[i], block.nearness[i] = 1.0, task.log_all_miss, 0.0, 0.0
    for r in range(len(frame.receivers)):
        _look_from(frame, vector_at(frame.receivers, r), task.views[r], block, variances, count)
    for s in range(len(frame.pairs)):
        lowest, highest = _predict(frame, task, variances, s, count)
        m = count_below(frame.ranges, frame.starts[s], frame.starts[s + 1], lowest)
        while m < frame.starts[s + 1] and frame.ranges[m] < highest:
            measured, odds = frame.ranges[m], task.odds[m]
            for i in range(count):
                block.heard[i] += odds * _biweight((measured - block.predicted[i]) * block.sharpness[i])
            m += 1
        others = task.densities[s]
        for i in range(count):
            block.product[i] *= 1.0 + block.heard[i] * block.sharpness[i]
            block.chance[i] += block.coarse[i] * block.reach[i] * others
        if (s + 1) % _SENSORS_A_LOG == 0 or s + 1 == len(frame.pairs):
            for i in range(count):
                block.product[i], block.log_ratio[i] = 1.0, block.log_ratio[i] + math.log(block.product[i])


@inlined
def _biweight(u: float) -> float:
    """A bell-shaped density on [-1, 1] that needs no exponential. Its variance is 1/7."""
    t = larger(1.0 - u * u, 0.0)
    return 15.0 / 16.0 * t * t


@inlined
def _look_from(frame: Measured, receiver: Vector, view: Any, block: Any, variances: Vector, count: int) -> None:
    # With the cell's spread across the line of sight, a distance is the mean over the cell, and is never zero.
    across = 2.0 / 3.0 * (variances[0] + variances[1] + variances[2])
    for i in range(count):
        distance, H = mean_range(frame.propagation, (block.x[i], block.y[i], block.z[i]), receiver, across)
        block.nearness[i] = larger(block.nearness[i], 1.0 / distance)
        view.distance[i], view.nearness[i] = distance, 1.0 / distance
        view.x[i], view.y[i], view.z[i] = H


@inlined
def _predict(frame: Measured, task: Task, variances: Vector, s: int, count: int) -> tuple[float, float]:
    """The centre and reach of f_s for each cell, and the span of measurements that any of them reaches."""
    block, a, b = task.block[0], task.views[frame.pairs[s, 0]], task.views[frame.pairs[s, 1]]
    R, trace = frame.variance, variances[0] + variances[1] + variances[2]
    for i in range(count):
        x, y, z, c = a.x[i] - b.x[i], a.y[i] - b.y[i], a.z[i] - b.z[i], a.nearness[i] - b.nearness[i]
        curved = _CURVATURE * trace * trace * (c * c + a.nearness[i] * b.nearness[i] * (x * x + y * y + z * z))
        spread = x * x * variances[0] + y * y * variances[1] + z * z * variances[2] + curved
        predicted, reach = a.distance[i] - b.distance[i], math.sqrt(7.0 * (spread + R))
        block.predicted[i], block.sharpness[i], block.reach[i] = predicted, 1.0 / reach, reach
        block.coarse[i] = spread > R
    minus_lowest, highest = -block.predicted[0], block.predicted[0]
    for i in range(count):
        minus_lowest = larger(minus_lowest, block.reach[i] - block.predicted[i])
        highest = larger(highest, block.reach[i] + block.predicted[i])
        block.heard[i] = 0.0
    return -minus_lowest, highest

"""Draws BS's particles from a prior, and keeps those that are within reach of a measurement.

Nearly all of BS's particles end here, so this loop sets its speed. A batch is drawn, screened in float32 and dropped
without leaving the processor's cache. The screen lets through a little more than it should, and float64 then decides,
so the particles that are kept do not depend on float32's rounding.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pfl_sim.flow.compiled.algebra import Vector, vector_at
from pfl_sim.flow.compiled.jit import compiled, inlined
from pfl_sim.flow.compiled.tdoa import hot_range_difference, range_difference
from pfl_sim.flow.compiled.uniforms import LANES, Lanes, new_lanes, next_in_cube, seed_generators
from pfl_sim.model.geometry import Floats, Region

_BLOCK = 1024 * LANES  # particles drawn between two checks of the memory that they take
# A range difference in float32 is off by at most some twelve roundings, each 6e-8 of the longest range.
_FLOAT32_ERROR = 2e-6

Edges = tuple[Floats, Floats, Floats]  # rising, for each axis


class Part(NamedTuple):
    """Some particles of a prior. On each axis they fall with equal probability between any two neighbouring edges."""

    particles: int
    edges: Edges


class Shells(NamedTuple):
    """The points whose range difference is within `reach` of one of the `ranges`."""

    receivers: Floats
    ranges: Floats
    reach: float


class UniformPrior:
    def __init__(self, region: Region) -> None:
        self._bounds = np.column_stack([region.lower, region.upper])

    def parts(self, samples: int, rng: np.random.Generator) -> list[Part]:
        x, y, z = self._bounds
        return [Part(samples, (x, y, z))]


def draw_within(shells: Shells, parts: list[Part], rng: np.random.Generator) -> Iterator[Floats]:
    """Draw all the parts' particles, and yield those within the shells in blocks of (3, n)."""
    generators = seed_generators(rng)
    batch = new_lanes(x=float, y=float, z=float, slab=np.uint32, predicted=np.float32, near=np.uint8, passed=np.uint32)
    kept = np.empty((3, min(_BLOCK, max(part.particles for part in parts))))
    for particles, edges in parts:
        for drawn in range(0, particles, _BLOCK):
            found = _draw_block(generators, min(_BLOCK, particles - drawn), edges, shells, batch, kept)
            yield kept[:, :found].copy()


@compiled
def _draw_block(generators: Lanes, count: int, edges: Edges, shells: Shells, batch: Lanes, kept: Floats) -> int:
    """Draw `count` particles, put those within the shells in `kept`, and return how many they are."""
    x, y, z, found = batch["x"], batch["y"], batch["z"], 0
    generous_reach = shells.reach + _FLOAT32_ERROR * _longest_range(edges, shells.receivers)
    for first in range(0, count, LANES):
        for lane in range(LANES):
            x[lane], y[lane], z[lane] = next_in_cube(generators, lane)
        _place(x, edges[0], batch["slab"])
        _place(y, edges[1], batch["slab"])
        _place(z, edges[2], batch["slab"])
        for i in range(_screen(batch, min(LANES, count - first), shells, generous_reach)):
            lane = batch["passed"][i]
            kept[0, found], kept[1, found], kept[2, found] = point = x[lane], y[lane], z[lane]
            found += _is_within(point, shells)
    return found


@inlined
def _longest_range(edges: Edges, receivers: Floats) -> float:
    """A bound on the distance between a receiver and a particle, and on that of either from the origin."""
    square = 0.0
    for axis in range(3):
        extent = max(-edges[axis][0], edges[axis][-1]) + max(abs(receivers[0, axis]), abs(receivers[1, axis]))
        square += extent * extent
    return math.sqrt(square)


@inlined
def _place(uniforms: Floats, edges: Floats, slab_of: NDArray[np.uint32]) -> None:
    """Turn uniform numbers into one coordinate, in place."""
    slabs = len(edges) - 1
    if slabs == 1:
        lower, side = edges[0], edges[1] - edges[0]
        for lane in range(LANES):
            uniforms[lane] = lower + uniforms[lane] * side
        return
    # A number's leading bits pick the slab, and the rest the place in it. Only the first loop can vectorise.
    for lane in range(LANES):
        slab = np.int32(uniforms[lane] * slabs)
        slab_of[lane], uniforms[lane] = slab, uniforms[lane] * slabs - slab
    lowers, uppers = edges[:-1], edges[1:]
    for lane in range(LANES):
        lower = lowers[slab_of[lane]]
        uniforms[lane] = lower + uniforms[lane] * (uppers[slab_of[lane]] - lower)


@inlined
def _single(v: Vector) -> Any:
    return np.float32(v[0]), np.float32(v[1]), np.float32(v[2])


@inlined
def _screen(batch: Lanes, lanes: int, shells: Shells, reach: float) -> int:
    """List those of the first `lanes` that float32 finds within `reach`, and return how many they are."""
    a, b = _single(vector_at(shells.receivers, 0)), _single(vector_at(shells.receivers, 1))
    x, y, z, predicted, near = batch["x"], batch["y"], batch["z"], batch["predicted"], batch["near"]
    for lane in range(LANES):
        predicted[lane], near[lane] = hot_range_difference(_single((x[lane], y[lane], z[lane])), a, b), 0
    for m in range(len(shells.ranges)):
        measured = np.float32(shells.ranges[m])
        for lane in range(LANES):
            near[lane] |= abs(predicted[lane] - measured) < np.float32(reach)
    passed = np.uint64(0)  # unsigned, so that Numba does not test it for counting from the end
    for lane in range(lanes):
        batch["passed"][passed] = lane
        passed += near[lane]
    return int(passed)


@inlined
def _is_within(point: Vector, shells: Shells) -> bool:
    predicted, within = range_difference(point, vector_at(shells.receivers, 0), vector_at(shells.receivers, 1)), False
    for m in range(len(shells.ranges)):
        within |= abs(predicted - shells.ranges[m]) < shells.reach
    return within

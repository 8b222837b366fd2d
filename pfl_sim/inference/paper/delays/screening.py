"""The loop that sets BS's speed: it draws every particle, and drops those that no measurement can reach.

A batch is drawn, screened and dropped without leaving the processor's cache. The screen sees only the cell that a
particle lies in, and works in float32, so it widens the reach by the most that this can be wrong.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pfl_sim.compiling.jit import compiled, hot_loop, inlined
from pfl_sim.flow.compiled.intrinsics import FLAGS_IN_A_WORD, flags_as_bits, lowest_bit
from pfl_sim.flow.compiled.tdoa import hot_range_difference
from pfl_sim.flow.compiled.uniforms import CELLS, LANES, Lanes, Words, cell_of, new_lanes, next_word, seed_generators
from pfl_sim.model.geometry import Floats

BLOCK = 1024 * LANES  # the most particles in one draw
# A range difference in float32 is off by at most some twenty roundings, each 6e-8 of the longest range.
_FLOAT32_ERROR = 2e-6

Edges = tuple[Floats, Floats, Floats]  # rising, for each axis, with a power of two of slabs between them
Singles = NDArray[np.float32]


class Shells(NamedTuple):
    """The points whose range difference is within `reach` of one of the `ranges`."""

    receivers: Floats
    ranges: Floats
    reach: float


class Screen:
    def __init__(self, rng: np.random.Generator) -> None:
        self._generators, self._passed, single = seed_generators(rng), np.empty(BLOCK, np.uint64), np.float32
        self._batch = new_lanes(word=np.uint64, x=single, y=single, z=single, slab=np.uint32, h=single, near=np.uint8)

    def draw(self, count: int, edges: Edges, shells: Shells) -> Words:
        """Draw `count` particles. Return the words of those that may be within the shells, good until the next draw."""
        rough_edges = tuple(each.astype(np.float32) for each in edges)
        return self._passed[: _draw(self._generators, self._batch, count, rough_edges, shells, self._passed)]


@compiled
def _draw(
    generators: Lanes, batch: Lanes, count: int, edges: tuple[Singles, ...], shells: Shells, passed: Words
) -> int:
    words, coordinates, found = batch["word"], (batch["x"], batch["y"], batch["z"]), 0
    generous_reach = np.float32(shells.reach + _greatest_error(edges, shells.receivers))
    for first in range(0, count, LANES):
        for lane in range(LANES):
            words[lane] = next_word(generators, lane)
        for axis in range(3):
            _place(batch, axis, edges[axis], coordinates[axis])
        _mark_near(batch, shells, generous_reach)
        for group in range(0, LANES, FLAGS_IN_A_WORD):
            near = flags_as_bits(batch["near"], group)
            while near:
                lane = group + lowest_bit(near)
                if first + lane < count:  # the last batch may have lanes to spare
                    passed[found], found = words[lane], found + 1
                near &= near - 1  # clears that bit
    return found


@hot_loop
def _place(batch: Lanes, axis: int, edges: Singles, out: Singles) -> None:
    """One coordinate of the lower corner of each lane's cell."""
    words, slab_of, slabs = batch["word"], batch["slab"], len(edges) - 1
    slabs_per_cell = np.float32(slabs / CELLS)
    if slabs == 1:
        lower, step = edges[0], (edges[1] - edges[0]) * slabs_per_cell
        for lane in range(LANES):
            out[lane] = lower + np.float32(cell_of(words[lane], axis)) * step
        return
    # It is two loops because the first vectorises, and a look-up does not.
    for lane in range(LANES):
        in_slabs = np.float32(cell_of(words[lane], axis)) * slabs_per_cell
        slab_of[lane], out[lane] = np.int32(in_slabs), in_slabs - np.float32(np.int32(in_slabs))
    for lane in range(LANES):
        slab = np.int64(slab_of[lane])
        out[lane] = edges[slab] + out[lane] * (edges[slab + 1] - edges[slab])


@inlined
def _greatest_error(edges: tuple[Singles, ...], receivers: Floats) -> float:
    """The most by which the screen's range difference can be wrong."""
    longest_range = cell_diagonal = 0.0  # bounds on them, as sums over the axes
    for axis in range(3):
        own, widest = edges[axis], 0.0
        for slab in range(len(own) - 1):
            widest = max(widest, own[slab + 1] - own[slab])
        cell_diagonal += widest * (len(own) - 1) / CELLS
        longest_range += max(-own[0], own[-1]) + max(abs(receivers[0, axis]), abs(receivers[1, axis]))
    # A step changes each of the two ranges by no more than its length.
    return 2 * cell_diagonal + _FLOAT32_ERROR * longest_range


@inlined
def _single(receivers: Floats, row: int) -> Any:
    return np.float32(receivers[row, 0]), np.float32(receivers[row, 1]), np.float32(receivers[row, 2])


@inlined
def _mark_near(batch: Lanes, shells: Shells, reach: np.float32) -> None:
    a, b = _single(shells.receivers, 0), _single(shells.receivers, 1)
    x, y, z, h, near = batch["x"], batch["y"], batch["z"], batch["h"], batch["near"]
    for lane in range(LANES):
        h[lane], near[lane] = hot_range_difference((x[lane], y[lane], z[lane]), a, b), 0
    for m in range(len(shells.ranges)):
        measured = np.float32(shells.ranges[m])
        for lane in range(LANES):
            near[lane] |= abs(h[lane] - measured) < reach

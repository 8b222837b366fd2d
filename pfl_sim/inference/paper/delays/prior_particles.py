"""Draws BS's particles from a prior, and keeps those that are within reach of a measurement.

`screening` drops nearly all of them cheaply. The rest are worked out in full, and float64 decides on them, so what is
kept does not depend on the screen's rounding.
"""

import math
from typing import NamedTuple

import numpy as np

from pfl_sim.compiling.jit import compiled, inlined
from pfl_sim.flow.compiled.tdoa import range_difference
from pfl_sim.flow.compiled.uniforms import Words, coordinate_of
from pfl_sim.inference.paper.delays.screening import BLOCK, Edges, Screen, Shells
from pfl_sim.model.compiled.algebra import vector_at
from pfl_sim.model.geometry import Floats, Region


class Part(NamedTuple):
    """Some particles of a prior. On each axis they fall with equal probability between any two neighbouring edges."""

    particles: int
    edges: Edges


class UniformPrior:
    def __init__(self, region: Region) -> None:
        self._bounds = np.column_stack([region.lower, region.upper])

    def parts(self, samples: int, rng: np.random.Generator) -> list[Part]:
        x, y, z = self._bounds
        return [Part(samples, (x, y, z))]


def draw_within(shells: Shells, parts: list[Part], rng: np.random.Generator, most: float = math.inf) -> Floats:
    """Draw all the parts' particles, and return those within the shells as (3, n). Give up once n exceeds `most`."""
    screen, kept, found = Screen(rng), [np.empty((3, 0))], 0
    for particles, edges in parts:
        for first in range(0, particles, BLOCK):
            if found <= most:
                kept.append(_within(screen.draw(min(BLOCK, particles - first), edges, shells), edges, shells))
                found += kept[-1].shape[1]
    return np.concatenate(kept, axis=1)


@inlined
def _place(words: Words, axis: int, edges: Floats, out: Floats) -> None:
    """One coordinate of each word's particle. A uniform number's leading bits pick the slab, and the rest the place."""
    for i in range(len(words)):
        out[i] = coordinate_of(words[i], axis) * (len(edges) - 1)
    for i in range(len(words)):
        slab = int(out[i])
        out[i] = edges[slab] + (out[i] - slab) * (edges[slab + 1] - edges[slab])


@compiled
def _within(words: Words, edges: Edges, shells: Shells) -> Floats:
    """Those of the words' particles that are within the shells."""
    a, b, points = vector_at(shells.receivers, 0), vector_at(shells.receivers, 1), np.empty((3, len(words)))
    for axis in range(3):
        _place(words, axis, edges[axis], points[axis])
    predicted, nearest, found = np.empty(len(words)), np.empty(len(words)), 0
    for i in range(len(words)):
        predicted[i], nearest[i] = range_difference((points[0, i], points[1, i], points[2, i]), a, b), np.inf
    for measured in shells.ranges:
        for i in range(len(words)):
            nearest[i] = min(nearest[i], abs(predicted[i] - measured))
    for i in range(len(words)):
        points[0, found], points[1, found], points[2, found] = points[0, i], points[1, i], points[2, i]
        found += nearest[i] < shells.reach
    return points[:, :found]

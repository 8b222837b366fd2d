"""Beliefs as plain particles, weighted and resampled: the bootstrap method, BS.

As in `inference.paper.delays.particles`, a belief is held as distinct points with their shares of the N_p particles.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pfl_sim import limits
from pfl_sim.compiling.jit import compiled, inlined
from pfl_sim.errors import InputError
from pfl_sim.inference.estimate import Diagnostics
from pfl_sim.inference.paper.arrivals.hearing_grid import Cells
from pfl_sim.inference.paper.arrivals.measurement import STATE_SIZE
from pfl_sim.inference.paper.arrivals.receiver_loop import GATE, Turn
from pfl_sim.model.arrivals import Array
from pfl_sim.model.compiled.projection import Projection, place, projection_of
from pfl_sim.model.compiled.propagation import local_range
from pfl_sim.model.geometry import Floats, Indices
from pfl_sim.model.propagation import Propagation


class Pool(NamedTuple):
    """The N_p particles of all sources that one receiver started."""

    propagation: Propagation
    receiver: int
    local: Floats  # (3, particles), local metres
    emissions: Floats  # u less the range to that receiver
    cell_of: Indices


class Belief(NamedTuple):
    pool: Pool
    rows: Indices
    shares: Floats


class ParticleBeliefs:
    """`samples` is N_p."""

    def __init__(
        self, array: Array, cells: Cells, samples: int, rng: np.random.Generator, diagnostics: Diagnostics
    ) -> None:
        self._array, self._cells, self._samples, self._rng, self._diagnostics = array, cells, samples, rng, diagnostics
        self._beliefs: list[Belief] = []

    @cached_property
    def _all(self) -> tuple[Indices, Floats]:
        return np.arange(self._samples), np.full(self._samples, 1 / self._samples)

    def start(self, count: int, density: Floats, turn: Turn) -> None:
        """The sources that one receiver starts share their particles."""
        array, cells, samples, rng = self._array, self._cells, self._samples, self._rng
        # A source's first update can keep every one of its particles.
        if sum(len(belief.rows) for belief in self._beliefs) + count * samples > limits.STORED_PARTICLES:
            raise InputError(
                f"method.samples: with {count} arrivals at one receiver, BS at {samples:g} would hold more than the "
                f"limit of {limits.STORED_PARTICLES:g} distinct particles"
            )
        cell_of = np.repeat(np.arange(len(cells)), rng.multinomial(samples, density))
        units, times = rng.random((3, samples)), turn.sigma * rng.standard_normal(samples)
        pool = Pool(array.propagation, turn.receiver, units, times, cell_of)
        _place(pool, projection_of(array.space), cells.centres, cells.size, array.receivers[turn.receiver])
        self._beliefs += [Belief(pool, *self._all)] * count
        self._diagnostics.samples += samples

    def miss(self, chances: Floats) -> Floats:
        masses = np.full(len(self._beliefs), 1 - chances[0])
        for j, belief in enumerate(self._beliefs if len(chances) > 1 else ()):
            shares = belief.shares * (1 - chances)[belief.pool.cell_of[belief.rows]]
            masses[j] = shares.sum()
            self._beliefs[j] = belief._replace(shares=shares / masses[j])
        return masses

    def evidence(self, turn: Turn) -> Floats:
        peaks = turn.chances / (1 - turn.chances) / (math.sqrt(2 * math.pi) * turn.sigma)
        self._near, evidence = [], np.zeros(turn.lags.shape)
        for belief, lags, row, start, stop in zip(
            self._beliefs, turn.lags, evidence, turn.starts, turn.stops, strict=True
        ):
            receiver = self._array.receivers[turn.receiver]
            places, pulses, terms = _near_pairs(belief, receiver, lags[start:stop], turn.sigma, peaks)
            self._near.append((places, pulses + start, terms))
            row[start:stop] = np.bincount(pulses, terms, stop - start)
        return evidence

    def update(self, kept: Indices, gains: Floats) -> None:
        beliefs = []
        for j, gain in zip(kept.tolist(), gains, strict=True):
            belief, (places, pulses, terms) = self._beliefs[j], self._near[j]
            if len(places):
                added = terms * gain[pulses]
                scale = self._samples / (1 + added.sum())
                rows, shares, ess = _resample(belief, places, added, scale, self._rng.random(), self._samples)
                belief = Belief(belief.pool, rows, shares)
                self._diagnostics.updates += 1
                self._diagnostics.ess_total += ess
            beliefs.append(belief)
        self._beliefs = beliefs

    def support(self, belief: int) -> tuple[Floats, Floats, Floats]:
        (pool, rows, shares), space = self._beliefs[belief], self._array.space
        local = pool.local[:, rows].T
        u = pool.emissions[rows] + pool.propagation.ranges(local, self._array.receivers[[pool.receiver]])[:, 0]
        points = (space.to_map(local) - space.region.centre) * space.region.free
        return shares, np.column_stack([points, u]), np.broadcast_to(0.0, (len(rows), STATE_SIZE, STATE_SIZE))


@inlined
def _range(pool: Pool, row: int, receiver: Floats) -> float:
    point = pool.local[0, row], pool.local[1, row], pool.local[2, row]
    return local_range(pool.propagation, point, (receiver[0], receiver[1], receiver[2]))[0]


@compiled
def _place(pool: Pool, projection: Projection, centres: Floats, size: Floats, receiver: Floats) -> None:
    """In place, turn points of the unit cube into points of their cells, and u into the emission time."""
    local = pool.local
    for i in range(len(pool.cell_of)):
        cell = pool.cell_of[i]
        x = centres[cell, 0] + (local[0, i] - 0.5) * size[0]
        y = centres[cell, 1] + (local[1, i] - 0.5) * size[1]
        z = centres[cell, 2] + (local[2, i] - 0.5) * size[2]
        local[0, i], local[1, i], local[2, i] = place(projection, (x, y, z)).point
        pool.emissions[i] -= _range(pool, i, receiver)


@compiled
def _near_pairs(
    belief: Belief, receiver: Floats, lags: Floats, sigma: float, peaks: Floats
) -> tuple[Indices, Indices, Floats]:
    """The particles and the pulses that are within reach of each other, and each pair's term of the evidence."""
    pool, rows, reach = belief.pool, belief.rows, GATE * sigma
    close, found, count = np.empty(len(rows) + 1, np.int64), 0, 0
    for i in range(len(rows) if len(lags) else 0):
        predicted, within = pool.emissions[rows[i]] + _range(pool, rows[i], receiver), 0
        for m in range(len(lags)):
            within += abs(lags[m] - predicted) < reach
        close[found], found, count = i, found + (within > 0), count + within
    places, pulses, terms, pair = np.empty(count, np.int64), np.empty(count, np.int64), np.empty(count), 0
    for i in close[:found]:
        predicted = pool.emissions[rows[i]] + _range(pool, rows[i], receiver)
        for m in range(len(lags)):
            if abs(lags[m] - predicted) < reach:
                residual, peak = (lags[m] - predicted) / sigma, peaks[pool.cell_of[rows[i]]]
                places[pair], pulses[pair] = i, m
                terms[pair] = belief.shares[i] * peak * math.exp(-0.5 * residual * residual)
                pair += 1
    return places, pulses, terms


@compiled
def _resample(
    belief: Belief, places: Indices, added: Floats, scale: float, offset: float, samples: int
) -> tuple[Indices, Floats, float]:
    """Systematic resampling of the shares plus what is added at these places, which `scale` makes sum to N_p.

    Returns the rows that are drawn, their shares, and the ESS, in which copies of a particle count as one.
    """
    rows, shares = np.empty(len(belief.rows) + 1, np.int64), np.empty(len(belief.rows) + 1)
    kept, drawn, pair, cumulative, squares, each = 0, 0, 0, 0.0, 0.0, 1.0 / samples
    for i in range(len(belief.rows)):
        weight = belief.shares[i]
        while pair < len(places) and places[pair] == i:
            weight, pair = weight + added[pair], pair + 1
        cumulative, squares = cumulative + weight, squares + weight * weight
        so_far = int(cumulative * scale + offset)
        rows[kept], shares[kept] = belief.rows[i], (so_far - drawn) * each
        kept, drawn = kept + (so_far > drawn), so_far
    return rows[:kept], shares[:kept], cumulative * cumulative / squares

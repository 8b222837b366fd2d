"""Beliefs as Gaussian mixtures, for the flow methods."""

import numpy as np
from scipy.special import ndtr

from pfl_sim import limits
from pfl_sim.errors import InputError
from pfl_sim.flow.kernels import Kernels
from pfl_sim.inference.paper.arrivals.flow_update import FlowUpdate
from pfl_sim.inference.paper.arrivals.hearing_grid import Cells
from pfl_sim.inference.paper.arrivals.measurement import POSITION, STATE_SIZE, Pairs, curvature_variances, predict
from pfl_sim.inference.paper.arrivals.receiver_loop import GATE, Turn
from pfl_sim.model.geometry import Floats, Indices

_BATCH = 4096  # flows at a time, which bounds the memory of their matrices
_NO_KERNELS = Kernels(np.empty((0, STATE_SIZE)), np.empty((0, STATE_SIZE, STATE_SIZE)))


def _joined(parts: list[Kernels]) -> Kernels:
    return Kernels(*map(np.concatenate, zip(*parts, strict=True)))


class MixtureBeliefs:
    """All beliefs' kernels in one stack, in the order of their beliefs. Each keeps at most `capacity`, N_g."""

    def __init__(self, cells: Cells, flow: FlowUpdate, capacity: int, birth_width: float) -> None:
        self._cells, self._flow, self._capacity, self._birth_width = cells, flow, capacity, birth_width
        self._kernels, self._count = _NO_KERNELS, 0
        self._weights, self._belief_of = np.empty(0), np.empty(0, np.int64)
        # A birth kernel is cut to the region. This is its share within it, and its weight makes up for the rest.
        self._inside = np.empty(0)

    def start(self, count: int, density: Floats, turn: Turn) -> None:
        """As `delays.births.wide_births`, with the Halton points and the width following the density."""
        from scipy.stats import qmc  # slow to import, and PFL-R does without it

        cells, free = self._cells, self._cells.sides > 0
        units = np.zeros((self._capacity, 3))
        units[:, free] = qmc.Halton(free.sum(), scramble=False).random(self._capacity)
        means = cells.quantiles(density, (units + self._flow.rng.random(3)) % 1)
        stds = self._birth_width * cells.spread(density)
        upper, lower = ((side * cells.sides - means)[:, free] / stds[free] for side in (0.5, -0.5))
        inside = np.tile((ndtr(upper) - ndtr(lower)).prod(axis=1), count)
        born = Kernels(np.pad(means, [(0, 0), (0, 1)]), np.tile(np.diag([*stds, turn.sigma]) ** 2, (len(means), 1, 1)))
        self._kernels = _joined([self._kernels, *[born] * count])
        self._weights = np.concatenate([self._weights, 1 / (self._capacity * inside)])
        self._belief_of = np.concatenate([self._belief_of, np.repeat(self._count + np.arange(count), len(means))])
        self._inside = np.concatenate([self._inside, inside])
        self._count += count

    def miss(self, chances: Floats) -> Floats:
        self._missed = 1 - self._mean_over(self._kernels, chances)
        masses = self._masses_of(self._weights * self._missed)
        self._weights = self._weights * self._missed / masses[self._belief_of]
        return masses

    def _masses_of(self, weights: Floats) -> Floats:
        """Of each belief, if its kernels had these weights."""
        return np.bincount(self._belief_of, weights * self._inside, self._count).astype(float)

    def _mean_over(self, kernels: Kernels, chances: Floats) -> Floats:
        """Each kernel's mean chance, from the six points of the cubature rule."""
        if len(chances) == 1:
            return np.full(len(kernels.means), chances[0])
        variances, directions = np.linalg.eigh(kernels.covariances[:, POSITION, POSITION])
        steps = (directions * np.sqrt(3 * np.abs(variances))[:, None]).mT
        return chances[self._cells.holding(kernels.means[:, None, POSITION] + np.hstack([steps, -steps]))].mean(axis=1)

    def evidence(self, turn: Turn) -> Floats:
        receivers = self._flow.array.receivers
        firsts, receiver = receivers[turn.firsts[self._belief_of]], receivers[turn.receiver]
        kernel_of, self._pulse_of = self._gate(turn, firsts, receiver)
        self._owner = self._belief_of[kernel_of]
        lags, masses = turn.lags[self._owner, self._pulse_of], self._weights[kernel_of] / self._missed[kernel_of]
        updated = [_NO_KERNELS]
        for first in range(0, len(lags), _BATCH):
            batch = slice(first, first + _BATCH)
            rows = kernel_of[batch]
            priors = Kernels(self._kernels.means[rows], self._kernels.covariances[rows])
            posteriors, evidence = self._flow(Pairs(priors, firsts[rows], lags[batch], receiver, turn.sigma))
            found = evidence > 0
            evidence[found] *= self._mean_over(Kernels(*(part[found] for part in posteriors)), turn.chances)
            masses[batch] *= evidence
            updated.append(posteriors)
        self._updated, self._parts, totals = _joined(updated), masses, np.zeros(turn.lags.shape)
        np.add.at(totals, (self._owner, self._pulse_of), masses)
        return totals

    def _gate(self, turn: Turn, firsts: Floats, receiver: Floats) -> tuple[Indices, Indices]:
        """The kernels and the pulses of the pairs that are worth a flow."""
        (means, covariances), medium = self._kernels, self._flow.medium
        predicted, H = predict(medium, means, firsts, receiver)
        spreads = np.abs(np.einsum("ki,kij,kj->k", H, covariances, H)) + turn.sigma**2
        spreads += curvature_variances(medium, means, covariances, firsts, receiver)
        starts, stops = turn.starts[self._belief_of], turn.stops[self._belief_of]
        counts = stops - starts
        if counts.sum() > limits.KERNEL_LOAD:
            raise InputError(
                f"{self._capacity} kernels with so many arrivals close together give {counts.sum():,} pairs of a "
                f"kernel and an arrival at one receiver; the limit is {limits.KERNEL_LOAD:,}. PFL-R has no such limit"
            )
        kernel_of = np.repeat(np.arange(len(means)), counts)
        pulse_of = np.arange(len(kernel_of)) - (np.cumsum(counts) - stops)[kernel_of]
        near = (turn.lags[self._belief_of[kernel_of], pulse_of] - predicted[kernel_of]) ** 2
        near = near <= GATE**2 * spreads[kernel_of]
        return kernel_of[near], pulse_of[near]

    def update(self, kept: Indices, gains: Floats) -> None:
        """Each belief keeps its heaviest kernels, from its own (a miss) and from their updates."""
        number = np.full(self._count, -1)
        number[kept] = np.arange(len(kept))
        owners, lives = number[np.concatenate([self._belief_of, self._owner])], number[self._owner] >= 0
        detected = np.zeros(len(lives))
        detected[lives] = self._parts[lives] * gains[number[self._owner[lives]], self._pulse_of[lives]]
        weights, inside = np.concatenate([self._weights, detected]), np.concatenate([self._inside, np.ones(len(lives))])
        rows = np.flatnonzero((owners >= 0) & (weights > 0))
        rows = rows[np.lexsort((-weights[rows], owners[rows]))]
        rows = rows[np.arange(len(rows)) - np.searchsorted(owners[rows], owners[rows]) < self._capacity]
        self._kernels = Kernels(*(part[rows] for part in _joined([self._kernels, self._updated])))
        self._belief_of, self._inside, self._count = owners[rows], inside[rows], len(kept)
        self._weights = weights[rows] / self._masses_of(weights[rows])[self._belief_of]

    def support(self, belief: int) -> tuple[Floats, Floats, Floats]:
        rows = self._belief_of == belief
        return (self._weights * self._inside)[rows], self._kernels.means[rows], self._kernels.covariances[rows]

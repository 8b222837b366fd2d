"""Beliefs as Gaussian mixtures, updated by importance sampling with a flow-induced proposal."""

import numpy as np

from pfl_sim.compiling.jit import compiled, inlined, subroutine
from pfl_sim.flow.compiled.update import FlowUpdate, unpack
from pfl_sim.inference.estimate import Diagnostics
from pfl_sim.inference.paper.delays.births import Mixture
from pfl_sim.model.compiled.algebra import KERNEL_WIDTH
from pfl_sim.model.geometry import Floats, Indices


class MixtureBeliefs:
    """All beliefs' kernels in one array; belief j has the rows from starts[j] up to starts[j + 1].

    Args:
        prior: belief 0.
        capacity: N_g, the most kernels that a belief keeps.
        negligible: kernels with no more than this share of a belief's mass are dropped.
    """

    def __init__(
        self,
        prior: Mixture,
        flow: FlowUpdate,
        capacity: int,
        rng: np.random.Generator,
        diagnostics: Diagnostics,
        negligible: float = 0.0,
    ) -> None:
        self.kernels, self.weights = prior
        self.starts = np.array([0, len(self.weights)], np.int64)
        self._flow, self._capacity, self._negligible = flow, capacity, negligible
        self._rng, self._diagnostics = rng, diagnostics

    def evidence(self, sensor: int, ranges: Floats, births: bool) -> Floats:
        skipped = 0 if births else int(self.starts[1])
        pairs = self._flow(self.kernels[skipped:], sensor, ranges, self._rng)
        self._pairs = pairs
        evidence, self._masses, self._pair_starts, updates, ess = _sum_by_belief(
            self.weights,
            self.starts,
            skipped,
            pairs.kernel_of,
            pairs.measurement_of,
            pairs.evidence,
            pairs.ess,
            len(ranges),
        )
        counts, flows = self._diagnostics, len(pairs.ess)
        counts.flows += flows
        counts.diverged += pairs.diverged
        counts.steps = max(counts.steps, pairs.steps)
        counts.samples += self._flow.samples if flows else 0  # one block serves every pair
        counts.updates += updates
        counts.ess_total += ess
        return evidence

    def update(self, parents: Indices, missed: Floats, gains: Floats) -> None:
        self.kernels, self.weights, self.starts = _keep_heaviest(
            (self.kernels, self.weights, self.starts),
            (self._pairs.kernels, self._masses, self._pair_starts),
            self._pairs.measurement_of,
            (parents, missed, gains),
            self._capacity,
            self._negligible,
        )

    def support(self, belief: int) -> tuple[Floats, Floats, Floats]:
        rows = slice(self.starts[belief], self.starts[belief + 1])
        return self.weights[rows], *unpack(self.kernels[rows])


@compiled
def _sum_by_belief(
    weights: Floats,
    starts: Indices,
    skipped: int,
    kernel_of: Indices,
    measurement_of: Indices,
    pair_evidence: Floats,
    ess: Floats,
    measurements: int,
) -> tuple[Floats, Floats, Indices, int, float]:
    """Each belief's evidence, each pair's part of it, each belief's first pair, and the count and sum of the ESS."""
    evidence, masses = np.zeros((len(starts) - 1, measurements)), np.empty(len(kernel_of))
    pair_starts = np.empty(len(starts), np.int64)
    pair, updates, ess_total = 0, 0, 0.0
    for belief in range(len(starts) - 1):
        pair_starts[belief] = pair
        while pair < len(kernel_of) and kernel_of[pair] + skipped < starts[belief + 1]:
            masses[pair] = weights[kernel_of[pair] + skipped] * pair_evidence[pair]
            evidence[belief, measurement_of[pair]] += masses[pair]
            pair, updates, ess_total = pair + 1, updates + (ess[pair] > 0.0), ess_total + ess[pair]
    pair_starts[-1] = pair
    return evidence, masses, pair_starts, updates, ess_total


@subroutine
def _kth_largest(values: Floats, count: int, k: int) -> float:
    """Quickselect on the first `count` values, which it reorders. np.partition takes seconds to compile."""
    low, high = 0, count - 1
    while low < high:
        pivot, i, j = values[k], low, high
        while i <= j:
            while values[i] > pivot:
                i += 1
            while values[j] < pivot:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i, j = i + 1, j - 1
        low, high = (i if j < k else low), (j if k < i else high)
    return values[k]


@inlined
def _prune(shares: Floats, negligible: float, capacity: int, scratch: Floats) -> float:
    """Zero all but the `capacity` largest shares that are not negligible, and return the sum of the rest.

    Of equal shares, the first are kept. `scratch` is room to work in.
    """
    total = 0.0
    for i in range(len(shares)):
        total += shares[i]
    floor, count = negligible * total, 0
    for i in range(len(shares)):
        scratch[count] = shares[i]
        count += shares[i] > floor
    lightest, ties = floor, 0
    if count > capacity:
        lightest, ties = _kth_largest(scratch, count, capacity - 1), capacity
        for i in range(count):
            ties -= scratch[i] > lightest
    total = 0.0
    for i in range(len(shares)):
        tied = shares[i] == lightest and ties > 0
        shares[i] = shares[i] if shares[i] > lightest or tied else 0.0
        total, ties = total + shares[i], ties - tied
    return total


@compiled
def _keep_heaviest(
    old: tuple[Floats, Floats, Indices],
    updated: tuple[Floats, Floats, Indices],
    measurement_of: Indices,
    new: tuple[Indices, Floats, Floats],
    capacity: int,
    negligible: float,
) -> tuple[Floats, Floats, Indices]:
    """The prior, then each new belief's heaviest kernels: from its parent's own (a miss), and from their updates."""
    # Named tuples would cost every call a microsecond each, which PFL-R's many small calls would notice.
    old_kernels, old_weights, old_starts = old
    pair_kernels, pair_masses, pair_starts = updated
    parents, missed, gains = new
    prior_size = old_starts[1]
    room, longest = prior_size, 0
    for parent in parents:
        options = old_starts[parent + 1] - old_starts[parent] + pair_starts[parent + 1] - pair_starts[parent]
        room, longest = room + min(options, capacity), max(longest, options)
    kernels, weights, starts = np.empty((room, KERNEL_WIDTH)), np.empty(room), np.empty(len(parents) + 2, np.int64)
    shares, scratch = np.empty(longest), np.empty(longest)

    starts[0], starts[1], row = 0, prior_size, prior_size
    for k in range(prior_size):
        weights[k] = old_weights[k]
        for entry in range(KERNEL_WIDTH):
            kernels[k, entry] = old_kernels[k, entry]

    for belief in range(len(parents)):
        parent = parents[belief]
        first_miss, first_pair = old_starts[parent], pair_starts[parent]
        misses, pairs = old_starts[parent + 1] - first_miss, pair_starts[parent + 1] - first_pair
        for i in range(misses):
            shares[i] = missed[belief] * old_weights[first_miss + i]
        for i in range(pairs):
            shares[misses + i] = gains[belief, measurement_of[first_pair + i]] * pair_masses[first_pair + i]
        total = _prune(shares[: misses + pairs], negligible, capacity, scratch)
        for i in range(misses + pairs):
            if shares[i] > 0.0:
                for entry in range(KERNEL_WIDTH):
                    kernels[row, entry] = (
                        old_kernels[first_miss + i, entry]
                        if i < misses
                        else pair_kernels[first_pair + i - misses, entry]
                    )
                weights[row], row = shares[i] / total, row + 1
        starts[belief + 2] = row  # where it ends; the prior comes before the new beliefs
    return kernels[:row], weights[:row], starts

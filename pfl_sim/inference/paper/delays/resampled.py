"""Mixture beliefs whose kernels sit on samples drawn from the posterior, as in a Gaussian sum particle filter."""

import numpy as np

from pfl_sim.flow.compiled.update import unpack
from pfl_sim.inference.paper.delays.mixture import MixtureBeliefs
from pfl_sim.inference.systematic import systematic_counts
from pfl_sim.model.compiled.algebra import MEAN
from pfl_sim.model.geometry import Floats, Indices


class ResampledBeliefs(MixtureBeliefs):
    """Each belief has N_g equal kernels, each with a sample as its mean and the covariance of that sample's kernel.

    The flow must keep its samples.
    """

    def update(self, parents: Indices, missed: Floats, gains: Floats) -> None:
        births = self.starts[1]
        beliefs = [self._resample(*belief) for belief in zip(parents.tolist(), missed, gains, strict=True)]
        self.kernels = np.concatenate([self.kernels[:births], *beliefs])
        self.weights = np.concatenate([self.weights[:births], np.full(len(self.kernels) - births, 1 / self._capacity)])
        self.starts = np.concatenate([[0], births + self._capacity * np.arange(len(beliefs) + 1)])

    def _resample(self, parent: int, missed: float, gains: Floats) -> Floats:
        pairs, rng = self._pairs, self._rng
        own = slice(*self.starts[parent : parent + 2])
        updates = slice(*self._pair_starts[parent : parent + 2])
        undetected_shares = missed * self.weights[own]
        shares = np.concatenate([undetected_shares, gains[pairs.measurement_of[updates]] * self._masses[updates]])
        counts = systematic_counts(shares, self._capacity, rng).astype(np.int64)

        undetected = np.repeat(self.kernels[own], counts[: len(undetected_shares)], axis=0)
        _, covariances = unpack(undetected)
        variances, directions = np.linalg.eigh(covariances)
        steps = np.sqrt(variances.clip(0)) * rng.standard_normal(variances.shape)
        undetected[:, MEAN] += np.einsum("kij,kj->ki", directions, steps) * self._flow.setup.region.free

        pair_counts = np.zeros(len(pairs.ess), np.int64)
        pair_counts[updates] = counts[len(undetected_shares) :]
        detected = np.repeat(pairs.kernels, pair_counts, axis=0)
        if pairs.draw:
            detected[:, MEAN] = pairs.draw(pair_counts, rng.random(len(pair_counts)))
        return np.concatenate([undetected, detected])

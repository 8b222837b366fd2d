"""The estimator that all methods share: sensors are taken in turn, and each updates every source.

A potential source has a probability of existing and a belief about its position. Every measurement
starts a new one, which later sensors confirm or starve. Methods differ only in their `Beliefs`.
docs/method.md has the equations.
"""

import math
from collections.abc import Iterable, Iterator
from typing import Protocol

import numpy as np

from pfl_sim.compiling.jit import compiled
from pfl_sim.inference.association import associate
from pfl_sim.inference.estimate import Diagnostics
from pfl_sim.model.geometry import NEVER, Floats, Indices, Setup

PRUNE_BELOW = 1e-4
DECLARE_ABOVE = 0.5


class Beliefs(Protocol):
    """The position densities of all potential sources. Number 0 is the prior, for sources not yet seen."""

    def evidence(self, sensor: int, ranges: Floats, births: bool) -> Floats:
        """e[j, m] = ∫ f(z_m|x) f_j(x) dx. Row 0 may be left at zero unless `births`."""

    def update(self, parents: Indices, missed: Floats, gains: Floats) -> None:
        """Keep the prior, and follow it with beliefs ∝ f_parent(x) [missed + Σ_m gains[m] f(z_m|x)]."""

    def support(self, belief: int) -> tuple[Floats, Floats, Floats]:
        """A belief's weights, means and covariances (zero for particles)."""


def detection_probability(setup: Setup) -> float:
    return min(setup.p_d, 1 - NEVER)


def clutter_intensities(setup: Setup) -> Floats:
    """k for each sensor: false measurements for each metre of range difference."""
    return max(setup.clutter_mean, NEVER) / (2 * setup.baselines)


def sensor_loop(
    setup: Setup,
    beliefs: Beliefs,
    measurements: Iterable[tuple[int, Floats]],
    expected_sources: float,
    diagnostics: Diagnostics,
    birth_sensors: float = math.inf,
    constant_births: bool = False,
) -> Iterator[tuple[Floats, Indices]]:
    """Update `beliefs` with each (sensor, sorted ranges).

    After each sensor this yields every source's existence probability, and the belief that it came from.
    Only the first `birth_sensors` start new sources. With `constant_births`, every sensor expects as many unseen
    sources as the first did.
    """
    p_d, clutter = detection_probability(setup), clutter_intensities(setup)
    peak_likelihood = 1 / (math.sqrt(2 * math.pi) * setup.range_std)
    existence, undetected = np.empty(0), expected_sources
    diagnostics.passes += 1
    for turn, (sensor, ranges) in enumerate(measurements):
        gain = p_d / clutter[sensor]
        # Once even a perfect fit would be pruned at birth, the prior need not be sampled.
        births = turn < birth_sensors and bool(undetected * gain * peak_likelihood >= PRUNE_BELOW)
        evidence = beliefs.evidence(sensor, ranges, births)
        existence, parents, missed, gains, iterations = update_existence(existence, evidence, undetected, p_d, gain)
        beliefs.update(parents, missed, gains)
        undetected *= 1 if constant_births else 1 - p_d
        diagnostics.bp_iterations = max(diagnostics.bp_iterations, iterations)
        yield existence, parents


@compiled
def update_existence(
    existence: Floats, evidence: Floats, undetected: float, p_d: float, gain: float
) -> tuple[Floats, Indices, Floats, Floats, int]:
    """The surviving and the new sources: their existence, what `Beliefs.update` takes, and BP's iterations.

    `gain` is p_d / k, and `undetected` is the mean number of sources that no sensor has seen yet.
    """
    sources, measurements = len(existence), evidence.shape[1]
    beta_missed, beta, xi = np.empty(sources), np.empty((sources, measurements)), np.empty(measurements)
    for j in range(sources):
        beta_missed[j] = 1.0 - existence[j] * p_d
        for m in range(measurements):
            beta[j, m] = existence[j] * gain * evidence[j + 1, m]
    for m in range(measurements):
        xi[m] = 1.0 + undetected * gain * evidence[0, m]
    phi, nu, iterations = associate(beta_missed, beta, xi)

    most, kept = sources + measurements, 0
    updated, parents, missed = np.empty(most), np.empty(most, np.int64), np.empty(most)
    gains = np.empty((most, measurements))
    for j in range(sources):
        mass = 1.0 - p_d
        for m in range(measurements):
            gains[kept, m] = nu[j, m] * gain
            mass += gains[kept, m] * evidence[j + 1, m]
        updated[kept] = min(existence[j] * mass / (existence[j] * mass + (1.0 - existence[j])), 1.0)
        parents[kept], missed[kept] = j + 1, 1.0 - p_d
        kept += updated[kept] >= PRUNE_BELOW
    for m in range(measurements):
        claims = xi[m]
        for j in range(sources):
            claims += phi[j, m]
        for other in range(measurements):
            gains[kept, other] = 1.0 if other == m else 0.0
        updated[kept], parents[kept], missed[kept] = (xi[m] - 1.0) / claims, 0, 0.0
        kept += updated[kept] >= PRUNE_BELOW
    return updated[:kept], parents[:kept], missed[:kept], gains[:kept], iterations

"""Draws scenes: sources, their detections, and clutter."""

from dataclasses import dataclass

import numpy as np

from pfl_sim.model.geometry import Delays, Floats, Mask, Setup


@dataclass(frozen=True, eq=False)
class Scene:
    """One draw. An estimator is given `delays` and nothing else of it."""

    delays: Delays
    sources: Floats  # (sources, 3)
    detected: Mask  # (sources, sensors)
    source_delays: Floats  # (sources, sensors): noisy TDOAs, of which the detected are in `delays`


def simulate(setup: Setup, sources: int | Floats, rng: np.random.Generator) -> Scene:
    """Draw a scene with the given positions, or with that many sources uniform in the region."""
    # A stream for each ingredient keeps the others the same when a sweep changes one of them.
    placing, detecting, perturbing, cluttering = rng.spawn(4)
    if isinstance(sources, int):
        sources = setup.region.lower + setup.region.sides * placing.random((sources, 3))
    exact = setup.range_differences(sources) / setup.speed
    detected = detecting.random(exact.shape) < setup.p_d
    noisy = exact + setup.noise_std * perturbing.standard_normal(exact.shape)
    delays = []
    for sensor, longest in enumerate(setup.baselines / setup.speed):
        clutter = cluttering.uniform(-longest, longest, cluttering.poisson(setup.clutter_mean))
        # Sorted, so that a measurement's place says nothing of its origin.
        delays.append(np.sort(np.concatenate([noisy[detected[:, sensor], sensor], clutter])))
    return Scene(delays, sources, detected, noisy)

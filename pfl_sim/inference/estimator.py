"""The one entry to inference, for simulated and recorded frames alike. It has no room for the truth."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pfl_sim.flow.compiled.update import FlowUpdate
from pfl_sim.flow.moments import mixture_moments
from pfl_sim.inference.estimate import Diagnostics, Estimate
from pfl_sim.inference.methods import Method
from pfl_sim.inference.paper.delays.births import wide_births
from pfl_sim.inference.paper.delays.mixture import MixtureBeliefs
from pfl_sim.inference.paper.delays.particles import ParticleBeliefs
from pfl_sim.inference.paper.delays.resampled import ResampledBeliefs
from pfl_sim.inference.paper.delays.sensor_loop import DECLARE_ABOVE, Beliefs, sensor_loop
from pfl_sim.inference.paper.delays.wide_prior import WidePrior
from pfl_sim.inference.search.delays.search import search
from pfl_sim.model.geometry import Delays, Floats, Indices, Setup
from pfl_sim.streams import generator as generator


def estimate(setup: Setup, delays: Delays, method: Method, rng: np.random.Generator) -> Estimate:
    """Decide how many sources one frame holds, and where they are."""
    ranges = to_ranges(setup, delays)
    found = (search if method.kind.refined else _single_pass)(setup.centred, ranges, method, rng)
    centre = setup.region.centre
    rivals = None if found.rivals is None else found.rivals + centre
    return replace(found, positions=found.positions + centre, rivals=rivals)


def to_ranges(setup: Setup, delays: Delays) -> list[Floats]:
    ranges = [np.multiply(sensor_delays, setup.speed) for sensor_delays in delays]
    for sensor_ranges in ranges:
        sensor_ranges.sort()
    return ranges


def start_beliefs(setup: Setup, method: Method, rng: np.random.Generator, diagnostics: Diagnostics) -> Beliefs:
    """The beliefs of one of the paper's methods before the first sensor. `setup` is centred."""
    confined = method.region_edge == "cut"
    if method.kind.diffusion is None:
        wide = None if confined else WidePrior(setup.region.sides, method.birth_width, method.birth_spread)
        return ParticleBeliefs(setup, method.samples, rng, diagnostics, wide)
    assert method.kernels is not None
    prior = wide_births(
        setup.region, method.kernels, method.birth_width, rng, method.birth_spread, method.birth_layout, confined
    )
    resampled = method.reduction == "resample"
    flow = FlowUpdate(
        setup,
        method.schedule.build(),
        method.kind.diffusion(method),
        method.samples,
        confined=confined,
        covariance=method.kernel_covariance,
        normalized=method.evidence == "normalized",
        keep_samples=resampled,
    )
    return (ResampledBeliefs if resampled else MixtureBeliefs)(prior, flow, method.kernels, rng, diagnostics)


def take_sensors(
    setup: Setup, beliefs: Beliefs, ranges: list[Floats], method: Method, diagnostics: Diagnostics
) -> Iterator[tuple[Floats, Indices]]:
    """`sensor_loop` over all the sensors in their order, with the method's births."""
    assert method.expected_sources is not None
    constant = method.birth_rate == "constant"
    straight = enumerate(map(np.subtract, ranges, setup.excess))
    return sensor_loop(setup, beliefs, straight, method.expected_sources, diagnostics, constant_births=constant)


def _single_pass(setup: Setup, ranges: list[Floats], method: Method, rng: np.random.Generator) -> Estimate:
    diagnostics = Diagnostics()
    beliefs = start_beliefs(setup, method, rng, diagnostics)
    *_, (existence, _) = take_sensors(setup, beliefs, ranges, method, diagnostics)
    declared = np.flatnonzero(existence > DECLARE_ABOVE)
    positions, covariances = np.empty((len(declared), 3)), np.empty((len(declared), 3, 3))
    for row, source in enumerate(declared.tolist()):
        positions[row], covariances[row] = mixture_moments(*beliefs.support(source + 1))
    return Estimate(positions, covariances, existence[declared], diagnostics)

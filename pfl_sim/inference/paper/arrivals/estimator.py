"""The one entry to inference on arrival times, for every method. It has no room for the truth."""

from dataclasses import dataclass, replace

import numpy as np

from pfl_sim import limits
from pfl_sim.errors import InputError
from pfl_sim.flow.moments import mixture_moments
from pfl_sim.inference.estimate import Diagnostics, Estimate
from pfl_sim.inference.methods import Method
from pfl_sim.inference.paper.arrivals.flow_update import FlowUpdate
from pfl_sim.inference.paper.arrivals.hearing_grid import cells_of
from pfl_sim.inference.paper.arrivals.measurement import POSITION, U
from pfl_sim.inference.paper.arrivals.mixture import MixtureBeliefs
from pfl_sim.inference.paper.arrivals.particles import ParticleBeliefs
from pfl_sim.inference.paper.arrivals.receiver_loop import ArrivalBeliefs, receiver_loop
from pfl_sim.inference.paper.arrivals.settings import ONLY_FOR_DELAYS, unsupported_setting
from pfl_sim.inference.paper.delays.sensor_loop import DECLARE_ABOVE
from pfl_sim.inference.search.arrivals.confirming import confirmed_search
from pfl_sim.model.arrivals import ArrivalSetup, Pulses
from pfl_sim.model.geometry import NEVER, Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class ArrivalEstimate(Estimate):
    """The declared sources in the order of their emissions. Positions are in map metres."""

    emissions: Floats  # s, on the pulses' clock


def estimate_arrivals(setup: ArrivalSetup, pulses: Pulses, method: Method, rng: np.random.Generator) -> ArrivalEstimate:
    """Decide how many sources the pulses came from, where they were, and when they emitted.

    The prior number of sources is `setup.source_rate`; the method's `expected_sources` is not read.
    """
    if key := unsupported_setting(method):
        raise InputError(f"method.{key}: {ONLY_FOR_DELAYS}")
    if not setup.clutter.rate > 0:
        setup = replace(setup, clutter=replace(setup.clutter, rate=NEVER / setup.array.crossing))
    if not method.kind.refined:
        return _single_pass(setup, pulses, method, rng)
    found, withheld = confirmed_search(setup, pulses, int(rng.integers(2**63)))
    diagnostics = Diagnostics(crowded=bool(withheld or found.crowded.any()))
    return ArrivalEstimate(
        found.positions, found.covariances, found.existence, diagnostics, rivals=found.rivals, emissions=found.emissions
    )


def start_beliefs(
    setup: ArrivalSetup, method: Method, rng: np.random.Generator, diagnostics: Diagnostics
) -> ArrivalBeliefs:
    """The beliefs of one of the paper's methods before the first receiver."""
    if method.kind.diffusion is None:
        return ParticleBeliefs(setup.array, cells_of(setup), method.samples, rng, diagnostics)
    assert method.kernels is not None
    schedule, diffusion = method.schedule.build(), method.kind.diffusion(method)
    flow = FlowUpdate(setup.array, schedule, diffusion, method.samples, rng, diagnostics)
    return MixtureBeliefs(cells_of(setup), flow, method.kernels, method.birth_width)


def _single_pass(setup: ArrivalSetup, pulses: Pulses, method: Method, rng: np.random.Generator) -> ArrivalEstimate:
    array, diagnostics = setup.array, Diagnostics()
    if (most := np.bincount(pulses.receiver_of, minlength=1).max()) > limits.MEASUREMENTS_PER_SENSOR:
        raise InputError(
            f"{most:,} arrivals at one receiver with no pause between them; the limit for {method.name} is "
            f"{limits.MEASUREMENTS_PER_SENSOR}. PFL-R has no such limit"
        )
    beliefs = start_beliefs(setup, method, rng, diagnostics)
    *_, (existence, origins) = receiver_loop(setup, pulses, beliefs, diagnostics)
    declared = np.flatnonzero(existence > DECLARE_ABOVE)
    positions, covariances = np.empty((len(declared), 3)), np.empty((len(declared), 3, 3))
    emissions = pulses.times[origins[declared]]
    for row, source in enumerate(declared.tolist()):
        mean, covariance = mixture_moments(*beliefs.support(source))
        positions[row], covariances[row] = mean[POSITION] + array.space.region.centre, covariance[POSITION, POSITION]
        travelled = array.travel_times(positions[row, None])[0, pulses.receiver_of[origins[source]]]
        emissions[row] += mean[U] / array.speed - travelled
    order = np.argsort(emissions, kind="stable")
    return ArrivalEstimate(
        positions[order], covariances[order], existence[declared[order]], diagnostics, emissions=emissions[order]
    )

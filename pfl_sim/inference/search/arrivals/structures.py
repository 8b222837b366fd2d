"""A setup, a stretch of arrivals and a table of fits, as compiled code takes them.

Times are in metres, having been multiplied by the speed. Positions are map metres about the region's centre.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pfl_sim.compiling.by_reference import by_reference
from pfl_sim.compiling.jit import compiled, subroutine
from pfl_sim.inference.paper.delays.births import tile
from pfl_sim.model.arrivals import ECHO_SCALES, Array, ArrivalSetup, Pulses
from pfl_sim.model.compiled.algebra import KERNEL_WIDTH, Vector
from pfl_sim.model.compiled.errors import RangeErrors, range_errors
from pfl_sim.model.compiled.propagation import Medium, medium_of
from pfl_sim.model.geometry import Floats, Indices


def as_vector(values: ArrayLike) -> Vector:
    x, y, z = np.asarray(values, float).tolist()
    return x, y, z


@by_reference
class Model(NamedTuple):
    receivers: Floats
    medium: Medium
    half: Vector  # the region's half sides
    fewest: int  # firm picks that a source needs
    errors: RangeErrors
    ceiling: float
    logits: Floats
    falloff: float
    spacing: float
    loudness: Vector
    log_prior: float  # the density of sources in space and time, with the constant of Laplace's approximation


@by_reference
class Layout(NamedTuple):
    """What the search needs to know of the array."""

    baselines: Floats  # (receivers, receivers)
    neighbours: Indices  # (receivers, receivers): for each, all of them from the nearest to the farthest
    nodes: Floats  # (nodes, 3): where fits start
    node_ranges: Floats  # (receivers, nodes)
    on_plane: Vector  # a point on the plane that fits the receivers best
    normal: Vector  # of that plane


@by_reference
class Heard(NamedTuple):
    times: Floats
    receiver_of: Indices
    starts: Indices  # each receiver's first place in `times`
    rarity: Floats  # 1 / the intensity of clutter at each arrival


@by_reference
class Fits(NamedTuple):
    """Sources, one a row.

    A pick is the place of a receiver's arrival in `Heard`, or -1. It is *firm* if it has weight, and otherwise a
    wrong peak, which belongs to the source but says nothing of its position. The log evidence is Laplace's
    approximation of the odds that the source exists, against its picks being clutter.
    """

    kernels: Floats
    picks: Indices  # (rows, receivers)
    weights: Floats  # (rows, receivers): 1 / each pick's variance
    log_evidence: Floats


def empty_fits(rows: int, receivers: int) -> Fits:
    return Fits(
        kernels=np.empty((rows, KERNEL_WIDTH)),
        picks=np.empty((rows, receivers), np.int64),
        weights=np.empty((rows, receivers)),
        log_evidence=np.empty(rows),
    )


@subroutine
def copy_row(fits: Fits, row: int, to: int) -> None:
    for column in range(fits.kernels.shape[1]):
        fits.kernels[to, column] = fits.kernels[row, column]
    for j in range(fits.picks.shape[1]):
        fits.picks[to, j], fits.weights[to, j] = fits.picks[row, j], fits.weights[row, j]
    fits.log_evidence[to] = fits.log_evidence[row]


@lru_cache(maxsize=4)
def pack_model(setup: ArrivalSetup) -> Model:
    array, errors, hearing = setup.array, setup.errors, setup.hearing
    region, each = array.space.region, np.ones(len(array.receivers))
    density = setup.source_rate / array.speed / region.volume
    return Model(
        receivers=np.ascontiguousarray(array.receivers),
        medium=medium_of(array.propagation, array.space),
        half=as_vector(region.sides / 2),
        fewest=array.fewest,
        errors=range_errors(errors, array.speed),
        ceiling=float(hearing.ceiling),
        logits=each * hearing.logits,
        falloff=float(hearing.falloff),
        spacing=array.spacing,
        loudness=as_vector(hearing.loudness),
        log_prior=math.log(density) + array.unknowns / 2 * math.log(2 * math.pi),
    )


@lru_cache(maxsize=8)
def pack_layout(array: Array) -> Layout:
    region = array.space.region
    count = int(np.clip(16 * len(array.receivers), 64 * region.dimension, 2048))
    on_map = np.ascontiguousarray(array.on_map - region.centre)
    nodes = tile(on_map.tobytes(), tuple(region.sides), array.spacing, count).kernels[:, :3]
    # In order along the longest axis, so that any run of nodes is one part of the region.
    nodes = np.ascontiguousarray(nodes[np.argsort(nodes[:, region.sides.argmax()], kind="stable")])
    ranges = np.ascontiguousarray(array.ranges(nodes + region.centre).T)
    neighbours = np.argsort(array.baselines, axis=1, kind="stable")
    on_plane, normal = as_vector(array.plane.anchor - region.centre), as_vector(array.plane.normal)
    return Layout(array.baselines, neighbours, nodes, ranges, on_plane, normal)


def pack_pulses(setup: ArrivalSetup, pulses: Pulses) -> Heard:
    array = setup.array
    starts = np.searchsorted(pulses.receiver_of, np.arange(len(array.receivers) + 1))
    return Heard(pulses.times * array.speed, pulses.receiver_of, starts, array.speed / clutter_rates(setup, pulses))


def clutter_rates(setup: ArrivalSetup, pulses: Pulses) -> Floats:
    """The false pulses a second that each arrival's receiver expects at that moment."""
    clutter, factors = setup.clutter, np.broadcast_to(setup.clutter.factors, len(setup.array.receivers))
    rates = factors[pulses.receiver_of] * (clutter.rate + reverberation(setup.array, pulses) @ clutter.echoes)
    # A reference's pulse is no evidence of a source. At this rate it only makes up for the unknown emission time.
    return np.where(pulses.receiver_of == pulses.reference, 1 / pulses.duration, rates)


def reverberation(array: Array, pulses: Pulses) -> Floats:
    """(arrivals, scales): the rate of echoes at each arrival, if every earlier pulse had one at that scale."""
    return _decaying_sums(pulses.receiver_of, pulses.times, array.crossing * np.array(ECHO_SCALES))


@compiled
def _decaying_sums(receiver_of: Indices, times: Floats, lags: Floats) -> Floats:
    sums = np.empty((len(times), len(lags)))
    for m in range(len(times)):
        for k in range(len(lags)):
            sums[m, k] = 0.0
            if m and receiver_of[m] == receiver_of[m - 1]:
                sums[m, k] = (sums[m - 1, k] + 1.0 / lags[k]) * math.exp((times[m - 1] - times[m]) / lags[k])
    return sums

"""PFL-R's update of known sources: the sensor loop's BP, with each kernel updated in closed form.

A predicted position is far narrower than the curve of a hyperboloid, so no flow is needed to reach the posterior.
Each sensor splits a source's kernels by the measurement that they pick, and the heaviest are kept. A kernel that did
feel the curvature is then fitted to its picks.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from pfl_sim.compiling.by_reference import by_reference
from pfl_sim.compiling.jit import compiled, constant, inlined, subroutine
from pfl_sim.inference.association import associate
from pfl_sim.model.compiled.errors import firm_density, log_firm_density, wrong_density
from pfl_sim.model.geometry import Floats, Indices, Mask
from pfl_sim.tracking.kernel import KERNEL_SHAPE, MEAN, SIZE, Sensors, correct, expect, fit
from pfl_sim.tracking.scans import UNHEARD

_KERNELS = 16  # for each source
NEGLIGIBLE = 1e-5  # of the heaviest kernel
_CURVED = 0.01  # of the noise's variance: what linearizing may leave out before a kernel is fitted
_SURELY_FIRM = 10.0  # the odds from which a pick is not also kept as a wrong peak
# A pick is a measurement's place m, a miss, or _WRONG - m for a wrong peak.
_MISS, _WRONG = constant(-1), constant(-2)
_FIRST = constant(0)


@by_reference
class Measurements(NamedTuple):
    """One frame, in metres."""

    values: Floats
    starts: Indices  # sensor s has the values from starts[s] up to starts[s + 1]
    rarity: Floats  # 1 / the intensity of clutter at each value


@by_reference
class Posteriors(NamedTuple):
    means: Floats  # (sources, 4)
    covariances: Floats  # (sources, 4, 4)
    log_ratios: Floats
    picks: Indices  # (sources, sensors), of the heaviest kernel, wrong peaks included


@by_reference
class _Mixtures(NamedTuple):
    """(sources, kernels) of each; a kernel with no weight is not in use."""

    kernels: Floats
    weights: Floats
    likelihoods: Floats  # the log likelihood of the kernel's firm picks
    expected: Floats  # at the sensor at hand
    spreads: Floats

    @classmethod
    def empty(cls, sources: int) -> "_Mixtures":
        return cls(np.zeros((sources, _KERNELS, *KERNEL_SHAPE)), *np.zeros((len(cls._fields) - 1, sources, _KERNELS)))


@by_reference
class _Sources(NamedTuple):
    """What is given of each source, and what the sensor loop keeps of it."""

    priors: Floats  # a kernel each
    log_odds: Floats  # that it sounds
    p_d: Floats  # (sources, sensors)
    missed: Floats  # the weight of its causing no measurement at the sensor at hand
    curved: Mask  # whether a kernel of it has felt the curvature
    parents: Indices  # (sensors, sources, kernels): the kernel that each came from,
    picks: Indices  # and its pick


class _Origins(NamedTuple):
    """One source's `parents` and `picks` at one sensor."""

    parents: Indices
    picks: Indices


def update_sources(
    means: Floats,
    covariances: Floats,
    sounding: Floats,
    p_d: Floats,
    sensors: Sensors,
    frame: Measurements,
    taken: Mask,
) -> Posteriors:
    """Update Gaussians in four dimensions with one frame. `p_d` is (sources, sensors), and below 1."""
    count, sensor_count = p_d.shape
    priors, origins = np.zeros((count, *KERNEL_SHAPE)), np.zeros((2, sensor_count, count, _KERNELS), np.int64)
    priors[:, :SIZE], priors[:, MEAN] = covariances, means
    sources = _Sources(
        priors, logit(sounding), p_d, np.empty(count), np.full(count, sensors.errors.rough_share > 0), *origins
    )
    frame = Measurements(frame.values, frame.starts, np.where(taken[:-1], 0.0, frame.rarity))
    after = Posteriors(
        np.zeros((count, SIZE)), np.zeros((count, SIZE, SIZE)), np.zeros(count), np.empty(p_d.shape, np.int64)
    )
    _sensor_loop(sources, sensors, frame, _Mixtures.empty(count), _Mixtures.empty(count), after)
    return after


@inlined
def _gains(now: _Mixtures, j: int, k: int, sensors: Sensors, frame: Measurements, m: int) -> tuple[float, float]:
    """A kernel's weight times a measurement's likelihood over clutter's: as a firm pick, and as a wrong peak."""
    residual, spread = frame.values[m] - now.expected[j, k], now.spreads[j, k]
    prize = now.weights[j, k] * frame.rarity[m]
    firm = firm_density(sensors.errors, residual, spread)[0]
    wrong = wrong_density(sensors.errors, residual, spread) if sensors.errors.wrong_share > 0.0 else 0.0
    # One kernel stands for both where the peak is more likely firm, or every pick would double their number.
    return (prize * (firm + wrong), 0.0) if firm > _SURELY_FIRM * wrong else (prize * firm, prize * wrong)


@subroutine
def _rank(weights: Floats, origins: _Origins, weight: float, kernel: int, pick: int) -> None:
    """Insert a candidate among the heaviest, which are in order."""
    place = _KERNELS - 1
    if weight > weights[place] and weight > NEGLIGIBLE * weights[0]:
        while place and weights[place - 1] < weight:
            weights[place] = weights[place - 1]
            origins.parents[place], origins.picks[place] = origins.parents[place - 1], origins.picks[place - 1]
            place -= 1
        weights[place], origins.parents[place], origins.picks[place] = weight, kernel, pick


@subroutine
def _split(
    now: _Mixtures, new: _Mixtures, j: int, sensors: Sensors, s: int, frame: Measurements, p_d: float, nu: Floats,
    origins: _Origins,
) -> float:  # fmt: skip
    """Source j's kernels after sensor s, with the parent and the pick of each in `origins`. Returns their mass."""
    shares, first = new.weights[j], frame.starts[s]
    for k in range(_KERNELS):
        shares[k] = 0.0
    for k in range(_KERNELS):
        if now.weights[j, k] > 0.0:
            _rank(shares, origins, now.weights[j, k] * (1.0 - p_d), k, _MISS)
            for m in range(first, frame.starts[s + 1]):
                firm, wrong = _gains(now, j, k, sensors, frame, m)
                _rank(shares, origins, p_d * nu[m - first] * firm, k, m)
                _rank(shares, origins, p_d * nu[m - first] * wrong, k, _WRONG - m)
    mass = 0.0
    for child in range(_KERNELS):
        if shares[child] <= NEGLIGIBLE * shares[0]:
            shares[child] = 0.0
            continue
        k, m = origins.parents[child], origins.picks[child]
        residual = log_density = precision = 0.0
        if m >= 0:
            residual = frame.values[m] - now.expected[j, k]
            log_density, weight = log_firm_density(sensors.errors, residual, now.spreads[j, k])
            precision = 1.0 / (now.spreads[j, k] + 1.0 / weight)
        correct(now.kernels[j, k], residual, precision, new.kernels[j, child])
        new.likelihoods[j, child] = now.likelihoods[j, k] + log_density
        mass += shares[child]
    for child in range(_KERNELS):
        shares[child] /= mass
    return mass


@subroutine
def _bid(
    now: _Mixtures, sources: _Sources, j: int, sensors: Sensors, s: int, frame: Measurements, detection: float,
    bids: Floats,
) -> None:  # fmt: skip
    """Linearize source j's kernels at sensor s, and set the weight of its causing each measurement there."""
    for m in range(len(bids)):
        bids[m] = 0.0
    for k in range(_KERNELS):
        if len(bids) and now.weights[j, k] > 0.0:
            value, spread, curvature = expect(now.kernels[j, k], now.kernels[j, k, MEAN], sensors, s)
            now.expected[j, k], now.spreads[j, k] = value, spread + curvature
            sources.curved[j] |= curvature > _CURVED * sensors.errors.variance
            for m in range(len(bids)):
                firm, wrong = _gains(now, j, k, sensors, frame, frame.starts[s] + m)
                bids[m] += detection * (firm + wrong)


@subroutine
def _trace_picks(sources: _Sources, j: int, k: int, picks: Indices) -> None:
    for s in range(len(picks) - 1, -1, -1):
        k, picks[s] = sources.parents[s, j, k], sources.picks[s, j, k]


@subroutine
def _finish(
    now: _Mixtures, sources: _Sources, j: int, sensors: Sensors, frame: Measurements, after: Posteriors, room: Floats
) -> None:
    """Fit source j's kernels to their picks if they felt the curvature, weigh them again, and take their moments."""
    weights, picks, heaviest = now.weights[j], after.picks[j], _FIRST
    for k in range(_KERNELS):
        change = 0.0
        if weights[k] > 0.0 and sources.curved[j]:
            _trace_picks(sources, j, k, picks)
            change = (
                fit(now.kernels[j, k], sources.priors[j], picks, sensors, frame.values, room) - now.likelihoods[j, k]
            )
        if not change > UNHEARD:
            correct(sources.priors[j], 0.0, 0.0, now.kernels[j, k])
            change = UNHEARD
        weights[k] = math.log(weights[k]) + change if weights[k] > 0.0 else -math.inf
        if weights[k] > weights[heaviest]:
            heaviest = k

    _trace_picks(sources, j, heaviest, picks)
    for s in range(len(picks)):
        picks[s] = max(picks[s], _WRONG - picks[s])
    peak, total = weights[heaviest], 0.0
    for k in range(_KERNELS):
        weights[k] = math.exp(weights[k] - peak)
        total += weights[k]
    after.log_ratios[j] += peak + math.log(total)
    _add_moments(now.kernels[j], weights, total, after.means[j], after.covariances[j])


@subroutine
def _add_moments(kernels: Floats, weights: Floats, total: float, mean: Floats, covariance: Floats) -> None:
    for k in range(_KERNELS):
        for a in range(SIZE):
            mean[a] += weights[k] / total * kernels[k, MEAN, a]
    for k in range(_KERNELS):
        for a in range(SIZE):
            for b in range(SIZE):
                between = (kernels[k, MEAN, a] - mean[a]) * (kernels[k, MEAN, b] - mean[b])
                covariance[a, b] += weights[k] / total * (kernels[k, a, b] + between)


@compiled
def _sensor_loop(
    sources: _Sources, sensors: Sensors, frame: Measurements, now: _Mixtures, new: _Mixtures, after: Posteriors
) -> None:
    """Fill in `after`, which starts as zeros. The mixtures are room to work in."""
    count = len(sources.priors)
    for j in range(count):
        correct(sources.priors[j], 0.0, 0.0, now.kernels[j, 0])
        now.weights[j, 0] = 1.0

    for s in range(len(sensors.a)):
        size = frame.starts[s + 1] - frame.starts[s]
        detected, unclaimed = np.empty((count, size)), np.empty(size)
        for m in range(size):
            unclaimed[m] = 1.0
        for j in range(count):
            detection = sources.p_d[j, s] / (1.0 + math.exp(-sources.log_odds[j] - after.log_ratios[j]))
            sources.missed[j] = 1.0 - detection
            _bid(now, sources, j, sensors, s, frame, detection, detected[j])
        _, nu, _ = associate(sources.missed, detected, unclaimed)
        for j in range(count):
            origins = _Origins(sources.parents[s, j], sources.picks[s, j])
            mass = _split(now, new, j, sensors, s, frame, sources.p_d[j, s], nu[j], origins)
            after.log_ratios[j] += math.log(mass)
        now, new = new, now

    room = np.empty(SIZE)
    for j in range(count):
        _finish(now, sources, j, sensors, frame, after, room)

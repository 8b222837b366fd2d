"""Draws scenes of arrival times, and solves them as someone would who is told which arrival came from where."""

from dataclasses import dataclass

import numpy as np

from pfl_sim.model.arrivals import ECHO_SCALES, FAINTER, ROUGH, Array, ArrivalSetup, Pulses
from pfl_sim.model.bounds import least_rms
from pfl_sim.model.geometry import Floats, Mask
from pfl_sim.model.picks import spare_picks
from pfl_sim.model.position_fit import fit_ranges


@dataclass(frozen=True, eq=False)
class ArrivalScene:
    """One draw. An estimator is given `pulses` and nothing else of it."""

    pulses: Pulses
    sources: Floats  # (sources, 3), map metres
    emissions: Floats  # (sources,), s
    detected: Mask  # (sources, receivers): heard, and not as a wrong peak
    source_times: Floats  # (sources, receivers)


def listening_time(array: Array, window: float) -> float:
    """How long it takes until every emission in the first `window` seconds has reached every receiver."""
    box = array.space.bounding_box
    corners = box.lower + box.sides * np.indices((2, 2, 2)).reshape(3, -1).T
    return window + float(array.propagation.ranges(corners, array.receivers).max()) / array.speed


def simulate_arrivals(
    setup: ArrivalSetup, sources: int | Floats, window: float, rng: np.random.Generator
) -> ArrivalScene:
    """Sources emit once, at uniform times within `window`. Clutter goes on for the whole `listening_time`."""
    array, errors, region = setup.array, setup.errors, setup.array.space.region
    placing, detecting, perturbing, cluttering, emitting, spoiling = rng.spawn(6)
    if isinstance(sources, int):
        sources = region.lower + region.sides * placing.random((sources, 3))
    emissions, shape = window * emitting.random(len(sources)), (len(sources), len(array.receivers))
    loudness = emitting.choice(len(FAINTER), len(sources), p=setup.hearing.loudness)
    heard = detecting.random(shape) < setup.hearing.chances(array.log_ranges(sources))[np.arange(shape[0]), :, loudness]
    wrong, rough = spoiling.random(shape) < errors.wrong_share, spoiling.random(shape) < errors.rough_share
    noise = errors.noise_std * np.where(rough, ROUGH, 1) * perturbing.standard_normal(shape)
    times = emissions[:, None] + array.travel_times(sources)
    times += np.where(wrong, errors.wrong_width * spoiling.standard_cauchy(shape), noise)

    duration = listening_time(array, window)
    _, heard_by = np.nonzero(heard)
    false_at, false_times = _clutter(setup, heard_by, times[heard], duration, cluttering)
    receiver_of, every = np.concatenate([heard_by, false_at]), np.concatenate([times[heard], false_times])
    order = np.lexsort((every, receiver_of))
    return ArrivalScene(Pulses(receiver_of[order], every[order], duration), sources, emissions, heard & ~wrong, times)


def _clutter(
    setup: ArrivalSetup, receiver_of: np.ndarray, times: Floats, duration: float, rng: np.random.Generator
) -> tuple[np.ndarray, Floats]:
    """Steady false pulses, and one generation of echoes of the true ones."""
    clutter, factors = setup.clutter, setup.clutter.factors * np.ones(len(setup.array.receivers))
    steady = np.repeat(np.arange(len(factors)), rng.poisson(clutter.rate * duration * factors))
    counts = rng.poisson(factors[receiver_of, None] * clutter.echoes)
    parent, scale = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), len(ECHO_SCALES))
    echoes = times[parent] + rng.exponential(setup.array.crossing * np.array(ECHO_SCALES)[scale])
    return np.concatenate([steady, receiver_of[parent]]), np.concatenate([duration * rng.random(len(steady)), echoes])


def known_association_positions(setup: ArrivalSetup, scene: ArrivalScene) -> Floats:
    """Each source's maximum-likelihood position in the region, from its right peaks, searched for from the truth.

    A source with fewer of them than unknowns is left out, and so counts as missed.
    """
    array, noise = setup.array, setup.errors.noise_std * setup.array.speed

    def fit(j: int) -> Floats:
        def centred(rows: Floats) -> Floats:
            """Without what all receivers have in common, which the emission time takes up."""
            return rows[scene.detected[j]] - rows[scene.detected[j]].mean(axis=0)

        measured = centred((scene.source_times[j] - scene.emissions[j]) * array.speed)
        return fit_ranges(array, centred, measured, scene.sources[j], noise)

    fixed = np.flatnonzero(spare_picks(scene.detected, array.unknowns) >= 0)
    return np.reshape([fit(j) for j in fixed.tolist()], (-1, 3))


def cramer_rao_rms(setup: ArrivalSetup, scene: ArrivalScene) -> Floats:
    """For each source, the least RMS error of an unbiased estimate from its right peaks, with no emission time given.

    It is infinite where they do not fix the position. Rough arrivals are taken as fine ones.
    """
    array, seen = setup.array, scene.detected[..., None]
    gradients = array.range_gradients(scene.sources)[..., array.space.region.free] * seen
    # The emission time takes up what the gradients have in common.
    common = gradients.sum(axis=1, keepdims=True) / np.maximum(seen.sum(axis=1, keepdims=True), 1)
    rms = least_rms((gradients - common) * seen / (setup.errors.noise_std * array.speed))
    return np.where(spare_picks(scene.detected, array.unknowns) >= 0, rms, np.inf)

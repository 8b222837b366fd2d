"""How well a scene could be solved by someone who is told which measurement came from which source."""

import numpy as np

from pfl_sim.model.geometry import Floats, Setup
from pfl_sim.model.position_fit import fit_position
from pfl_sim.model.simulator import Scene
from pfl_sim.model.tdoa import range_difference_gradients, range_differences

_SINGULAR = 1e-14  # the ratio of the least information to the most, below which it is only rounding


def known_association_estimates(setup: Setup, scene: Scene) -> Floats:
    """Each source's maximum-likelihood position in the region, searched for from the true one.

    A source with fewer detections than free coordinates is left out, and so counts as missed.
    """
    centre = setup.region.centre
    estimates = [
        _fit(setup.centred, source - centre, setup.centred.sensors[seen], delays[seen] * setup.speed) + centre
        for source, seen, delays in zip(scene.sources, scene.detected, scene.source_delays, strict=True)
        if seen.sum() >= setup.region.dimension
    ]
    return np.reshape(estimates, (-1, 3))


def _fit(setup: Setup, start: Floats, sensors: Floats, ranges: Floats) -> Floats:
    return fit_position(
        lambda point: range_differences(point, sensors) - ranges,
        lambda point: range_difference_gradients(point, sensors),
        start,
        setup.region,
        setup.range_std,
    )


def cramer_rao_rms(setup: Setup, scene: Scene) -> Floats:
    """For each source, the least RMS error of an unbiased estimate from the sensors that detected it.

    It is infinite where they do not fix the position.
    """
    gradients = range_difference_gradients(scene.sources, setup.sensors)[..., setup.region.free]
    return least_rms(gradients * scene.detected[..., None] / setup.range_std)


def least_rms(gradients: Floats) -> Floats:
    """That bound, from (sources, measurements, axes): the gradients of independent measurements over their noise."""
    information = np.linalg.eigvalsh(gradients.transpose(0, 2, 1) @ gradients)
    fixed = information[:, 0] > _SINGULAR * information[:, -1]
    rms = np.full(len(fixed), np.inf)
    rms[fixed] = np.sqrt((1 / information[fixed]).sum(axis=1))
    return rms

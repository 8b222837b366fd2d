"""How well a scene could be solved by someone who is told which measurement came from which source."""

import numpy as np

from pfl_sim.model.arrivals import Array
from pfl_sim.model.geometry import Floats, Setup
from pfl_sim.model.picks import spare_picks
from pfl_sim.model.position_fit import fit_ranges
from pfl_sim.model.simulator import Scene
from pfl_sim.model.space import Space

_SINGULAR = 1e-14  # the ratio of the least information to the most, below which it is only rounding


def known_association_estimates(setup: Setup, scene: Scene) -> Floats:
    """Each source's maximum-likelihood position in the region, searched for from the true one.

    A source with fewer detections than free coordinates is left out, and so counts as missed.
    """
    centred, centre = setup.centred, setup.region.centre
    array = Array(centred.receivers, Space(centred.region), setup.propagation)

    def fit(j: int) -> Floats:
        (a, b), measured = setup.pairs[scene.detected[j]].T, scene.source_delays[j, scene.detected[j]] * setup.speed
        return fit_ranges(array, lambda rows: rows[a] - rows[b], measured, scene.sources[j] - centre, setup.range_std)

    fixed = np.flatnonzero(spare_picks(scene.detected, setup.unknowns) >= 0)
    return np.reshape([fit(j) for j in fixed.tolist()], (-1, 3)) + centre


def cramer_rao_rms(setup: Setup, scene: Scene) -> Floats:
    """For each source, the least RMS error of an unbiased estimate from the sensors that detected it.

    It is infinite where they do not fix the position.
    """
    gradients = setup.range_difference_gradients(scene.sources)[..., setup.region.free]
    return least_rms(gradients * scene.detected[..., None] / setup.range_std)


def least_rms(gradients: Floats) -> Floats:
    """That bound, from (sources, measurements, axes): the gradients of independent measurements over their noise."""
    information = np.linalg.eigvalsh(gradients.transpose(0, 2, 1) @ gradients)
    fixed = information[:, 0] > _SINGULAR * information[:, -1]
    rms = np.full(len(fixed), np.inf)
    rms[fixed] = np.sqrt((1 / information[fixed]).sum(axis=1))
    return rms

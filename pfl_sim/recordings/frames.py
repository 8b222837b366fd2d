"""One recorded frame: the estimate, which measurement went where, and what is doubtful about each source."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import chdtrc

from pfl_sim.inference.estimate import Estimate
from pfl_sim.inference.estimator import estimate, generator
from pfl_sim.inference.methods import Method
from pfl_sim.inference.sensor_loop import clutter_intensities, detection_probability
from pfl_sim.model.geometry import Delays, Floats, Indices, Setup
from pfl_sim.model.tdoa import range_difference_gradients, range_differences
from pfl_sim.recordings.screening import directions_fixed, fits_mirrored

FLAGS = {
    "mirror": "have a mirror solution in the region (alt_x, alt_y, alt_z); their std covers both",
    "ambiguous": "fit a second position nearly as well (alt_x, alt_y, alt_z); their std allows for it",
    "unfixed": "were heard by too few pairs to fix a position; their std covers the region",
    "misfit": "have residuals far above the stated noise; their std is scaled up to match",
    "edge": "lie on the region's edge, and may be outside it",
}
_MISFIT_RATIO, _MISFIT_CHANCE = 1.5, 1e-4
_APART = 3.0  # standard deviations; a nearer mirror image is the same solution


@dataclass(frozen=True, eq=False)
class Solution:
    positions: Floats
    covariances: Floats
    existence: Floats
    alternatives: Floats  # a second position that fits, or else the same one
    flags: list[set[str]]
    source_of: Indices  # for each delay of the frame, sensor by sensor: its source, or -1
    residuals: Floats  # likewise, in s; NaN for clutter
    log_evidence: float


def solve_frame(setup: Setup, delays: Delays, method: Method, seed: int) -> Solution:
    """Each sensor's delays are sorted. Every frame has the same random numbers, wherever it is in a file."""
    found = estimate(setup, delays, method, generator(seed))
    picks = _nearest_picks(setup, delays, found) if found.picks is None else found.picks
    order, measured = np.lexsort(found.positions.T[::-1]), np.concatenate(delays)
    positions, covariances = found.positions[order], found.covariances[order]
    alternatives = np.full_like(positions, np.nan) if found.rivals is None else found.rivals[order]
    source_of, residuals, flags = np.full(len(measured), -1), np.full(len(measured), np.nan), []
    for source, own in enumerate(picks[order]):
        sensors, places = setup.sensors[own >= 0], own[own >= 0]
        source_of[places] = source
        residuals[places] = measured[places] - range_differences(positions[source], sensors) / setup.speed
        flags.append(
            _doubts(setup, sensors, residuals[places], positions[source], covariances[source], alternatives[source])
        )
    alternatives = np.where(np.isnan(alternatives), positions, alternatives)
    existence = found.existence[order]
    return Solution(positions, covariances, existence, alternatives, flags, source_of, residuals, found.log_evidence)


def _doubts(
    setup: Setup, sensors: Floats, residuals: Floats, position: Floats, covariance: Floats, alternative: Floats
) -> set[str]:
    """A source's flags. Its covariance, and its alternative, are changed in place to match them."""
    region, flags = setup.region, set()
    gradients = range_difference_gradients(position, sensors)
    if directions_fixed(gradients, setup) < region.dimension:
        covariance += np.diag(region.sides**2 / 12 + (position - region.centre) ** 2)
        return {"unfixed"}

    chi2, freedom = float(((residuals / setup.noise_std) ** 2).sum()), len(residuals) - region.dimension
    if freedom and chi2 > _MISFIT_RATIO**2 * freedom and chdtrc(freedom, chi2) < _MISFIT_CHANCE:
        H = gradients * region.free / setup.range_std
        covariance += (chi2 / freedom - 1) * np.linalg.pinv(H.T @ H, hermitian=True)
        flags.add("misfit")

    to_image = setup.mirror(position) - position
    mirrored = bool(fits_mirrored(position, setup, sensors))
    if not np.isnan(alternative).any():
        flags.add("mirror" if mirrored else "ambiguous")
    elif mirrored and (to_image @ to_image) ** 2 > _APART**2 * (to_image @ covariance @ to_image):
        covariance += np.outer(to_image, to_image) / 2
        alternative[:] = position + to_image
        flags.add("mirror")

    if (np.minimum(position - region.lower, region.upper - position) <= 1e-9 * region.sides)[region.free].any():
        flags.add("edge")
    return flags


def _nearest_picks(setup: Setup, delays: Delays, found: Estimate) -> Indices:
    """The likeliest measurement of each source and sensor, for the methods that never commit to one."""
    gradients = range_difference_gradients(found.positions, setup.sensors)
    variances = setup.range_std**2 + np.einsum("jsa,jab,jsb->js", gradients, found.covariances, gradients)
    p_d = detection_probability(setup)
    peaks = np.log(p_d / (1 - p_d) / clutter_intensities(setup) / np.sqrt(2 * np.pi * variances))
    predicted = range_differences(found.positions, setup.sensors)
    picks, first = np.full(predicted.shape, -1), 0
    for s, values in enumerate(delays):
        misses = values * setup.speed - predicted[:, s, None]
        log_odds = np.maximum(peaks[:, s, None] - 0.5 * misses**2 / variances[:, s, None], 0)
        rows, columns = linear_sum_assignment(log_odds, maximize=True)
        picks[rows, s] = np.where(log_odds[rows, columns] > 0, first + columns, -1)
        first += len(values)
    return picks

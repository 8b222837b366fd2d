"""What is doubtful about each source of a solution, with its covariance widened to match."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc

from pfl_sim.model.geometry import Floats, Mask
from pfl_sim.model.picks import RIVAL_ODDS, same_place
from pfl_sim.recordings.models.base import RANK_TOLERANCE, Model, Solution

FLAGS = {
    "mirror": "have a mirror solution in the region (the alt_ columns); their std covers both",
    "ambiguous": "fit a second position nearly as well (the alt_ columns); their std allows for it",
    "unfixed": "were heard by too few receivers to fix a position; their std covers the region",
    "misfit": "have residuals far above the noise; their std is scaled up to match",
    "edge": "lie on the region's edge, and may be outside it",
    "crowded": "are too crowded to be told from chance coincidences; some may be false, and others missed",
}
_MISFIT_RATIO, _MISFIT_CHANCE = 1.5, 1e-4  # residuals must be both this many times the noise, and this unlikely
_NUDGE = np.array([0.0113, 0.0071, 0.0137])  # of the region's sides: off any plane or line of receivers


class Judged(NamedTuple):
    covariances: Floats
    alternatives: Floats  # a second position that fits, or else the same one
    flags: Mask  # (sources, FLAGS)


def judge(model: Model[Any], solution: Solution, widening: float) -> Judged:
    """`widening` is a factor on the noise's variance, for all sources."""
    positions, weights, region = solution.positions, solution.weights, model.array.space.region
    fixed = directions_fixed(model, positions, weights) >= region.dimension

    chi2 = np.square(model.whitened(solution.residuals, weights)).sum(axis=1)
    spare = model.spare(solution.firm)
    misfit = fixed & (spare > 0) & (chi2 > _MISFIT_RATIO**2 * spare) & (chdtrc(spare.clip(1), chi2) < _MISFIT_CHANCE)
    covariances = _with_more_noise(model, solution, widening * np.where(misfit, chi2 / spare.clip(1), 1))

    to_image, has_rival = model.array.plane.mirror(positions) - positions, np.isfinite(solution.rivals[:, 0])
    fits = fits_mirrored(model, positions, weights)
    overlooked = fixed & fits & ~same_place(to_image, covariances) & ~has_rival
    covariances[overlooked] += spread_between(to_image[overlooked])
    covariances[~fixed] += (region.sides**2 / 12 + (positions[~fixed] - region.centre) ** 2)[:, None] * np.eye(3)

    flags = {
        "mirror": fixed & fits & (has_rival | overlooked),
        "ambiguous": fixed & ~fits & has_rival,
        "unfixed": ~fixed,
        "misfit": misfit,
        "edge": fixed & model.array.space.on_edge(positions),
        "crowded": np.full(len(positions), solution.crowded),
    }
    alternatives = np.where(has_rival[:, None], solution.rivals, positions + overlooked[:, None] * to_image)
    return Judged(covariances, alternatives, np.column_stack([flags[name] for name in FLAGS]))


def _with_more_noise(model: Model[Any], solution: Solution, scale: Floats) -> Floats:
    """The covariances if each source's noise had `scale` times the variance. Only the fit's own part of them grows."""
    if not (scale > 1).any():
        return solution.covariances.copy()
    H, region = model.sensitivities(solution.positions, solution.weights), model.array.space.region
    # The region keeps that part finite where the fit fixes little.
    information, prior = H.mT @ H, np.diag(np.divide(12, region.sides**2, out=np.ones(3), where=region.free))
    growth = np.linalg.inv(information / scale[:, None, None] + prior) - np.linalg.inv(information + prior)
    return solution.covariances + growth


def directions_fixed(model: Model[Any], positions: Floats, weights: Floats) -> Floats:
    """How many of the free coordinates the sensors that have weight determine, near each position."""
    nudged = positions + _NUDGE * model.array.space.region.sides
    gradients = model.sensitivities(nudged, np.where(weights > 0, model.array.speed**2, 0.0))
    return (np.linalg.svd(gradients, compute_uv=False) > RANK_TOLERANCE).sum(axis=1)


def spread_between(offsets: Floats) -> Floats:
    """What a covariance gains if the source is as likely to be at this offset."""
    return offsets[:, :, None] * offsets[:, None] / 2


def fits_mirrored(model: Model[Any], positions: Floats, weights: Floats) -> Mask:
    """Whether each position's mirror image is in the region, and these sensors cannot tell the two apart."""
    array, images = model.array, model.array.plane.mirror(positions)
    misfits = model.whitened(model.across(array.travel_times(images) - array.travel_times(positions)), weights)
    inside = ((images >= array.space.region.lower) & (images <= array.space.region.upper)).all(axis=1)
    return inside & (np.square(misfits).sum(axis=1) < -2 * np.log(RIVAL_ODDS))

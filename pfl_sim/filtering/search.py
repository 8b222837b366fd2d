"""Finding the modes of a mixture's posterior, with flows from scattered starts."""

from typing import NamedTuple

import numpy as np

from pfl_sim.filtering.kernels import Mixture, leaders
from pfl_sim.filtering.observation import Observation
from pfl_sim.filtering.weights import resample
from pfl_sim.flow.kernels import Kernels, pull
from pfl_sim.flow.schedule import AutoSchedule
from pfl_sim.flow.stacks import (
    blocks,
    cholesky,
    log_determinants,
    solve_factored,
    symmetric_inverse,
    times,
    triangular_inverse,
)
from pfl_sim.model.geometry import Floats, Indices

_SCHEDULE = AutoSchedule(steps=6)  # a flow need only end in a mode's basin
_CLIMBS = 5  # Gauss-Newton steps at most, after which the weights mend what is left
_STRIDES = np.array([1.0, 0.5, 0.2, 0.05, 0.0])  # tried along each Gauss-Newton step; the last stays put
_LEVEL = 0.02  # a gain in log-density under which a climb has arrived
# How far the starts of each round scatter, in the prior's standard deviations.
_SCATTERS = (0.7, 1.0, 1.5, 2.0)
_SURPRISE = 0.01  # another round follows while the best mode's misfit is rarer than this
NEGLIGIBLE = 10.0  # a mode this far below the best in log-mass is dropped
SAME = 2.0  # standard deviations, within which two Gaussians are one mode


class Modes(NamedTuple):
    parents: Indices  # the prior kernel that each belongs to
    points: Floats
    roots: Floats  # Cholesky factors of the curvature, P⁻¹ + M
    log_masses: Floats  # by Laplace's approximation

    def only(self, indices: Indices) -> "Modes":
        return Modes(*(field[indices] for field in self))  # type: ignore[arg-type]

    @property
    def kernels(self) -> Kernels:
        whiteners = triangular_inverse(self.roots)
        return Kernels(self.points, whiteners.mT @ whiteners)


class _Summits(NamedTuple):
    points: Floats
    roots: Floats  # as in `Modes`
    heights: Floats  # the log-posterior, less the prior's constant


def find_modes(prior: Mixture, observation: Observation, scouts: int, most: int, rng: np.random.Generator) -> Modes:
    """Up to `most` distinct modes, the heaviest first. None is found if every flow diverges."""
    model, (means, covariances) = observation.model, prior.kernels
    roots, P_inv, own = cholesky(covariances), symmetric_inverse(covariances), np.arange(len(means))
    log_scales = np.log(prior.shares) - log_determinants(covariances, roots) / 2

    def climbed(parents: Indices, starts: Floats) -> Modes:
        ends = _climb(starts, means[parents], P_inv[parents], observation)
        log_masses = log_scales[parents] + ends.heights - log_determinants(covariances, ends.roots) / 2
        return Modes(parents, ends.points, ends.roots, np.where(log_masses < np.inf, log_masses, -np.inf))

    found: list[Modes] = []
    for scatter in _SCATTERS:
        parents = resample(np.sqrt(prior.shares), scouts, rng) if scouts else own[:0]
        starts = means[parents] + scatter * times(roots[parents], rng.standard_normal((scouts, means.shape[1])))
        if scatter == _SCATTERS[0]:
            parents, starts = np.concatenate([own, parents]), np.concatenate([means, starts])
        for block in blocks(len(parents), model.matrix_size):
            family = parents[block]
            ends = _flow(Kernels(starts[block], covariances[family]), P_inv[family], observation)
            if not (found or model.sensor.gaussian):
                # An outlier drags every flow away. A climb that starts at the prior's mean can disbelieve it.
                family, ends = np.concatenate([own, family]), np.concatenate([means, ends])
            found.append(climbed(family, ends))
        modes = _distinct(found, most)
        if not scouts or (len(modes.parents) and _plausible(modes, prior.kernels, observation)):
            break
    return modes


def _flow(priors: Kernels, P_inv: Floats, observation: Observation) -> Floats:
    """The means alone, under Gromov's flow."""
    points = priors.means
    M, score = observation.linearize(points)
    # The trace of PM bounds the stiffness, and costs far less.
    d = np.maximum((priors.covariances * M).sum(axis=(1, 2)), pull(priors.covariances, score))
    for number, (time, step) in enumerate(zip(*_SCHEDULE.grid(d), strict=True)):
        if number:
            M, score = observation.linearize(points)
        drift = solve_factored(cholesky(P_inv + time[:, None, None] * M), score[:, None])[:, 0]
        points = points + step[:, None] * drift
    return points


def _climb(points: Floats, means: Floats, P_inv: Floats, observation: Observation) -> _Summits:
    """Gauss-Newton on the exact log-posterior."""
    points, roots, heights, moving = points.copy(), np.empty_like(P_inv), np.empty(len(points)), np.arange(len(points))
    for _ in range(_CLIMBS):
        here, precision = points[moving], P_inv[moving]
        M, score = observation.linearize_robustly(here)
        roots[moving] = cholesky(precision + M)
        way = solve_factored(roots[moving], (score + times(precision, means[moving] - here))[:, None])
        tried = here[:, None] + _STRIDES[:, None] * way
        offsets = tried - means[moving, None]
        reached = observation.log_likelihood(tried) - 0.5 * np.sum(offsets @ precision * offsets, axis=-1)
        best = np.arange(len(moving)), reached.argmax(axis=1)
        points[moving], heights[moving] = tried[best], reached[best]
        moving = moving[reached[best] - reached[:, -1] > _LEVEL]
        if not len(moving):
            break
    return _Summits(points, roots, heights)


def _distinct(found: list[Modes], most: int) -> Modes:
    modes = Modes(*map(np.concatenate, zip(*found, strict=True)))
    modes = modes.only(np.flatnonzero(modes.log_masses > modes.log_masses.max() - NEGLIGIBLE))
    distances = np.linalg.norm((modes.points - modes.points[:, None]) @ modes.roots, axis=-1)
    groups = leaders(modes.log_masses, (distances < SAME) & (modes.parents == modes.parents[:, None]))
    return modes.only(np.array([group[0] for group in groups[:most]], int))


def _plausible(modes: Modes, priors: Kernels, observation: Observation) -> bool:
    """Whether the first mode's misfit to its prior and the measurement is an ordinary χ² value."""
    from scipy.special import chdtri

    point, parent = modes.points[0], modes.parents[0]
    offset, centres = point - priors.means[parent], observation.centres(point[None])
    residuals = observation.residuals(centres)
    misfit = np.vdot(residuals, observation.robust_precision(centres, point[None]).times(residuals))
    misfit += offset @ np.linalg.solve(priors.covariances[parent], offset)
    return bool(misfit < chdtri(residuals.size, _SURPRISE))

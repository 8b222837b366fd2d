"""Kalman filters over tracks whose frames have been reduced to equivalent measurements.

That is what one frame added to a position: the linear measurement y = Hx + N(0, I) that turns the point's prior into
its posterior. With those a track can be filtered again, in either direction and with any motion, without going back
to its frames.
"""

import math
from typing import NamedTuple

import numpy as np

from pfl_sim.compiling.by_reference import by_reference
from pfl_sim.compiling.jit import compiled, subroutine
from pfl_sim.flow.kernels import Kernels
from pfl_sim.flow.stacks import times
from pfl_sim.model.compiled.algebra import Vector, dot
from pfl_sim.model.geometry import Floats, Indices
from pfl_sim.tracking.gaussians import STATE_SIZE, fuse
from pfl_sim.tracking.motion import LOG_SWERVE, Motion, advance, swerve_diffusion
from pfl_sim.tracking.points import Points, positions_of, spreads_of

SETTLED = 30  # points: farther ones say nothing more of a track's state
_FARTHEST = 3.0  # standard deviations by which a measurement that tells nothing may differ from the prior
_BROAD = 1e6  # times a point's variance: as good as knowing nothing, and still well conditioned


@by_reference
class Equivalents(NamedTuple):
    """One for each point, by track and then by time."""

    tracks: Indices
    times: Floats
    centres: Floats  # (points, 3): the posterior's mean, from which x is measured
    widths: Floats  # (points, 3): variances broad enough to start a track with
    H: Floats  # (points, 3, 3)
    y: Floats  # (points, 3)

    def reversed(self) -> "Equivalents":
        return Equivalents._make(values[::-1].copy() for values in self)


class Filtered(NamedTuple):
    predicted: Kernels
    updated: Kernels
    swerves: Floats  # the diffusion added in the step to each point
    log_likelihood: float


class _Law(NamedTuple):
    """The motion, as compiled code takes it."""

    diffusion: float
    speed_variance: float
    swerve_std: float
    free: Vector


def equivalents_of(points: Points, motion: Motion) -> Equivalents:
    """In the axes where the prior is N(0, I) and the posterior is diagonal, each axis is one scalar measurement."""
    centres, spreads = positions_of(points).copy(), spreads_of(points)
    whiten = np.linalg.inv(np.linalg.cholesky(points["prior_covariance"] + motion.fixed))
    left, turn = np.linalg.eigh(whiten @ (spreads + motion.fixed) @ whiten.mT)
    axes = turn.mT @ whiten
    # Doubt about the association can widen a position or shift it without narrowing it. No measurement does that.
    left = np.clip(left, 1e-30, 1 - 1e-12)
    surprise = times(axes, centres - points["prior_mean"]) / np.sqrt(1 - left)
    surprise = np.clip(surprise, -_FARTHEST / left, _FARTHEST / left)
    H = np.sqrt(1 / left - 1)[..., None] * axes
    y = surprise / np.sqrt(left) - times(H, centres - points["prior_mean"])
    widths = np.minimum(_BROAD * np.trace(spreads, axis1=1, axis2=2)[:, None], motion.region.sides**2)
    return Equivalents(points["track"].copy(), points["time"].copy(), centres, widths, H, y)


def run_filter(
    equivalents: Equivalents, motion: Motion, speed_std: float | None = None, swerves: Floats | None = None
) -> Filtered:
    """Filter each track. Unless the `swerves` are given, one is put wherever it explains a measurement better."""
    count = len(equivalents.times)
    swerves = np.full(count, np.nan) if swerves is None else swerves.copy()
    ahead, after = (Kernels(np.zeros((count, STATE_SIZE)), np.zeros((count, STATE_SIZE, STATE_SIZE))) for _ in range(2))
    speed_std = speed_std or motion.speed_std
    law = _Law(float(motion.acceleration_std**2), float(speed_std**2), float(motion.swerve_std), motion.box.free)
    return Filtered(ahead, after, swerves, _filter(equivalents, law, swerves, ahead, after, np.empty(STATE_SIZE)))


def smooth(equivalents: Equivalents, motion: Motion, leave_own_out: bool = False) -> Kernels:
    """Each point's state given its whole track: the forward filter times the backward one's prediction."""
    forward = run_filter(equivalents, motion)
    # The prior on a track's first velocity is in the forward filter, and must not count twice.
    unknown_speed = math.sqrt(_BROAD) * motion.speed_std
    swerves_back = np.append(forward.swerves[:1], forward.swerves[:0:-1])
    future = run_filter(equivalents.reversed(), motion, unknown_speed, swerves_back).predicted
    return fuse(forward.predicted if leave_own_out else forward.updated, future.only(slice(None, None, -1)), motion)


@subroutine
def _observe(mean: Floats, P: Floats, centre: Floats, H: Floats, y: Floats, gain: Floats) -> tuple[float, float]:
    """Take in one measurement, in place. Returns its log likelihood, less a constant, and its χ²."""
    chi2, variances = 0.0, 1.0
    for row in range(3):
        residual, variance = y[row], 1.0
        for i in range(STATE_SIZE):
            gain[i] = P[i, 0] * H[row, 0] + P[i, 1] * H[row, 1] + P[i, 2] * H[row, 2]
        for i in range(3):
            residual -= H[row, i] * (mean[i] - centre[i])
            variance += H[row, i] * gain[i]
        variance = max(variance, 1.0)
        chi2, variances = chi2 + residual * residual / variance, variances * variance
        for i in range(STATE_SIZE):
            mean[i] += gain[i] * residual / variance
            for j in range(STATE_SIZE):
                P[i, j] -= gain[i] * gain[j] / variance
    return -0.5 * (chi2 + math.log(variances)), chi2


@subroutine
def _copy(states: Kernels, row: int, to_states: Kernels, to: int) -> None:
    for i in range(STATE_SIZE):
        to_states.means[to, i] = states.means[row, i]
        for j in range(STATE_SIZE):
            to_states.covariances[to, i, j] = states.covariances[row, i, j]


@compiled
def _filter(seen: Equivalents, law: _Law, swerves: Floats, ahead: Kernels, after: Kernels, gain: Floats) -> float:
    """Fill in the states and the swerves that are NaN, and return the log likelihood. `gain` is room to work in."""
    total = 0.0
    for k in range(len(seen.times)):
        first = k == 0 or seen.tracks[k] != seen.tracks[k - 1]
        step, undecided = seen.times[k] - seen.times[k - 1], math.isnan(swerves[k]) and not first
        swerves[k] = swerves[k] if swerves[k] > 0.0 else 0.0
        steady = value = 0.0
        while True:  # steadily; if that is a surprise, with a swerve; and if that was no better, steadily again
            if first:
                for i in range(3):
                    ahead.means[k, i], ahead.covariances[k, i, i] = seen.centres[k, i], seen.widths[k, i]
                    ahead.covariances[k, i + 3, i + 3] = law.speed_variance * law.free[i]
            else:
                _copy(after, k - 1, ahead, k)
                advance(ahead.means[k], ahead.covariances[k], step, law.diffusion + swerves[k], law.free)
            _copy(ahead, k, after, k)
            value, chi2 = _observe(after.means[k], after.covariances[k], seen.centres[k], seen.H[k], seen.y[k], gain)
            if not undecided:
                break
            if swerves[k] > 0.0:
                if value + LOG_SWERVE >= steady:
                    break
                swerves[k], undecided = 0.0, False
            else:
                steady, miss = value, 0.0
                for i in range(3):
                    miss += (seen.centres[k, i] - ahead.means[k, i]) ** 2
                if chi2 > -2.0 * LOG_SWERVE:  # or no swerve could pay for itself
                    swerves[k] = swerve_diffusion(miss, step, dot(law.free, law.free), law.swerve_std)
                if swerves[k] == 0.0:
                    break
        total += value + (LOG_SWERVE if swerves[k] > 0.0 else 0.0)
    return total

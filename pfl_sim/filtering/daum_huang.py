"""The exact Daum-Huang flow of particles, which EDH and the PFPFs share.

They follow Li and Coates, "Particle Filtering with Invertible Particle Flow", arXiv 1607.08799.
"""

from typing import Literal, NamedTuple

import numpy as np

from pfl_sim.filtering.kalman import invertible, predict
from pfl_sim.filtering.observation import Observation
from pfl_sim.flow.kernels import Kernels, Linearization, pull, stiffness
from pfl_sim.flow.schedule import AnySchedule, Grid, Schedule
from pfl_sim.flow.stacks import cholesky, log_determinants, solve_factored, symmetric_inverse, times
from pfl_sim.model.geometry import Floats

# Where the EKF that gives P linearizes its update: as Li and Coates do, or where the flow has arrived.
EkfAt = Literal["prediction", "estimate"]


class Flowed(NamedTuple):
    points: Floats  # (flows, particles, n)
    log_determinants: Floats  # of each flow's map, Σ log |det(I + ΔA)|


def daum_huang_flow(priors: Kernels, points: Floats, observation: Observation, schedule: AnySchedule) -> Flowed:
    """Move points (flows, particles, n) by each prior's flow, which is linearized along the path of its mean."""
    means, (flows, particles, n) = priors.means, points.shape
    # A flow is linear in the offsets from its mean. Where they outnumber the axes, it is cheaper to move the axes.
    offsets, by_axes = points - means[:, None], particles > n
    moved = np.tile(np.eye(n), (flows, 1, 1)) if by_axes else offsets
    P_inv, total = symmetric_inverse(priors.covariances), np.zeros(flows)
    M, score = start = observation.linearize(means)
    for number, (time, step) in enumerate(zip(*_grid(schedule, priors, start), strict=True)):
        if number:
            M, score = observation.linearize(means)
        S = P_inv + time[:, None, None] * M
        roots = cholesky(S)
        # A = -½S⁻¹M moves the offsets. The mean's drift is S⁻¹(score - ½Mw), with w its way to the mode at λ.
        gradient = times(P_inv, priors.means - means) + time[:, None] * score
        to_mode = solve_factored(roots, gradient[:, None])
        pulls = np.concatenate([score[:, None] - 0.5 * to_mode @ M, -0.5 * moved @ M], axis=1)
        mean_move, moves = np.split(step[:, None, None] * solve_factored(roots, pulls), [1], axis=1)
        means, moved = means + mean_move[:, 0], moved + moves
        # I + ΔA = S⁻¹(S - ½ΔM)
        S -= 0.5 * step[:, None, None] * M
        total += log_determinants(S) - log_determinants(S, roots)
    return Flowed(means[:, None] + (offsets @ moved if by_axes else moved), total)


def _grid(schedule: AnySchedule, priors: Kernels, start: Linearization) -> Grid:
    """The flows' steps. Those that all share come once, so that flows with one P and one M share their S too."""
    if isinstance(schedule, Schedule):
        return schedule.grid(np.zeros(1))
    d = np.maximum(stiffness(priors.covariances, start.information), pull(priors.covariances, start.score))
    return schedule.grid(d[:1] if (d == d[0]).all() else d)


def flow_prior(kernels: Kernels, observation: Observation) -> Kernels:
    means, covariances = predict(kernels, observation.model)
    return Kernels(means, invertible(covariances, observation.model))

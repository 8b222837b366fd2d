"""Particle flow in matrix form, for any dimension and any differentiable measurement model.

A flow moves a sample of the prior along dx = (A x + b) dλ + √Q dw until, at λ = 1, it is a sample of
the posterior. The drift is affine, so a Gaussian stays Gaussian, and it is enough to move its mean
and covariance. The symbols are the paper's.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pfl_sim.errors import InputError
from pfl_sim.flow.diffusion import Diffusion, FlowState, gromov_diffusion
from pfl_sim.flow.schedule import Schedule
from pfl_sim.model.geometry import Floats


def _vector_and_matrix(vector: ArrayLike, matrix: ArrayLike) -> tuple[Floats, Floats]:
    v, m = np.atleast_1d(np.asarray(vector, float)), np.atleast_2d(np.asarray(matrix, float))
    if v.ndim != 1 or m.shape != (len(v), len(v)):
        raise InputError(f"a vector of shape {v.shape} does not go with a covariance of shape {m.shape}")
    return v, m


class Gaussian:
    """N(mean, covariance), with shapes (n,) and (n, n)."""

    def __init__(self, mean: ArrayLike, covariance: ArrayLike) -> None:
        self.mean, self.covariance = _vector_and_matrix(mean, covariance)

    def __repr__(self) -> str:
        return f"Gaussian(mean={self.mean!r}, covariance={self.covariance!r})"


class Measurement:
    """An observation z = h(x) + v, with v ~ N(0, R).

    Args:
        value: z, of shape (m,).
        noise_covariance: R, of shape (m, m).
        function: h, from points of shape (..., n) to (..., m).
        jacobian: H, from one point to a matrix of shape (m, n).
    """

    def __init__(
        self,
        value: ArrayLike,
        noise_covariance: ArrayLike,
        function: Callable[[Floats], Floats],
        jacobian: Callable[[Floats], Floats],
    ) -> None:
        self.value, self.noise_covariance = _vector_and_matrix(value, noise_covariance)
        self.function, self.jacobian = function, jacobian


@dataclass(frozen=True, eq=False)
class Step:
    """One step of a flow: the matrices that it used, and where it ended."""

    time: float
    drift_matrix: Floats
    diffusion_matrix: Floats
    result: Gaussian


def _precision(covariance: Floats, owner: str) -> Floats:
    symmetric = np.abs(covariance - covariance.T).max() <= 1e-9 * np.abs(covariance).max() < np.inf
    if not (symmetric and np.linalg.eigvalsh(covariance)[0] > 0):
        raise InputError(f"the {owner}'s covariance should be symmetric and positive definite")
    return np.asarray(np.linalg.inv(covariance), float)


def flow_steps(prior: Gaussian, measurement: Measurement, schedule: Schedule, diffusion: Diffusion) -> Iterator[Step]:
    """The steps of `migrate`, one at a time. They stop early if the flow stops being finite."""
    P_inv = _precision(prior.covariance, "prior")
    R_inv = _precision(measurement.noise_covariance, "measurement")
    mean, covariance = prior.mean, prior.covariance
    for time, step in zip(schedule.times, schedule.steps, strict=True):
        H = np.atleast_2d(measurement.jacobian(mean))
        z = measurement.value - measurement.function(mean) + H @ mean
        M = H.T @ R_inv @ H
        S = P_inv + time * M
        if not np.isfinite(S).all():
            yield Step(time, S, S, Gaussian(mean * np.nan, covariance * np.nan))
            return
        state = FlowState(time, M, np.linalg.inv(S))
        S_inv, Q, Q_g = state.covariance, diffusion(state), gromov_diffusion(state)

        A = -0.5 * S_inv @ M - 0.5 * Q @ S
        b = S_inv @ H.T @ R_inv @ z + 0.5 * (Q - Q_g) @ (P_inv @ prior.mean + time * H.T @ R_inv @ z)

        transition = np.eye(len(mean)) + step * A
        mean = mean + step * (A @ mean + b)
        covariance = transition @ covariance @ transition.T + step * Q
        yield Step(time, A, Q, Gaussian(mean, (covariance + covariance.T) / 2))


def migrate(
    prior: Gaussian, measurement: Measurement, schedule: Schedule, diffusion: Diffusion = gromov_diffusion
) -> Gaussian:
    """Move a Gaussian prior (μ₀, P) toward the posterior, linearizing at the moving mean.

    Steps too coarse for the flow's stiffness give a result far from the posterior, or one that is not
    finite. That is returned as it is.
    """
    result = prior
    with np.errstate(over="ignore", invalid="ignore"):
        for step in flow_steps(prior, measurement, schedule, diffusion):
            result = step.result
    return result

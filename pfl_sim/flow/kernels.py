"""Particle flow in matrix form, for many Gaussian kernels at once.

A flow moves a sample of the prior along dx = (A x + b) dλ + √Q dw until, at λ = 1, it is a sample of
the posterior. The drift is affine, so a Gaussian stays Gaussian, and it is enough to move its mean
and covariance. The symbols are the paper's.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from pfl_sim.flow.diffusion import Diffusion, FlowState, diffusion_matrices, gromov_diffusion, no_diffusion
from pfl_sim.flow.schedule import AnySchedule
from pfl_sim.flow.stacks import product_eigenvalues, symmetric, symmetric_inverse, times
from pfl_sim.model.geometry import Floats, Indices


class Kernels(NamedTuple):
    """Gaussians, with shapes (kernels, n) and (kernels, n, n)."""

    means: Floats
    covariances: Floats

    def only(self, rows: Indices | slice) -> "Kernels":
        return Kernels(self.means[rows], self.covariances[rows])


class Linearization(NamedTuple):
    """All that a flow needs of the likelihood, at each kernel's moving mean."""

    information: Floats  # M = HᵀR⁻¹H, (kernels, n, n), or (1, n, n) if all share it
    score: Floats  # HᵀR⁻¹(z - h(μ)), the gradient of the log-likelihood, (kernels, n)

    @classmethod
    def of(cls, residuals: Floats, jacobians: Floats, precision: Floats) -> "Linearization":
        """From z - h(μ) as (kernels, m), H as (kernels, m, n), and R⁻¹ as (m, m) or (kernels, m, m)."""
        weighted = jacobians.mT @ precision
        return cls(weighted @ jacobians, times(weighted, residuals))


Linearize = Callable[[Floats], Linearization]


class KernelStep(NamedTuple):
    """One step of the flows: the λ and the matrices that each kernel used, and where it ended."""

    times: Floats
    drift_matrices: Floats
    diffusion_matrices: Floats
    result: Kernels


def stiffness(covariances: Floats, information: Floats) -> Floats:
    """d, the largest eigenvalue of PM: by how much the measurement outweighs each kernel."""
    return product_eigenvalues(covariances, information)[..., -1]


def pull(covariances: Floats, score: Floats) -> Floats:
    """The speed at which each flow sets out, in its prior's standard deviations.

    For an ordinary measurement it is about d. One that is far off, such as a count of 500 where 2 was expected, pulls
    much harder, and steps chosen by d alone would overshoot.
    """
    return np.sqrt(np.abs(np.sum(score * times(covariances, score), axis=-1)))


def kernel_steps(
    priors: Kernels, linearize: Linearize, schedule: AnySchedule, diffusion: Diffusion, heed_pull: bool = False
) -> Iterator[KernelStep]:
    """The steps of `migrate_kernels`, one at a time."""
    means, covariances = priors
    P_inv, identity = symmetric_inverse(covariances), np.eye(means.shape[-1])
    M, score = linearize(means)
    d = np.maximum(stiffness(covariances, M), pull(covariances, score) if heed_pull else 0.0)
    for number, (time, step) in enumerate(zip(*schedule.grid(d), strict=True)):
        if number:
            M, score = linearize(means)
        S = P_inv + time[:, None, None] * M
        S_inv = symmetric_inverse(S)
        gain, drift = S_inv @ M, times(S_inv, score)
        # A = -½(S⁻¹M + QS), which for Gromov's Q_g = S⁻¹MS⁻¹ is -S⁻¹M.
        if diffusion is gromov_diffusion:
            A, Q = -gain, gain @ S_inv
        else:
            Q = diffusion_matrices(diffusion, FlowState(time, np.broadcast_to(M, S.shape), S_inv))  # type: ignore[arg-type]
            A = -0.5 * (gain if diffusion is no_diffusion else gain + Q @ S)
            # Aμ + b is Gromov's drift, plus ½(Q - Q_g) times the gradient of the log-homotopy φ.
            gradient = times(P_inv, priors.means - means) + time[:, None] * score
            drift = drift + 0.5 * (times(Q, gradient) - times(gain, times(S_inv, gradient)))

        transition = identity + step[:, None, None] * A
        means = means + step[:, None] * drift
        covariances = symmetric(transition @ covariances @ transition.mT + step[:, None, None] * Q)
        yield KernelStep(time, A, Q, Kernels(means, covariances))


def migrate_kernels(
    priors: Kernels,
    linearize: Linearize,
    schedule: AnySchedule,
    diffusion: Diffusion = gromov_diffusion,
    heed_pull: bool = False,
) -> Kernels:
    """Move each prior (μ₀, P) toward its posterior, linearizing at its moving mean.

    `linearize` is given all the means, in order, so that each kernel may have a measurement of its own.
    A kernel whose flow diverges comes back as it is, perhaps not finite, and does the others no harm.
    With `heed_pull`, an automatic schedule takes the larger of d and `pull` as the stiffness.
    """
    result = priors
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        for step in kernel_steps(priors, linearize, schedule, diffusion, heed_pull):
            result = step.result
    return result

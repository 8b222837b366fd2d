"""Importance sampling with a flow-induced proposal.

The flow only approximates the posterior. Its result is a Gaussian, though, whose density is known, so
weighting its samples by prior × likelihood / proposal removes the error as the samples grow in number.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from pfl_sim.errors import InputError
from pfl_sim.flow.diffusion import Diffusion, gromov_diffusion
from pfl_sim.flow.kernels import Kernels
from pfl_sim.flow.migration import Gaussian, Measurement, as_kernels, migrate
from pfl_sim.flow.moments import point_moments
from pfl_sim.flow.schedule import AnySchedule
from pfl_sim.flow.stacks import cholesky, log_normal, log_normal_whitened
from pfl_sim.model.geometry import Floats


class KernelSamples(NamedTuple):
    """Samples of each kernel's posterior."""

    points: Floats  # (kernels, samples, n)
    log_weights: Floats  # the log of prior × likelihood / proposal, (kernels, samples)
    diverged: NDArray[np.bool_]  # the kernels whose flow left no Gaussian; their samples have no weight


def sample_kernels(
    priors: Kernels,
    proposals: Kernels,
    log_likelihood: Callable[[Floats], Floats],
    samples: int,
    rng: np.random.Generator,
) -> KernelSamples:
    """Draw `samples` (N_p) points from each proposal, and weight them.

    `log_likelihood` maps points of shape (kernels, samples, n) to (kernels, samples). It is the exact density,
    whatever the flow took it to be, and is -inf where a point is impossible.
    """
    roots = cholesky(proposals.covariances)
    diverged = ~np.isfinite(roots.sum(axis=(1, 2)) + proposals.means.sum(axis=1))
    # So that the likelihood is never asked about NaN, a diverged kernel's points lie about its prior mean.
    roots[diverged] = np.eye(roots.shape[-1])
    centres = np.where(diverged[:, None], priors.means, proposals.means)
    normals = rng.standard_normal((len(centres), samples, centres.shape[1]))
    points = centres[:, None] + normals @ roots.mT
    log_weights = (
        log_normal(points - priors.means[:, None], priors.covariances)
        + log_likelihood(points)
        - log_normal_whitened(normals, roots)
    )
    log_weights[diverged] = -np.inf
    return KernelSamples(points, log_weights, diverged)


@dataclass(frozen=True, eq=False)
class WeightedSamples:
    """Samples of the posterior.

    Attributes:
        points: (samples, n).
        log_weights: the log of prior × likelihood / proposal, not normalized.
        proposal: the migrated Gaussian that the points were drawn from.
    """

    points: Floats
    log_weights: Floats
    proposal: Gaussian

    @property
    def log_evidence(self) -> float:
        """The log of the mean weight, which estimates f(z)."""
        return float(logsumexp(self.log_weights) - np.log(len(self.log_weights)))

    @property
    def weights(self) -> Floats:
        """The weights, normalized to sum to 1."""
        return np.exp(self.log_weights - logsumexp(self.log_weights))

    @property
    def ess(self) -> float:
        """The effective sample size."""
        return float(1 / np.sum(self.weights**2))

    @property
    def posterior(self) -> Gaussian:
        """The weighted mean and covariance."""
        return Gaussian(*point_moments(self.weights, self.points))


def importance_sample(
    prior: Gaussian,
    measurement: Measurement,
    schedule: AnySchedule,
    diffusion: Diffusion = gromov_diffusion,
    *,
    samples: int,
    rng: np.random.Generator,
) -> WeightedSamples:
    """Migrate the prior, draw `samples` (N_p) points from the result, and weight them.

    Raises:
        FloatingPointError: the flow diverged, and left no Gaussian to draw from.
    """
    if samples < 1:
        raise InputError(f"samples should be at least 1, got {samples}")
    proposal = migrate(prior, measurement, schedule, diffusion)

    def log_likelihood(points: Floats) -> Floats:
        residuals = measurement.value - np.reshape(measurement.function(points[0]), (1, samples, -1))
        return log_normal(residuals, measurement.noise_covariance)

    drawn = sample_kernels(as_kernels(prior), as_kernels(proposal), log_likelihood, samples, rng)
    if drawn.diverged[0]:
        raise FloatingPointError("the flow diverged: take smaller steps, or evaluate them at their end")
    return WeightedSamples(drawn.points[0], drawn.log_weights[0], proposal)

"""Importance sampling with a flow-induced proposal.

The flow only approximates the posterior. Its result is a Gaussian, though, whose density is known, so
weighting its samples by prior × likelihood / proposal removes the error as the samples grow in number.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import logsumexp

from pfl_sim.errors import InputError
from pfl_sim.flow.diffusion import Diffusion, gromov_diffusion
from pfl_sim.flow.migration import Gaussian, Measurement, migrate
from pfl_sim.flow.schedule import Schedule
from pfl_sim.model.geometry import Floats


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
        weights = self.weights
        mean = weights @ self.points
        offsets = self.points - mean
        return Gaussian(mean, (offsets.T * weights) @ offsets)


def importance_sample(
    prior: Gaussian,
    measurement: Measurement,
    schedule: Schedule,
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
    finite = np.isfinite(proposal.mean).all() and np.isfinite(proposal.covariance).all()
    if not finite or np.linalg.eigvalsh(proposal.covariance)[0] <= 0:
        raise FloatingPointError("the flow diverged: take smaller steps, or evaluate them at their end")
    normals = rng.standard_normal((samples, len(prior.mean)))
    points = proposal.mean + normals @ np.linalg.cholesky(proposal.covariance).T
    residuals = measurement.value - np.reshape(measurement.function(points), (samples, -1))
    log_weights = (
        _log_normal(points - prior.mean, prior.covariance)
        + _log_normal(residuals, measurement.noise_covariance)
        - _log_normal(points - proposal.mean, proposal.covariance)
    )
    return WeightedSamples(points, log_weights, proposal)


def _log_normal(offsets: Floats, covariance: Floats) -> Floats:
    factor = np.linalg.cholesky(covariance)
    whitened = solve_triangular(factor, offsets.T, lower=True)
    return -0.5 * (whitened**2).sum(axis=0) - np.log(np.sqrt(2 * np.pi) * np.diag(factor)).sum()

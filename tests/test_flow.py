"""The matrix form, through the public API, against answers known independently."""

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize_scalar

from pfl_sim import (
    FlowState,
    Gaussian,
    InputError,
    Measurement,
    OptimizedDiffusion,
    Schedule,
    gromov_diffusion,
    importance_sample,
    migrate,
    no_diffusion,
)
from pfl_sim.flow.importance import WeightedSamples, sample_kernels
from pfl_sim.flow.kernels import Kernels, Linearization, migrate_kernels
from pfl_sim.flow.schedule import AutoSchedule


def own_diffusion(state):
    return np.diag(np.diag(state.covariance))


every_diffusion = pytest.mark.parametrize(
    "diffusion", [no_diffusion, gromov_diffusion, OptimizedDiffusion(0.1), OptimizedDiffusion(0.5, 1), own_diffusion]
)


def linear_problem(n, m):
    """A correlated prior, a measurement, the Kalman posterior and the evidence."""
    rng = np.random.default_rng(n)
    root, H, z, mean = rng.normal(size=(n, n)), rng.normal(size=(m, n)), rng.normal(size=m), rng.normal(size=n)
    P, R = root @ root.T / n + 0.3 * np.eye(n), 0.5 * np.eye(m) + 0.2
    innovation = H @ P @ H.T + R
    gain = P @ H.T @ np.linalg.inv(innovation)
    posterior = Gaussian(mean + gain @ (z - H @ mean), P - gain @ H @ P)
    evidence = stats.multivariate_normal(H @ mean, innovation).pdf(z)
    return Gaussian(mean, P), Measurement(z, R, lambda x: x @ H.T, lambda x: H), posterior, evidence


def distance(first, second):
    return max(np.abs(first.mean - second.mean).max(), np.abs(first.covariance - second.covariance).max())


@pytest.mark.parametrize(
    ("beta", "first_step", "steps"), [(1.3, 1e-13, 110), (1.5, 1e-7, 39), (1.5, 1e-5, 27), (2, 1e-4, 14), (1, 0.1, 10)]
)
def test_schedules(beta, first_step, steps):
    schedule = Schedule(beta, first_step)
    assert len(schedule.steps) == steps
    assert schedule.steps.sum() == pytest.approx(1)
    np.testing.assert_allclose(schedule.steps[:-1], first_step * beta ** np.arange(steps - 1.0))
    assert (schedule.times[0], Schedule(beta, first_step, "end").times[-1]) == (0, 1)


@pytest.mark.parametrize("arguments", [(1, 1e-10), (0.5, 0.1), (2, 0), (2, 0.1, "middle")])
def test_bad_schedules_are_refused(arguments):
    with pytest.raises(InputError):
        Schedule(*arguments)


@every_diffusion
@pytest.mark.parametrize(("n", "m"), [(3, 1), (10, 4)])
@pytest.mark.parametrize("evaluate_at", ["start", "end"])
def test_every_flow_converges_to_the_kalman_posterior(diffusion, n, m, evaluate_at):
    prior, measurement, posterior, _ = linear_problem(n, m)
    coarse, fine = (
        distance(migrate(prior, measurement, Schedule(1 + 4 * step, step / 4, evaluate_at), diffusion), posterior)
        for step in (1e-2, 1e-3)
    )
    assert fine < 0.02 < distance(prior, posterior) / 10
    assert fine < max(coarse / 5, 1e-10)


@pytest.mark.parametrize(("n", "m"), [(3, 1), (10, 4)])
def test_one_gromov_step_is_exact_at_the_steps_end_only(n, m):
    prior, measurement, posterior, _ = linear_problem(n, m)
    assert distance(migrate(prior, measurement, Schedule(1, 1, "end")), posterior) < 1e-12
    assert distance(migrate(prior, measurement, Schedule(1, 1, "start")), posterior) > 0.1


@pytest.mark.parametrize("alpha", [0.01, 0.1, 0.5, 500])
@pytest.mark.parametrize("rank", [1, 3])
def test_the_optimized_diffusion_minimises_the_papers_objective(alpha, rank):
    H = np.random.default_rng(1).normal(size=(rank, 3))
    M = H.T @ H
    S = np.linalg.inv(linear_problem(3, 1)[0].covariance) + 0.3 * M
    state = FlowState(0.3, M, np.linalg.inv(S))

    def objective(c):
        magnitudes = np.abs(np.linalg.eigvals(-0.5 * state.covariance @ M - 0.5 * (2 * c * state.covariance) @ S))
        return magnitudes.max() / magnitudes.min() + alpha * c

    best = minimize_scalar(objective, bounds=(1e-9, 100), method="bounded", options={"xatol": 1e-9}).x
    np.testing.assert_allclose(OptimizedDiffusion(alpha)(state), 2 * best * state.covariance, rtol=1e-4, atol=1e-6)


@every_diffusion
def test_weights_correct_a_coarse_flow(diffusion):
    prior, measurement, posterior, evidence = linear_problem(3, 1)
    # Where each flow errs on the wide side: too narrow a proposal would have weights of infinite variance.
    schedule, rng = Schedule(2, 0.1, "start" if diffusion is gromov_diffusion else "end"), np.random.default_rng(0)
    result = importance_sample(prior, measurement, schedule, diffusion, samples=400_000, rng=rng)
    error = 5 * np.sqrt(posterior.covariance.max() ** 2 * 2 / result.ess)
    assert distance(result.posterior, posterior) < error
    assert np.exp(result.log_evidence) == pytest.approx(evidence, rel=5 * np.sqrt(1 / result.ess - 1 / 400_000))


def test_evidence_and_moments_approach_quadrature_as_one_over_root_n():
    prior = Gaussian([0.3, -0.2], [[1.0, 0.6], [0.6, 0.8]])
    measurement = Measurement(
        0.9, 0.5, lambda x: x[..., :1] + 0.05 * x[..., 1:] ** 2, lambda x: np.array([[1, 0.1 * x[1]]])
    )
    grid = np.stack(np.meshgrid(*[np.linspace(-7, 7, 281)] * 2), axis=-1).reshape(-1, 2)
    mass = 0.05**2 * stats.multivariate_normal(prior.mean, prior.covariance).pdf(grid)
    mass *= stats.norm(measurement.function(grid)[:, 0], 0.5**0.5).pdf(0.9)
    exact = [mass.sum(), *np.average(grid, 0, mass), *np.cov(grid.T, aweights=mass, ddof=0).ravel()]

    def errors(samples):
        rng, rows = np.random.default_rng(samples), []
        for _ in range(100):
            result = importance_sample(prior, measurement, Schedule(2, 0.2, "end"), samples=samples, rng=rng)
            rows.append([np.exp(result.log_evidence), *result.posterior.mean, *result.posterior.covariance.ravel()])
        return np.array(rows) - exact

    few, many = errors(200), errors(20_000)
    assert (np.abs(many.mean(axis=0)) < 4 * stats.sem(many)).all()
    # A hundred times the samples should give a tenth of the error; 100 repeats fix a ratio to about 10%.
    np.testing.assert_allclose(np.sqrt((few**2).mean(axis=0) / (many**2).mean(axis=0)), 10, rtol=0.4)


def test_a_diverged_flow_is_an_error_not_a_silent_nan():
    prior, measurement, _, _ = linear_problem(3, 1)
    with pytest.raises(FloatingPointError):
        importance_sample(
            prior, measurement, Schedule(1, 0.01), OptimizedDiffusion(1e-12), samples=9, rng=np.random.default_rng(0)
        )


@pytest.mark.parametrize("covariance", [np.zeros((3, 3)), -np.eye(3), np.triu(np.ones((3, 3))), np.eye(3) * np.nan])
def test_a_prior_needs_a_proper_covariance(covariance):
    with pytest.raises(InputError, match="covariance"):
        migrate(Gaussian(np.zeros(3), covariance), linear_problem(3, 1)[1], Schedule(2, 0.1))


@pytest.mark.parametrize("steps", [None, 5])
def test_every_automatic_step_contracts_alike(steps):
    stiffness = np.array([0.0, 3.0, 1e9])
    times, lengths = AutoSchedule(steps).grid(stiffness)
    np.testing.assert_allclose(lengths.sum(axis=0), 1)
    np.testing.assert_allclose(np.cumsum(lengths, axis=0), times)
    factors = (1 + times * stiffness) / (1 + (times - lengths) * stiffness)
    for kernel, count in enumerate([steps or 8, steps or 8, steps or 52]):
        np.testing.assert_allclose(factors[:count, kernel], (1 + stiffness[kernel]) ** (1 / count))
        assert not lengths[count:, kernel].any()


@pytest.mark.parametrize("steps", [0, 2.5, 10**9])
def test_bad_automatic_schedules_are_refused(steps):
    with pytest.raises(InputError, match="steps"):
        AutoSchedule(steps)


@every_diffusion
@pytest.mark.parametrize("schedule", [Schedule(1.5, 1e-3), AutoSchedule()])
def test_kernels_move_together_as_they_would_alone_and_a_broken_one_harms_no_other(diffusion, schedule):
    prior = linear_problem(3, 1)[0]
    priors = Kernels(prior.mean + np.arange(3.0, 7)[:, None], prior.covariance * np.c_[[1, 0.1, 3, 1]][..., None])
    ranges = np.array([5.0, 7.5, 8.0, np.nan])

    def length(x):
        return np.linalg.norm(x, axis=-1, keepdims=True)

    def linearize(means):
        return Linearization.of(ranges[:, None] - length(means), (means / length(means))[:, None], np.eye(1) / 0.1)

    moved = migrate_kernels(priors, linearize, schedule, diffusion)
    for k in range(3):
        measurement = Measurement(ranges[k], 0.1, length, lambda x: x / length(x))
        alone = migrate(Gaussian(priors.means[k], priors.covariances[k]), measurement, schedule, diffusion)
        assert distance(alone, Gaussian(moved.means[k], moved.covariances[k])) < 1e-9
    drawn = sample_kernels(priors, moved, lambda x: -length(x)[..., 0], 50, np.random.default_rng(0))
    assert drawn.diverged.tolist() == np.isneginf(drawn.log_weights).all(axis=1).tolist() == [False, False, False, True]


def test_each_kernel_gets_its_own_evidence_and_moments():
    prior, measurement, posterior, evidence = linear_problem(3, 1)
    priors = Kernels(np.stack([prior.mean + 1, prior.mean]), np.stack([np.eye(3), prior.covariance]))
    proposals = Kernels(priors.means, 1.5 * priors.covariances)
    noise = stats.norm(measurement.value[0], measurement.noise_covariance[0, 0] ** 0.5)
    rng = np.random.default_rng(0)
    drawn = sample_kernels(priors, proposals, lambda x: noise.logpdf(measurement.function(x)[..., 0]), 100_000, rng)
    second = WeightedSamples(drawn.points[1], drawn.log_weights[1], prior)
    error = 5 / np.sqrt(second.ess)
    assert np.exp(second.log_evidence) == pytest.approx(evidence, rel=error)
    assert distance(second.posterior, posterior) < error * 2**0.5 * posterior.covariance.max()


def test_a_diffusion_of_the_wrong_shape_is_named():
    def scalar(state):
        return 1.0

    with pytest.raises(InputError, match=r"scalar should return the shape \(3, 3\)"):
        migrate(*linear_problem(3, 1)[:2], AutoSchedule(), scalar)

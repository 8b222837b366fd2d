"""The compiled TDOA kernels against the matrix form and against plain NumPy."""

import itertools
from dataclasses import replace

import numba
import numpy as np
import pytest
from scipy import stats

from pfl_sim import OptimizedDiffusion, Schedule, gromov_diffusion, no_diffusion
from pfl_sim.flow.compiled import update
from pfl_sim.flow.compiled.intrinsics import exp2
from pfl_sim.flow.compiled.migration import Flow
from pfl_sim.flow.compiled.stiffness import mean_matrices
from pfl_sim.flow.compiled.tdoa import curvature_variance, gate
from pfl_sim.flow.compiled.update import FlowUpdate, pack, sample_precision, tdoa_problem, unpack
from pfl_sim.flow.compiled.weighting import COLUMNS, Pairs, accumulate
from pfl_sim.flow.diffusion import rank_one_form
from pfl_sim.flow.migration import flow_steps
from pfl_sim.flow.schedule import AutoSchedule
from pfl_sim.model.geometry import Region
from pfl_sim.model.tdoa import range_difference_gradients, range_differences
from tests.helpers import shipped

PAPER = shipped("pfl-os").scenario.build()
# No coordinate of its first pair is zero, which would hide a term.
SKEWED = replace(PAPER, receivers=PAPER.receivers + np.outer([1, -2, 0, 0, 0, 0], [30, 170, -240]))
CORRELATED = np.array([[4.0, 1.5, -1.0], [1.5, 3.0, 0.5], [-1.0, 0.5, 2.0]])


class Replay:
    """Gives both precisions, and the reference, the same normals."""

    def __init__(self, samples):
        self.normals, self.used = np.random.default_rng(0).standard_normal((4, samples), np.float32), 0

    def standard_normal(self, shape, real):
        self.used += shape[1]
        return self.normals[:, self.used - shape[1] : self.used].astype(real, order="C")


@pytest.mark.parametrize("diffusion", [no_diffusion, gromov_diffusion, OptimizedDiffusion(0.1)])
@pytest.mark.parametrize("evaluate_at", ["start", "end"])
@pytest.mark.parametrize("fixed", [[], ["z=[50, 50]"], ["x=[0, 0]", "z=[50, 50]"]])
def test_compiled_migration_equals_the_matrix_form(diffusion, evaluate_at, fixed):
    setup, rng = shipped("pfl-os", *fixed).scenario.build().centred, np.random.default_rng(0)
    free, sensor = setup.region.free, setup.sensors[3]
    means = rng.uniform(-500, 500, (70, 3)) * free
    kernels = pack(means, np.tile(900 * CORRELATED * np.outer(free, free), (70, 1, 1)))
    measured = range_differences(means + rng.normal(0, 40, (70, 3)) * free, sensor[None])[:, 0]
    flow = FlowUpdate(setup, Schedule(1.8, 1e-5, evaluate_at), diffusion, 1)
    # Behind a lambda the diffusion is unknown to the compiled path, and runs through the matrix form.
    general = replace(flow, diffusion=lambda state: diffusion(state))
    results = [f.propose(kernels, np.arange(70), measured, sensor, setup.range_std) for f in (flow, general)]
    np.testing.assert_allclose(*results, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("diffusion", [no_diffusion, gromov_diffusion, OptimizedDiffusion(0.1)])
@pytest.mark.parametrize("schedule", [AutoSchedule(), AutoSchedule(5), AutoSchedule(30, "start")], ids=str)
def test_each_kernel_takes_the_matrix_forms_automatic_steps(diffusion, schedule):
    rng, sensor = np.random.default_rng(0), SKEWED.sensors[0]
    means, scales = rng.uniform(-500, 500, (4, 3)), np.array([0.01, 3000, 1, 50])
    kernels, kernel_of = pack(means, np.multiply.outer(scales, CORRELATED)), np.array([0, 1, 1, 3])
    measured = range_differences(means[kernel_of] + rng.normal(0, 5, (4, 3)), sensor[None])[:, 0]
    flow = FlowUpdate(SKEWED, schedule, diffusion, 1)
    general = replace(flow, diffusion=lambda state: diffusion(state))
    results = [f.propose(kernels, kernel_of, measured, sensor, 0.75) for f in (flow, general)]
    np.testing.assert_allclose(*results, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("diffusion", [gromov_diffusion, OptimizedDiffusion(0.1)])
def test_the_mean_matrices_are_the_matrix_forms(diffusion):
    sensor, schedule, weights = SKEWED.sensors[0], Schedule(3, 1e-3), np.array([0.3, 0.7])
    means, covariances = np.array([[300.0, -200, 100], [280, -150, 60]]), np.multiply.outer([90, 40], CORRELATED)
    ranges = range_differences(means + 9, sensor[None])[:, 0]
    expected = 0
    for k, measured in itertools.product(range(2), ranges):
        problem = tdoa_problem(SKEWED.region, means[k], covariances[k], sensor, measured, 0.75)
        steps = flow_steps(*problem, schedule, diffusion)
        expected += weights[k] / 2 * np.array([(step.drift_matrix, step.diffusion_matrix) for step in steps])
    arguments = Flow(0.75**2, *rank_one_form(diffusion, 3)), schedule.times, schedule.steps
    found = mean_matrices(pack(means, covariances), weights, ranges, sensor, *arguments)
    np.testing.assert_allclose(np.stack(found, axis=1), expected, rtol=1e-6, atol=1e-6)


def weighted_plainly(mean, samples, offset=5, **options):
    """A flow's update of one kernel; and its proposal's covariance, samples and weights from SciPy's densities."""
    mean, P, sensor = np.array(mean), 100 * CORRELATED, SKEWED.sensors[0]
    kernel, measured = pack(mean, P)[None], range_differences(mean + offset, sensor[None])
    flow, rng = FlowUpdate(SKEWED, Schedule(2, 1e-3), gromov_diffusion, samples, **options), Replay(samples)
    result = flow(kernel, 0, measured, rng)
    assert rng.used == samples

    m, C = unpack(flow.propose(kernel, np.arange(1), measured, sensor, 0.75)[0])
    x = m + (np.linalg.cholesky(C) @ rng.normals[:3]).T
    w = stats.multivariate_normal(mean, P).pdf(x) / stats.multivariate_normal(m, C).pdf(x)
    w *= stats.norm(range_differences(x, sensor[None])[:, 0], 0.75).pdf(measured)
    return result, C, x, w * ((np.abs(x) <= 1000).all(axis=1) | (not flow.confined))


@pytest.fixture
def small_exact_blocks(monkeypatch):
    monkeypatch.setattr(update, "FLOAT32_RANGE_TO_NOISE", 0)
    monkeypatch.setattr(update, "BLOCK", 37)


@pytest.mark.usefixtures("small_exact_blocks")
@pytest.mark.parametrize(("samples", "confined"), [(37, True), (250, True), (100, False)])
@pytest.mark.parametrize("mean", [[300.0, -200.0, 100.0], [990.0, -995.0, 995.0]], ids=["inside", "cut"])
def test_fused_weighting_equals_plain_weighting(samples, confined, mean):
    result, C, x, w = weighted_plainly(mean, samples, confined=confined)
    ess = w.sum() ** 2 / (w**2).sum()
    blended = (ess * np.cov(x.T, aweights=w, ddof=0) + 4 * C) / (ess + 4)
    np.testing.assert_allclose([*result.evidence, *result.ess], [w.mean(), ess], rtol=1e-9)
    np.testing.assert_allclose(result.kernels[0], pack(np.average(x, 0, w), blended), rtol=1e-8)


@pytest.mark.usefixtures("small_exact_blocks")
@pytest.mark.parametrize("covariance", ["samples", "flow", "kalman"])
def test_the_other_covariances_of_an_updated_kernel(covariance):
    mean = np.array([300.0, -200.0, 100.0])
    result, C, x, w = weighted_plainly(mean, 100, covariance=covariance)
    H = range_difference_gradients(mean, SKEWED.sensors[:1])
    kalman = np.linalg.inv(np.linalg.inv(100 * CORRELATED) + H.T @ H / 0.75**2)
    expected = {"samples": np.cov(x.T, aweights=w, ddof=0), "flow": C, "kalman": kalman}[covariance]
    np.testing.assert_allclose(result.kernels[0], pack(np.average(x, 0, w), expected), atol=2e-3)


@pytest.mark.usefixtures("small_exact_blocks")
def test_normalized_evidence_is_the_weighted_mean_of_the_likelihood():
    mean, sensor = np.array([300.0, -200.0, 100.0]), SKEWED.sensors[:1]
    result, _, x, w = weighted_plainly(mean, 100, normalized=True)
    likelihoods = stats.norm(range_differences(x, sensor)[:, 0], 0.75).pdf(range_differences(mean + 5, sensor))
    np.testing.assert_allclose(result.evidence, np.average(likelihoods, weights=w / likelihoods))


def test_the_covariance_of_one_sample_is_definite():
    result = weighted_plainly([300.0, -200.0, 100.0], 1, covariance="samples")[0]
    assert 1e-6 < np.linalg.eigvalsh(unpack(result.kernels[0])[1]).min() < 1e-2


@pytest.mark.usefixtures("small_exact_blocks")
@pytest.mark.parametrize("offset", [5, 500], ids=["near", "with tiny weights"])
def test_draws_from_a_pair_are_its_samples_resampled(offset):
    result, _, x, w = weighted_plainly([300.0, -200.0, 100.0], 100, offset, gate_width=99.0, keep_samples=True)
    picked = np.searchsorted(np.cumsum(w) / w.sum(), (np.arange(500) + 0.7) / 500)
    np.testing.assert_allclose(result.draw(np.array([500]), np.array([0.7])), x[picked])


def test_the_precision_follows_the_ratio_of_range_to_noise():
    noises = SKEWED.reach / SKEWED.speed / np.array([1.9e4, 2.1e4])
    assert [sample_precision(replace(SKEWED, noise_std=noise)) for noise in noises] == [np.float32, np.float64]


def test_a_fixed_axis_is_left_out_of_the_weights():
    plane = replace(SKEWED, region=Region(np.array([-1e3, 0, -1e3]), np.array([1e3, 0, 1e3])))
    mean, P = np.array([300.0, 0, 100]), CORRELATED * np.outer([1, 0, 1], [1, 0, 1])
    measured = range_differences(mean, plane.sensors[:1])
    flow = FlowUpdate(plane, Schedule(2, 1e-2, "end"), gromov_diffusion, 50, covariance="samples")
    result = flow(pack(mean, P)[None], 0, measured + 1, Replay(50))
    H = range_difference_gradients(mean, plane.sensors[:1])[0]
    assert result.evidence == pytest.approx(stats.norm(0, np.sqrt(0.75**2 + H @ P @ H)).pdf(1), rel=0.01)
    assert not unpack(result.kernels[0])[1][1].any()


def left_out_by_linearizing(mean, P, sensor):
    """The mean square of the second-order term, from a numerical Hessian."""
    ahead, behind = (range_difference_gradients(mean + h * np.eye(3), sensor[None])[:, 0] for h in (0.01, -0.01))
    G = (ahead - behind) / 0.02
    return np.trace(G @ P @ G @ P) / 2 + np.trace(G @ P) ** 2 / 4


def test_the_gate_allows_for_the_kernel_the_noise_and_the_curvature():
    mean, P, sensor = np.array([300.0, -200.0, 100.0]), 3000 * CORRELATED, SKEWED.sensors[0]
    H = range_difference_gradients(mean, sensor[None])[0]
    std = np.sqrt(H @ P @ H + 20.0**2 + left_out_by_linearizing(mean, P, sensor))
    ranges = range_differences(mean, sensor[None]) + 2.5 * std * np.array([-1 - 1e-8, -1 + 1e-8, 1 - 1e-8, 1 + 1e-8])
    flow = FlowUpdate(replace(SKEWED, noise_std=1e-9), Schedule(1, 1, "end"), gromov_diffusion, 1, 2.5)
    result = replace(flow, sharpest=20 / SKEWED.baselines[0])(np.tile(pack(mean, P), (2, 1)), 0, ranges, Replay(1))
    assert (result.kernel_of.tolist(), result.measurement_of.tolist()) == ([0, 0, 1, 1], [1, 2, 1, 2])


def test_widening_adds_the_curvatures_variance_along_the_gain():
    mean, P, sensor = np.array([300.0, -200.0, 100.0]), 3000 * CORRELATED, SKEWED.sensors[0]
    flow = FlowUpdate(SKEWED, Schedule(9, 1e-3, "end"), gromov_diffusion, 1)
    arguments = pack(mean, P)[None], np.arange(1), range_differences(mean + 5, sensor[None]), sensor, 0.75
    (m, flat), (_, wide) = (unpack(replace(flow, widen=widen).propose(*arguments)[0]) for widen in (False, True))
    H = range_difference_gradients(m, sensor[None])[0]
    gain = P @ H / (H @ P @ H)
    np.testing.assert_allclose(wide - flat, left_out_by_linearizing(m, flat, sensor) * np.outer(gain, gain), rtol=1e-5)


@pytest.mark.parametrize(
    ("config", "settings", "real"),
    [
        ("pfl-os", [], np.float32),
        ("pfl-os", ["noise_std=9e-5"], np.float32),  # just inside the rule
        ("radio", [], np.float32),  # map coordinates in the millions
        ("radio", ["noise_std=1e-12"], np.float64),
        ("pfl-os", ["noise_std=1e-9"], np.float64),
    ],
)
def test_float32_is_used_only_where_it_agrees_with_float64(config, settings, real, monkeypatch):
    setup = shipped(config, *settings).scenario.build().centred
    assert sample_precision(setup) is real
    sigma, mean = setup.range_std, 0.9 * setup.region.upper
    arguments = pack(mean, 25 * sigma**2 * CORRELATED)[None], 0, range_differences(mean + sigma, setup.sensors[:1])
    flow = FlowUpdate(setup, Schedule(2, 1e-2, "end"), gromov_diffusion, 5000)
    chosen = flow(*arguments, Replay(5000))
    monkeypatch.setattr(update, "FLOAT32_RANGE_TO_NOISE", 0)
    exact = flow(*arguments, Replay(5000))
    assert chosen.evidence == pytest.approx(exact.evidence, rel=2e-3)
    assert np.abs(chosen.kernels[0, :3] - exact.kernels[0, :3]).max() < 5e-3 * sigma
    assert np.abs(chosen.kernels[0, 3:] - exact.kernels[0, 3:]).max() < 0.1 * sigma**2

    # The model is nearly linear at this scale, so the evidence itself is known.
    H = range_difference_gradients(mean, setup.sensors[:1])[0]
    linear = stats.norm(range_differences(mean, setup.sensors[:1]), sigma * np.sqrt(1 + 25 * H @ CORRELATED @ H))
    assert chosen.evidence == pytest.approx(linear.pdf(arguments[2]), rel=0.02)


@pytest.mark.parametrize(("real", "tolerance"), [(np.float32, 4e-6), (np.float64, 1e-14)])
def test_the_polynomial_exponential(real, tolerance):
    compiled = numba.njit(lambda x: exp2(x))
    x = np.linspace(-62, 0, 2001).astype(real)
    np.testing.assert_allclose([compiled(value) for value in x], np.exp2(x.astype(float)), rtol=tolerance)


def test_the_curvature_variance_is_the_mean_square_of_the_linearization_error():
    mean, P, sensor = np.array([300.0, -200.0, 100.0]), 50 * CORRELATED, PAPER.sensors[3:4]
    offsets = np.random.default_rng(0).multivariate_normal(np.zeros(3), P, 200_000)
    linear = range_differences(mean, sensor) + offsets @ range_difference_gradients(mean, sensor).T
    squares = (range_differences(mean + offsets, sensor) - linear).ravel() ** 2
    compiled = numba.njit(lambda x, P, a, b: curvature_variance(x, P, a, b))
    value = compiled(tuple(mean), tuple(pack(mean, P)[3:]), *map(tuple, sensor[0]))
    assert value == pytest.approx(squares.mean(), abs=4 * stats.sem(squares))


def test_a_diverged_flow_has_no_weight_and_is_counted():
    kernel = pack(np.array([100.0, 0, 0]), 3e5 * np.eye(3))[None]
    result = FlowUpdate(PAPER, Schedule(1, 0.1), no_diffusion, 64)(kernel, 0, np.array([500.0]), Replay(64))
    assert (result.diverged, result.evidence.tolist()) == (1, [0])


@pytest.mark.parametrize("entry", range(9))
@pytest.mark.parametrize("size", [0.99, 1.01])
def test_a_flow_has_diverged_beyond_five_diagonals(entry, size):
    half, proposal = np.array([3.0, 4.0, 12.0]), np.zeros((1, 9))
    proposal[0, entry] = size * 130.0 ** (1 if entry < 3 else 2)
    arguments = pack(np.zeros(3), CORRELATED)[None], np.arange(1), proposal, np.zeros(1), PAPER.sensors[0], 1.0, half
    assert accumulate(np.zeros((1, COLUMNS)), np.zeros((4, 1)), Pairs(*arguments)) == (size > 1)


def test_a_kernel_on_a_receiver_has_a_bounded_curvature():
    sensor, P = SKEWED.sensors[0], 4 * np.eye(3)
    # Nearer than half the kernel's width counts as that far: the Hessian is then about I / √3, and the gate is known.
    std = np.sqrt(4 + 0.5 * 3 * 16 / 3 + 0.25 * 144 / 3)
    ranges = -SKEWED.baselines[0] + std * np.array([0.99, 1.01])
    assert gate(pack(sensor[0], P)[None], ranges, sensor, 0.0, 1.0)[1].tolist() == [0]
    assert gate(pack(sensor[0], 0 * P)[None], ranges[:1], sensor, 100.0, 1.0)[1].tolist() == [0]

"""The compiled TDOA kernels against the matrix form and against plain NumPy."""

from dataclasses import replace

import numba
import numpy as np
import pytest
from scipy import stats

from pfl_sim import OptimizedDiffusion, Schedule, gromov_diffusion, no_diffusion
from pfl_sim.flow.compiled import update
from pfl_sim.flow.compiled.intrinsics import exp2
from pfl_sim.flow.compiled.tdoa import curvature_variance
from pfl_sim.flow.compiled.update import FlowUpdate, pack, sample_precision, unpack
from pfl_sim.model.tdoa import range_difference_gradients, range_differences
from tests.helpers import shipped

PAPER = shipped("pfl-os").scenario.build()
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


@pytest.mark.parametrize("samples", [37, 20_000])
@pytest.mark.parametrize("mean", [[300.0, -200.0, 100.0], [300.0, -995.0, 100.0]], ids=["inside", "cut"])
def test_fused_weighting_equals_plain_weighting(samples, mean, monkeypatch):
    monkeypatch.setattr(update, "FLOAT32_RANGE_TO_NOISE", 0)
    mean, P, sensor = np.array(mean), 100 * CORRELATED, PAPER.sensors[3]
    kernel, measured = pack(mean, P)[None], range_differences(mean + 5, sensor[None])
    flow, rng = FlowUpdate(PAPER, Schedule(2, 1e-3), gromov_diffusion, samples), Replay(samples)
    result = flow(kernel, 3, measured, rng)

    m, C = unpack(flow.propose(kernel, np.arange(1), measured, sensor, 0.75)[0])
    x = m + (np.linalg.cholesky(C) @ rng.normals[:3]).T
    w = stats.multivariate_normal(mean, P).pdf(x) / stats.multivariate_normal(m, C).pdf(x)
    w *= stats.norm(range_differences(x, sensor[None])[:, 0], 0.75).pdf(measured) * (np.abs(x) <= 1000).all(axis=1)
    ess = w.sum() ** 2 / (w**2).sum()
    blended = (ess * np.cov(x.T, aweights=w, ddof=0) + 4 * C) / (ess + 4)
    np.testing.assert_allclose([*result.evidence, *result.ess], [w.mean(), ess], rtol=1e-9)
    np.testing.assert_allclose(result.kernels[0], pack(np.average(x, 0, w), blended), rtol=1e-8)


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

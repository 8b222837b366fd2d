"""What every filter does with a series: gaps, smoothing, uneven steps, stepping online, and saying when it is lost."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

from benchmarks.filter_models import TRIED
from pfl_sim import Gaussian, InputWarning, Noise, OnlineFilter, StateSpaceModel, run_filter
from tests.test_filters import FILTERS, MANY, POISSON, PRIOR, F, H, Q, R, assert_agrees, monte_carlo_error, rmse

EXACT = ("EKF", "UKF", "PFL-M")
TIMES, INPUTS = np.array([0.4, 0.5, 2.0, 2.0, 3.1]), np.array([1.0, -2.0, 0.0, 3.0, 0.5])
PUSH = np.array([1.0, 0.0, -0.5])


def driven():
    return StateSpaceModel(
        PRIOR,
        lambda x, dt, u: x + dt * (x @ F.T / 4 + u * PUSH),
        lambda dt: (0.1 + dt) * Q,
        H,
        lambda k: k * R,
        dt=0.4,
        u=0,
    )


def with_gaps(measurements):
    measurements[1], measurements[3, 0] = np.nan, np.nan
    return measurements


def conditioned(measurements):
    """Every state's moments under `driven`, given these first measurements, from the joint Gaussian of all."""
    maps, means, noises = [np.eye(3, 18)], [PRIOR.mean], [PRIOR.covariance]
    for k, (dt, u) in enumerate(zip(np.diff(TIMES, prepend=0), INPUTS, strict=True), 1):
        A = np.eye(3) + dt * F / 4
        maps.append(A @ maps[-1] + np.eye(3, 18, 3 * k))
        means.append(A @ means[-1] + dt * u * PUSH)
        noises.append((0.1 + dt) * Q)
    mean, C = np.concatenate(means[1:]), np.vstack(maps[1:]) @ linalg.block_diag(*noises) @ np.vstack(maps[1:]).T
    seen = np.flatnonzero(np.isfinite(measurements))
    G, z = np.kron(np.eye(5), H)[seen], measurements.ravel()[seen]
    S = G @ C @ G.T + np.kron(np.diag(np.arange(1, 6)), R)[np.ix_(seen, seen)]
    gain, evidence = C @ G.T @ np.linalg.inv(S), stats.multivariate_normal(G @ mean, S).logpdf(z)
    covariances = (C - gain @ G @ C).reshape(5, 3, 5, 3)[range(5), :, range(5)]
    return (mean + gain @ (z - G @ mean)).reshape(5, 3), covariances, evidence


@pytest.mark.parametrize("name", FILTERS)
def test_smoothing_with_gaps_uneven_steps_inputs_and_changing_noise_is_the_exact_posterior(name):
    measurements = with_gaps(driven().simulate(5, 1, times=TIMES, inputs=INPUTS).measurements)
    settings = {} if name in EXACT else MANY[name]
    found = run_filter(driven(), measurements, name, smooth=True, times=TIMES, inputs=INPUTS, rng=2, **settings)
    evidence = np.diff([conditioned(measurements[:k])[2] for k in range(1, 6)], prepend=0)
    assert found.log_evidence[1] == 0
    if name == "EDH":
        found.log_evidence[1] = np.nan
    assert_agrees(
        found, (*conditioned(measurements)[:2], evidence), 1e-6 if name in EXACT else monte_carlo_error(found)
    )


@pytest.mark.parametrize("name", FILTERS)
def test_stepping_online_gives_the_batch_numbers(name):
    measurements = with_gaps(driven().simulate(5, 1).measurements)
    batch = run_filter(driven(), measurements, name, times=TIMES, inputs=INPUTS, rng=2)
    online = OnlineFilter(driven(), name, rng=2)
    for k, (z, time, u) in enumerate(zip(measurements, TIMES, INPUTS, strict=True)):
        belief = online.step(None if k == 1 else z, time=time, u=u)
        np.testing.assert_array_equal(belief.mean, batch.means[k])
        np.testing.assert_array_equal(belief.covariance, batch.covariances[k])
        np.testing.assert_array_equal(online.log_evidence, batch.log_evidence[k])
        belief.mean[:] = 0  # which is the caller's own


def test_every_way_of_marking_a_gap_is_one():
    model, plain = StateSpaceModel(PRIOR, F, Q, H, R), np.array([[1.0, np.nan], [np.nan, np.nan], [2.0, 3.0]])
    masked = np.ma.masked_equal(np.nan_to_num(plain, nan=-9999).astype(int), -9999)
    listed = [[1, None], [np.ma.masked, np.nan], [2, 3]]
    for given in (masked, list(masked), listed, pd.DataFrame(plain).astype("Int64")):
        np.testing.assert_array_equal(run_filter(model, given, "EKF").means, run_filter(model, plain, "EKF").means)


@pytest.mark.parametrize("name", ["BS", "PFPF-EDH", "PFL-S", "PFL-M"])
def test_a_missing_count_is_as_if_its_sensor_were_not_there(name):
    both = StateSpaceModel(0, 0.9, 0.3, lambda x: np.exp(x) * [9, 2], POISSON)
    one = StateSpaceModel(0, 0.9, 0.3, lambda x: np.exp(x) * 2, POISSON)
    found, expected = run_filter(both, [[np.nan, 0], [np.nan, 5]], name, rng=0), run_filter(one, [0, 5], name, rng=0)
    np.testing.assert_allclose(found.means, expected.means, atol=1e-6)
    np.testing.assert_allclose(found.log_evidence, expected.log_evidence, atol=1e-6)


@pytest.mark.parametrize("name", ["BS", "PFPF-LEDH", "PFL-S", "PFL-M"])
def test_noise_may_depend_on_the_state(name):
    grid, measurements = np.linspace(-8, 8, 801), [0.1, 2.5, -1.8]
    model = StateSpaceModel(Gaussian(0, 1), 0.8, lambda x: 0.2 + 0.1 * x**2, 0.5, lambda x: np.exp(x / 2))
    mass, means = stats.norm.pdf(grid), []
    for z in measurements:
        mass = stats.norm.pdf(grid[:, None], 0.8 * grid, np.sqrt(0.2 + 0.1 * grid**2)) @ mass
        mass *= stats.norm.pdf(z, 0.5 * grid, np.exp(grid / 4))
        means.append(mass @ grid / mass.sum())
    found = run_filter(model, measurements, name, rng=0, **({"samples": 4000} if "F-L" in name else {}))
    np.testing.assert_allclose(found.means[:, 0], means, atol=0.1)


@pytest.mark.parametrize("name", ["PFL-D", "PFL-S", "PFL-OS", "PFL-M"])
def test_a_constants_variance_falls_as_one_over_the_steps(name):
    model = StateSpaceModel(Gaussian([0, 0], np.eye(2)), 1, 0, 1, [1, 4])
    measurements = model.simulate(60, 0).measurements
    found, exact = run_filter(model, measurements, name, rng=0), run_filter(model, measurements, "EKF")
    np.testing.assert_allclose(np.diag(found.covariances[-1]), [1 / 61, 1 / 16], rtol=0.15)
    assert (np.abs(found.means[-1] - exact.means[-1]) < 0.3 * np.sqrt([1 / 61, 1 / 16])).all()


@pytest.mark.parametrize(("trial", "name"), [("outliers", "PFL-OS"), ("jumps", "PFL-M")])
def test_heavy_tails_do_not_lose_the_target(trial, name):
    model = TRIED[trial].model()
    assert rmse(model, name, runs=2) < 1.3 * rmse(model, "BS", runs=2)


def test_smoothing_helps_on_a_chaotic_model():
    model = TRIED["Lorenz, one seen"].model()
    assert rmse(model, "PFL-M", runs=1, smooth=True) < 0.8 * rmse(model, "PFL-M", runs=1)


@pytest.mark.parametrize("name", FILTERS)
def test_a_lost_filter_says_since_when_and_a_sound_one_says_nothing(name):
    model = StateSpaceModel(Gaussian(0, 1), 1, 1e-3, 1, 1)
    measurements = model.simulate(30, 0).measurements
    measurements[1] += 6  # one outlier is no loss
    assert run_filter(model, measurements, name, rng=0, adapt=False).inconsistent_at is None
    measurements[21:] += 8
    with pytest.warns(InputWarning, match=f"{name} seems lost from step 2[0-2].*more process noise"):
        assert run_filter(model, measurements, name, rng=0, adapt=False).lost_at is None


@pytest.mark.filterwarnings("ignore:.*seems lost")
@pytest.mark.parametrize("name", ["EKF", "EnKF", "EDH", "PFL-S"])
def test_any_filter_may_adapt(name):
    model, truth = StateSpaceModel(Gaussian(0, 1), 1, 1e-3, 1, 0.1), 3 * np.sin(np.arange(25) / 3)
    with pytest.warns(InputWarning, match=f"{name} raised it at step"):
        found = run_filter(model, truth, name, rng=0, adapt=True)
    assert np.abs(found.means[10:, 0] - truth[10:]).max() < 0.3


def test_an_argument_of_unclear_meaning_is_warned_of_and_one_with_a_default_is_kept():
    with pytest.warns(InputWarning, match="given the step's number 1, 2, ... as 'delta'"):
        StateSpaceModel(0, lambda x, delta: x + delta, 1, 1, 1)
    model = StateSpaceModel(0, lambda x, dt=0.5: x + dt, 0, 1, 1)
    assert model.simulate(2).states.tolist() == [[0.5], [1.0]]
    assert model.simulate(2, times=[3, 7], start_time=1).states.tolist() == [[2], [6]]


@pytest.mark.filterwarnings("ignore:.*seems lost")
def test_degrees_are_warned_of():
    with pytest.warns(InputWarning, match="entry 0 of step 2 is an angle of 45, which looks like degrees"):
        run_filter(StateSpaceModel(0, 1, 0.1, 1, 0.01, angles=[0]), [2, 45], "EKF")
    with pytest.warns(InputWarning, match="radians, not degrees"):
        StateSpaceModel(1, 1, 0.1, np.degrees, 0.01, angles=[0])
    with pytest.warns(InputWarning, match="if it is in degrees"):
        StateSpaceModel(1, 1, 0.1, 1, 2**2, angles=[0])


@pytest.mark.skipif(not hasattr(stats, "Normal"), reason="SciPy is older than 1.15")
@pytest.mark.parametrize("sigma", [2.0, [1.0, 2.0]])
def test_scipys_newer_distributions_work(sigma):
    newer, plain = (
        StateSpaceModel(PRIOR, F, Q, H, noise) for noise in (stats.Normal(mu=3, sigma=sigma), np.square(sigma))
    )
    measurements = newer.simulate(3, 0).measurements
    for name in ("EKF", "BS"):
        found = run_filter(newer, measurements, name, rng=0)
        np.testing.assert_allclose(found.means, run_filter(plain, measurements - 3, "EKF").means, atol=0.1)


@pytest.mark.parametrize("shape", [1.5, 0.8])
def test_a_distribution_with_no_variance_works_whatever_scipy_says_of_it(shape):
    model = StateSpaceModel(Gaussian(0, 1), 0.9, 0.3, 1, stats.invweibull(shape))
    assert rmse(model, "PFL-M", runs=1, steps=15) < 1.15 * rmse(model, "BS", runs=1, steps=15)


def test_a_joint_density_with_a_gap_falls_back_on_its_gaussian():
    joint = stats.multivariate_normal([0, 0], R)
    noise = Noise(R, lambda rng, c: c + joint.rvs(len(c), rng), lambda z, c: np.atleast_1d(joint.logpdf(z - c)))
    found, exact = (run_filter(StateSpaceModel(PRIOR, F, Q, H, each), [[np.nan, 2]], rng=0) for each in (noise, R))
    np.testing.assert_allclose(found.means, exact.means, atol=0.02)


def test_an_ekf_that_its_tangent_misleads_says_so():
    model = StateSpaceModel(
        Gaussian([30, 40], 9 * np.eye(2)), 1, 25, lambda x: np.hypot(x[:, :1] - [0, 60], x[:, 1:]), 1e-4
    )
    with pytest.warns(InputWarning, match="EKF seems lost"):
        run_filter(model, model.simulate(15, 0).measurements, "EKF")


def test_a_poor_prior_is_not_blamed_on_the_process_noise():
    model = StateSpaceModel(Gaussian(0, 1), 1, 0.5, 1, 0.3)
    assert run_filter(model, [7, 7.2, 6.9], rng=0).inflation.max() == 1

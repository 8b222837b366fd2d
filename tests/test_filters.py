"""The filters, against the Kalman filter, quadrature, and models that break their assumptions."""

import numpy as np
import pytest
from scipy import stats

from pfl_sim import Gaussian, InputError, InputWarning, Noise, StateSpaceModel, run_filter

FILTERS = ["EKF", "UKF", "EnKF", "BS", "EDH", "PFPF-EDH", "PFPF-LEDH", "PFL-D", "PFL-S", "PFL-OS", "PFL-M"]
WEIGHTED = [name for name in FILTERS if name not in ("EKF", "UKF", "EnKF", "EDH")]
MIXTURES = ["PFL-D", "PFL-S", "PFL-OS"]
MANY = {
    "EnKF": {"samples": 40_000},
    "BS": {"samples": 40_000},
    "EDH": {"samples": 40_000, "schedule": {"steps": 100}},
    "PFPF-EDH": {"samples": 40_000},
    "PFPF-LEDH": {"samples": 10_000},
    "PFL-M": {"samples": 40_000, "kernels": 100, "adapt": False},
} | {name: {"kernels": 1, "samples": 40_000} for name in MIXTURES}
# A mixture is cut from a cloud of 4000 points, of which a measurement leaves about half: five standard errors of that.
SPLIT, SPLIT_ERROR = {"kernels": 200, "samples": 150}, 5 * np.sqrt(1 / 2000)

PRIOR = Gaussian([1.0, -2.0, 0.5], [[1.0, 0.6, 0.2], [0.6, 0.8, -0.1], [0.2, -0.1, 0.5]])
F = np.array([[0.7, 0.3, 0.0], [-0.2, 0.6, 0.1], [0.0, 0.3, 0.5]])
Q = np.array([[1.0, 0.4, 0.1], [0.4, 0.9, 0.2], [0.1, 0.2, 0.7]])
H, R = np.array([[1.0, 0.5, 0.0], [0.0, -0.4, 1.0]]), np.array([[0.9, 0.3], [0.3, 0.7]])
VELOCITY = np.kron([[1, 1], [0, 1]], np.eye(2))
KICKS = np.kron([[0.25, 0.5], [0.5, 1]], np.eye(2))  # of rank two
POISSON = Noise(lambda rate: rate, lambda rng, rate: rng.poisson(rate), stats.poisson.logpmf)


def kalman(prior, F, Q, H, R, measurements):
    mean, P, rows = prior.mean, prior.covariance, []
    for z in measurements:
        mean, P = F @ mean, F @ P @ F.T + Q
        S = H @ P @ H.T + R
        evidence, gain = stats.multivariate_normal(H @ mean, S).logpdf(z), P @ H.T @ np.linalg.inv(S)
        mean, P = mean + gain @ (z - H @ mean), P - gain @ H @ P
        rows.append((mean, P, evidence))
    return [np.array(column) for column in zip(*rows, strict=True)]


def quadrature(grid, prior, transition, likelihoods):
    """The same for one dimension, from densities on a grid. `transition` is [to, from]."""
    mass, rows = prior / prior.sum(), []
    for likelihood in likelihoods:
        mass = likelihood * (transition @ mass) * (grid[1] - grid[0])
        evidence, mass = np.log(mass.sum()), mass / mass.sum()
        rows.append(([mass @ grid], [[mass @ (grid - mass @ grid) ** 2]], evidence))
    return [np.array(column) for column in zip(*rows, strict=True)]


def assert_agrees(found, exact, error):
    """`error` is that of a mean, in standard deviations."""
    means, covariances, evidence = exact
    deviations = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
    assert np.abs((found.means - means) / deviations).max() < error
    assert (
        np.abs((found.covariances - covariances) / deviations[:, None] / deviations[..., None]).max() < 2**0.5 * error
    )
    if not np.isnan(found.log_evidence).all():
        assert np.abs(found.log_evidence - evidence).max() < error


def monte_carlo_error(found):
    return 5 / np.sqrt(40_000 if np.isnan(found.ess).all() else found.ess.min())


def rmse(model, name, runs=5, steps=30, **settings):
    errors = []
    for run in range(runs):
        states, measurements = model.simulate(steps, run)
        errors.append(run_filter(model, measurements, name, rng=100 + run, **settings).means - states)
    return np.sqrt(np.mean(np.square(errors)))


@pytest.mark.parametrize("as_functions", [False, True])
@pytest.mark.parametrize("name", FILTERS)
def test_every_filter_gives_kalmans_mean_covariance_and_evidence(name, as_functions):
    f, h = (lambda x: x @ F.T, lambda x: x @ H.T) if as_functions else (F, H)
    model = StateSpaceModel(PRIOR, f, Q, h, R)
    measurements = model.simulate(4, 1).measurements
    exact = name in ("EKF", "UKF", "PFL-M")
    found = run_filter(model, measurements, name, rng=2, **({} if exact else MANY[name]))
    assert_agrees(found, kalman(PRIOR, F, Q, H, R, measurements), 1e-6 if exact else monte_carlo_error(found))
    assert np.isnan(found.log_evidence).all() == (name == "EDH")


def test_splitting_kernels_keeps_the_belief():
    model = StateSpaceModel(PRIOR, F, Q / 10, H, R)
    measurements = model.simulate(4, 1).measurements
    found = run_filter(model, measurements, "PFL-S", rng=2, **SPLIT)
    assert_agrees(found, kalman(PRIOR, F, Q / 10, H, R, measurements), SPLIT_ERROR)


@pytest.mark.parametrize("name", FILTERS)
def test_a_known_start_and_singular_noise_need_no_care(name):
    start, H = Gaussian([1.0, 2.0, 0.5, 0.0], np.zeros((4, 4))), np.eye(4)[:2]
    model = StateSpaceModel(start.mean, VELOCITY, KICKS, H, 2.0)
    measurements = model.simulate(3, 1).measurements
    found = run_filter(model, measurements, name, rng=2, **MANY.get(name, {}))
    assert_agrees(found, kalman(start, VELOCITY, KICKS, H, 2 * np.eye(2), measurements), monte_carlo_error(found))


@pytest.mark.parametrize("name", WEIGHTED)
def test_a_nonlinear_model_with_skewed_noise_and_counts_agrees_with_quadrature(name):
    def drift(x):
        return 0.5 * x + np.sin(x)

    noise, counts, grid = stats.skewnorm(4, scale=1.5), np.array([1, 4, 2, 0]), np.linspace(-10, 14, 1201)
    model = StateSpaceModel(Gaussian(0.3, 0.5), drift, noise, lambda x: np.exp(x / 2), POISSON)
    likelihoods = stats.poisson.pmf(counts[:, None], np.exp(grid / 2))
    exact = quadrature(grid, stats.norm(0.3, 0.5**0.5).pdf(grid), noise.pdf(grid[:, None] - drift(grid)), likelihoods)
    found = run_filter(model, counts, name, rng=3, **(SPLIT if name in MIXTURES else MANY[name]))
    # A mixture is also as coarse as its kernels, whatever its samples.
    assert_agrees(found, exact, SPLIT_ERROR if name.startswith("PFL") else monte_carlo_error(found))
    with pytest.raises(AssertionError):
        assert_agrees(run_filter(model, counts, "EKF"), exact, 0.3)


@pytest.mark.filterwarnings("ignore:EKF seems lost")
@pytest.mark.parametrize("name", ["PFL-S", "PFL-M"])
def test_the_growth_models_two_modes_are_kept(name):
    model = StateSpaceModel(
        Gaussian(0, 5), lambda x, k: x / 2 + 25 * x / (1 + x * x) + 8 * np.cos(1.2 * k), 10, lambda x: x**2 / 20, 1
    )
    assert rmse(model, name) < 1.4 * rmse(model, "BS", samples=2000) < rmse(model, "EKF") / 2


@pytest.mark.parametrize("name", FILTERS)
def test_angles_wrap(name):
    def heading_filter(start):
        def turn(x):
            return np.angle(np.exp(1j * (x + 0.05)))

        model = StateSpaceModel(Gaussian(start, 0.01), turn, 0.01, lambda x: x, 0.01, angles=[0], state_angles=[0])
        seen = np.angle(np.exp(1j * (start + np.array([0.0, 0.2, 0.05, 0.3]))))
        return run_filter(model, seen, name, rng=0)

    at_zero, at_the_cut = heading_filter(-0.1), heading_filter(np.pi - 0.1)
    np.testing.assert_allclose(np.exp(1j * at_the_cut.means), -np.exp(1j * at_zero.means), atol=1e-5)
    np.testing.assert_allclose(at_the_cut.covariances, at_zero.covariances, rtol=1e-3)


@pytest.mark.parametrize("name", ["EDH", "PFPF-LEDH", "PFL-S", "PFL-M"])
def test_a_far_off_count_does_not_throw_the_flow(name):
    model = StateSpaceModel(0, 0.9, 4, lambda x: np.exp(x / 3), POISSON)
    assert run_filter(model, [5000], name, rng=0).means[0, 0] == pytest.approx(3 * np.log(5000), abs=0.1)


def test_pfl_m_disbelieves_one_wild_entry_and_keeps_the_other():
    model = StateSpaceModel(Gaussian([0, 0], np.eye(2)), 1, 0.01, 1, stats.t(3, scale=0.1))
    np.testing.assert_allclose(run_filter(model, [[500.0, 1.5]], rng=0).means[0], [0, 1.45], atol=0.1)


def test_pfl_m_raises_the_noise_of_the_axis_that_needs_it_and_lowers_it_again():
    model = StateSpaceModel(Gaussian(np.zeros(4), np.eye(4)), VELOCITY, 1e-4 * KICKS, np.eye(4)[:2], 0.01)
    rng, steps = np.random.default_rng(0), np.arange(1, 121)
    truth = np.column_stack([0.1 * steps, 3 - 3 * np.cos(np.pi / 10 * np.clip(steps - 20, 0, 40))])
    measurements = rng.normal(truth, 0.1)
    with pytest.warns(InputWarning, match=r"raised it at step 2\d"):
        found = run_filter(model, measurements, rng=0)
    with pytest.warns(InputWarning, match=r"seems lost from step 2\d"):
        fixed = run_filter(model, measurements, rng=0, adapt=False)
    assert found.inflation[[15, 50, -1]].tolist() == [1, 1000, 1]
    assert np.abs(found.means[:, 1] - truth[:, 1]).max() < np.abs(fixed.means[:, 1] - truth[:, 1]).max() / 4
    np.testing.assert_allclose(found.covariances[:, 0, 0], fixed.covariances[:, 0, 0], rtol=1e-6)


def test_pfl_m_keeps_identical_targets_apart():
    sensors = np.array([[0.0, 0.0], [6.0, 0.0], [0.0, 6.0], [6.0, 6.0], [3.0, -2.0], [-2.0, 3.0]])

    def loudness(x):
        return np.sum(10 / (1 + np.linalg.norm(x.reshape(-1, 2, 1, 2) - sensors, axis=-1)), axis=1)

    truth = np.array([[1.0, 1.5], [5.0, 4.0]])
    model = StateSpaceModel(Gaussian(np.full(4, 3.0), 4 * np.eye(4)), 1, 0.01, loudness, 1e-4)
    apart, between = (run_filter(model, loudness(truth), rng=0, relabel=on).means.reshape(2, 2) for on in (True, False))
    np.testing.assert_allclose(np.sort(apart, axis=0), truth, atol=0.05)
    np.testing.assert_allclose(between, [truth.mean(axis=0)] * 2, atol=0.3)


@pytest.mark.parametrize("name", WEIGHTED)
def test_an_impossible_measurement_loses_the_filter_aloud(name):
    model = StateSpaceModel(0, 0.5, 1, np.tanh, stats.uniform(-0.5, 1))
    with pytest.warns(InputWarning, match="lost at step 2"):
        found = run_filter(model, [0.1, 9.0, 0.2], name, rng=0)
    assert (found.lost_at, np.isfinite(found.means[:, 0]).tolist()) == (2, [True, False, False])


def test_collapsed_weights_are_warned_of():
    with pytest.warns(InputWarning, match="BS seems lost from step 1"):
        run_filter(StateSpaceModel(PRIOR, F, Q, H, 1e-8), np.zeros((5, 2)), "BS", rng=0)


def test_a_users_exception_says_the_step():
    def fragile(x, step):
        return x / {1: 1, 2: 1}[step]

    model = StateSpaceModel(0, 0.5, 1, fragile, 1)
    for call in (lambda: model.simulate(5), lambda: run_filter(model, np.zeros(5))):
        with pytest.raises(KeyError) as caught:
            call()
        assert caught.value.__notes__ == ["at step 3"]


def test_a_function_of_one_state_works_with_a_warning():
    def jacobian(x):
        return [[x[1], x[0], 0], [0, 0, 1]]

    with pytest.warns(InputWarning, match="one state at a time"):
        slow = StateSpaceModel(PRIOR, F, Q, lambda x: [x[0] * x[1], x[2]], R, jacobian=jacobian)
    fast = StateSpaceModel(PRIOR, F, Q, lambda x: np.column_stack([x[:, 0] * x[:, 1], x[:, 2]]), R)
    measurements = fast.simulate(5, 0).measurements
    np.testing.assert_allclose(*(run_filter(model, measurements, "EKF").means for model in (slow, fast)), rtol=1e-7)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"prior": [0, np.nan, 0]}, "prior should be a finite"),
        ({"prior": Gaussian(np.zeros(3), -Q)}, "prior's covariance should be symmetric"),
        ({"transition": np.eye(2)}, "transition should have a column for each of the 3"),
        ({"transition": lambda x: x[..., :2]}, "transition should give 3 values"),
        ({"transition": lambda x: x + np.random.default_rng().random()}, "leave the noise out"),
        ({"transition": lambda x: None}, "transition returned None"),
        ({"transition": lambda x, k, gain: x}, "takes 'gain', but should take the states, and then any of k, t, dt"),
        ({"transition": lambda x, dt: x * dt}, r"takes dt, so give the model .*dt=\.\.\."),
        ({"measurement": lambda x, u: x + u}, r"takes u, so give the model .*u=\.\.\."),
        ({"dt": [0.1, 0.2]}, "uneven steps go in run_filter's times"),
        ({"process_noise": stats.norm(0, -1)}, "parameters that its distribution does not allow"),
        ({"process_noise": lambda k: -1.0}, "process_noise should be symmetric, with no negative variance"),
        ({"measurement_noise": lambda x: x**2}, r"measurement_noise should return the shape \(7, 2\)"),
        ({"measurement": lambda x: np.sqrt(-1 - x[..., :2] ** 2)}, "measurement should give finite"),
        ({"process_noise": [1, 2]}, r"process_noise should have the shape \(\), \(3,\) or \(3, 3\)"),
        ({"process_noise": np.triu(Q)}, "process_noise should be symmetric"),
        ({"process_noise": stats.t}, "with its parameters"),
        ({"measurement_noise": 0}, "no measurement can be exact"),
        ({"measurement_noise": Noise(1, lambda rng, c: 0, lambda z, c: z - c)}, "sample should return the shape"),
        ({"measurement_noise": Noise(1, lambda rng, c: c, lambda z, c: 0)}, "log_density should return the shape"),
        ({"jacobian": lambda x: H.T}, r"matrix of shape \(2, 3\), got \(3, 2\)"),
        ({"jacobian": lambda x: H * [1, 1, 1.01]}, "row 1, column 2 is 1.01, but differences give 1"),
        ({"transition_jacobian": lambda x: F.T}, "transition_jacobian does not match transition"),
        ({"angles": [2]}, "angles should list entries by their numbers, from 0 to 1"),
    ],
)
def test_a_faulty_model_is_refused_at_once(change, message):
    parts = {"prior": PRIOR, "transition": F, "process_noise": Q, "measurement": H, "measurement_noise": R}
    with pytest.raises(InputError, match=message):
        StateSpaceModel(**parts | change)


@pytest.mark.parametrize(
    ("measurements", "settings", "message"),
    [
        (np.zeros((2, 5)), {}, r"shape \(steps, 2\), got \(2, 5\)"),
        ([[0, 0], [0, np.inf]], {}, "entry 1 of step 2 is inf"),
        ([[0, 0]], {"times": [1.0]}, "no function of the model takes dt or t"),
        ([[0, 0]], {"inputs": [1.0]}, "no function of the model takes u"),
        ([[0, 0]], {"times": [1.0, 2.0]}, "a row for each of the 1 steps"),
        ([[0, 0]], {"method": "EnKF", "samples": 1}, "at least 2"),
        ([[0, 0]], {"method": "PFL-Q"}, "unknown method"),
        ([[0, 0]], {"kernel": 3}, "did you mean 'kernels'"),
        ([[0, 0]], {"method": "BS", "samples": 10**8}, "lower its samples"),
    ],
)
def test_a_faulty_request_is_refused(measurements, settings, message):
    with pytest.raises(InputError, match=message):
        run_filter(StateSpaceModel(PRIOR, F, Q, H, R), measurements, **settings)

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pfl_sim import InputError, ospa
from pfl_sim.model.bounds import cramer_rao_rms, known_association_estimates
from pfl_sim.model.metric import score
from pfl_sim.model.simulator import simulate
from pfl_sim.model.tdoa import range_difference_gradients, range_differences
from tests.helpers import shipped

PAPER = shipped("pfl-os").scenario.build()
point_sets = st.lists(st.tuples(*[st.floats(-40, 40)] * 3), max_size=4)


def brute_force_ospa(first, second, cutoff, order):
    few, many = sorted((first, second), key=len)
    if not many:
        return 0.0
    best = min(
        sum(min(np.linalg.norm(np.subtract(a, b)), cutoff) ** order for a, b in zip(few, chosen, strict=True))
        for chosen in itertools.permutations(many, len(few))
    )
    return ((best + cutoff**order * (len(many) - len(few))) / len(many)) ** (1 / order)


@given(point_sets, point_sets, st.sampled_from([1, 1.5, 2, 5]))
def test_ospa_equals_brute_force(first, second, order):
    assert ospa(first, second, 30, order) == pytest.approx(brute_force_ospa(first, second, 30, order), abs=1e-9)


def test_ospa_of_empty_sets():
    assert ospa([], []) == 0
    assert ospa([], [[1, 2, 3]]) == ospa([[1, 2, 3]], []) == 30


def test_ospa_assigns_on_the_power_of_the_distance():
    assert ospa([[0, 0, 0], [5, 0, 0]], [[0, 0, 0], [-3, 4, 0]], cutoff=50, order=2) == pytest.approx(5.0)


def test_ospa_splits_into_position_and_cardinality():
    result = score([[0, 0, 0], [500, 0, 0]], [[3, 0, 0], [900, 0, 0], [-900, 0, 0]], 30, 1)
    assert (result.position, result.cardinality, result.missed, result.false) == pytest.approx((1, 20, 1, 2))


@pytest.mark.parametrize("arguments", [([], [], 30, 0.5), ([[0, 0]], [[0, 0, 0]]), ([[np.nan]], [[0]])])
def test_ospa_refuses_nonsense(arguments):
    with pytest.raises(InputError):
        ospa(*arguments)


def test_a_delay_is_the_arrival_at_a_minus_the_arrival_at_b():
    assert range_differences(np.array([400.0, 0, 0]), PAPER.sensors)[0] == 600 - 1400


def test_gradients_equal_finite_differences():
    x, steps = np.array([120.0, -340.0, 560.0]), 1e-3 * np.eye(3)
    numerical = (range_differences(x + steps, PAPER.sensors) - range_differences(x - steps, PAPER.sensors)) / 2e-3
    np.testing.assert_allclose(range_difference_gradients(x, PAPER.sensors), numerical.T, atol=1e-8)


def test_simulator_rates():
    setup = shipped("dense").scenario.build()
    scenes = [simulate(setup, 3, np.random.default_rng(run)) for run in range(600)]
    detected = np.array([scene.detected for scene in scenes])
    assert detected.mean() == pytest.approx(0.8, abs=4 * (0.16 / detected.size) ** 0.5)

    counts = np.array([[len(delays) for delays in scene.delays] for scene in scenes]) - detected.sum(axis=1)
    assert counts.mean() == pytest.approx(5, abs=4 * (5 / counts.size) ** 0.5)
    assert counts.var() == pytest.approx(5, abs=4 * (55 / counts.size) ** 0.5)

    sources = np.array([scene.sources for scene in scenes])
    noise = np.array([scene.source_delays for scene in scenes]) - range_differences(sources, setup.sensors) / 1500
    clutter = np.concatenate([np.setdiff1d(scene.delays[3], scene.source_delays[:, 3]) for scene in scenes])
    longest = 1000 * 2**0.5 / 1500
    for sample, law in [
        (noise, stats.norm(0, 0.5e-3)),
        (sources, stats.uniform(-1000, 2000)),
        (clutter, stats.uniform(-longest, 2 * longest)),
    ]:
        assert stats.kstest(sample.ravel(), law.cdf).pvalue > 1e-3


def test_the_known_association_fit_attains_the_cramer_rao_bound():
    source = np.array([[200.0, -300.0, 450.0]])
    setup = shipped("pfl-os", "p_d=1").scenario.build()
    scenes = [simulate(setup, source, np.random.default_rng(run)) for run in range(400)]
    squares = np.array([((known_association_estimates(setup, scene) - source) ** 2).sum() for scene in scenes])
    assert squares.mean() == pytest.approx(cramer_rao_rms(setup, scenes[0])[0] ** 2, abs=4 * stats.sem(squares))


def test_the_bound_is_infinite_where_too_few_sensors_hear_a_source():
    setup = shipped("pfl-os", "sensors=[[east, west], [up, down]]").scenario.build()
    scene = simulate(setup, 1, np.random.default_rng(0))
    assert np.isinf(cramer_rao_rms(setup, scene)).all()
    assert len(known_association_estimates(setup, scene)) == 0

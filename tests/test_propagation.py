"""The model's shared pieces, and their compiled twins."""

import numpy as np
import pytest
from scipy.integrate import trapezoid

from pfl_sim.compiling.jit import compiled
from pfl_sim.model import picks
from pfl_sim.model.arrivals import Array, Errors
from pfl_sim.model.compiled import picks as compiled_picks
from pfl_sim.model.compiled.errors import firm_density, log_firm_density, range_errors, wrong_density
from pfl_sim.model.compiled.projection import place
from pfl_sim.model.compiled.propagation import local_range_difference, medium_of, range_from
from pfl_sim.model.geography import Geography
from pfl_sim.model.geometry import Region
from pfl_sim.model.propagation import Propagation
from pfl_sim.model.space import Space

AIR = Propagation(343.0)


@compiled
def _ranges(medium, x, a, b):
    at = place(medium.projection, x)
    return range_from(medium, at, a), local_range_difference(medium.propagation, at.point, a, b)


@pytest.mark.parametrize("geography", [None, Geography(61.0, 179.9)], ids=["flat", "globe"])
def test_ranges_have_their_gradients_their_bounds_and_their_twins(geography):
    rng, region = np.random.default_rng(0), Region(np.array([-2e5, -1e5, 0]), np.array([3e5, 4e5, 1e4]))
    space, (points, places) = Space(region, geography), region.lower + region.sides * rng.random((2, 5, 3))
    array = Array(space.to_local(places), space, AIR)
    ranges, gradients = array.ranges(points), array.range_gradients(points)
    slopes = np.stack([array.ranges(points + step) - array.ranges(points - step) for step in np.eye(3)], -1) / 2
    np.testing.assert_allclose(gradients, slopes, atol=1e-7)
    assert (np.abs(ranges[:, :, None] - ranges[:, None]) <= array.baselines).all()
    sensor, medium = array.receivers[None, :2], medium_of(AIR, space)
    for k, local in enumerate(space.to_local(points)):
        one, difference = _ranges(medium, tuple(points[k] - region.centre), *map(tuple, sensor[0]))
        np.testing.assert_allclose(np.hstack(one), [ranges[k, 0], *gradients[k, 0]], atol=1e-6)
        plain = AIR.range_differences(local, sensor), AIR.range_difference_gradients(local, sensor)[0]
        np.testing.assert_allclose(np.hstack(difference), np.hstack(plain), atol=1e-6)


def test_a_travel_time_is_the_distance_over_the_speed():
    array = Array(np.array([[1.0, 2, 3]]), Space(Region(np.zeros(3), np.ones(3))), AIR)
    assert array.travel_times(np.array([[4.0, 6, 3]])) == pytest.approx(5 / 343)


@compiled
def _densities(errors, error, spread):
    firm, logs = firm_density(errors, error, spread), log_firm_density(errors, error, spread)
    return firm[0], firm[1], logs[0], logs[1], wrong_density(errors, error, spread)


@pytest.mark.parametrize("errors", [Errors(0.002), Errors(0.002, 0.1, 0.05, 0.04)], ids=["gaussian", "mixed"])
def test_the_error_density_has_its_shares_and_its_twin(errors):
    grid = np.sinh(np.linspace(-14, 14, 4001)) * 1e-3
    right = 1 - errors.wrong_share
    shares = right * (1 - errors.rough_share), right * errors.rough_share, errors.wrong_share
    np.testing.assert_allclose(trapezoid(errors.densities(grid, 3e-6), grid), shares, atol=1e-4)
    some = np.array([0, 0.001, -0.006, 0.015])
    (fine, rough, wrong), weights = errors.densities(some, 3e-6) / 343, errors.weights(some, 3e-6) / 343**2
    twins = [_densities(range_errors(errors, 343), 343 * error, 343**2 * 3e-6) for error in some]
    np.testing.assert_allclose(np.transpose(twins), [fine + rough, weights, np.log(fine + rough), weights, wrong])


@compiled
def _same(kernels, rows, i, j):
    return compiled_picks.same_picks(rows, i, rows, j), compiled_picks.same_place(kernels, i, kernels, j)


def test_the_same_source_has_half_the_picks_and_is_within_three_deviations():
    rows = np.array([[0, 4, 7, 9], [0, 4, -1, -1], [0, 5, 8, -1], [-1, -1, -1, -1]])
    assert picks.spare_picks(rows >= 0, 3).tolist() == [1, -1, 0, -3]
    same = picks.same_picks(rows, rows)
    assert same.astype(int).tolist() == [[1, 1, 0, 0], [1, 1, 1, 0], [0, 0, 1, 0], [0, 0, 0, 0]]
    means = np.array([[0, 0, 5], [2.9, 0, 5], [0, 0.31, 5], [0, -0.29, 5]])
    near = picks.same_place(means - means[:, None], np.diag([1, 0.01, 0]))
    assert near[0].tolist() == [True, True, False, True]
    kernels = np.hstack([means, np.tile([0.5, 0, 0, 0.005, 0, 0], (4, 1))])
    np.testing.assert_array_equal(
        [[_same(kernels, rows, i, j) for j in range(4)] for i in range(4)], np.dstack([same, near])
    )

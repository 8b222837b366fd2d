"""PFL-R for arrival times, below `locate`."""

from dataclasses import replace

import numpy as np
import pyproj
import pytest
from scipy.stats import cauchy, norm

from benchmarks.arrivals_crowded import is_real
from pfl_sim.compiling.jit import compiled
from pfl_sim.inference.search.arrivals import learning
from pfl_sim.inference.search.arrivals.confirming import confirmed_search
from pfl_sim.inference.search.arrivals.found import Found
from pfl_sim.inference.search.arrivals.search import Plan, search
from pfl_sim.model.arrival_simulator import listening_time, simulate_arrivals
from pfl_sim.model.arrivals import ECHO_SCALES, Array, ArrivalSetup, Clutter, Errors, Hearing, Pulses
from pfl_sim.model.compiled.projection import place, projection_of
from pfl_sim.model.geography import Geography
from pfl_sim.model.geometry import Region
from pfl_sim.model.propagation import Propagation
from pfl_sim.model.space import Space
from tests.field import TOWN

IN_TOWN = Array(TOWN, Space(Region(np.array([0, 0, 15.0]), np.array([2000, 2000, 15.0]))), Propagation(343.0))


@pytest.mark.parametrize("origin", [(47.0, 8.0), (-16.5, 179.9), (80.0, -60.0)])
def test_both_charts_agree_with_pyproj_across_a_continent(origin):
    geography = Geography(*origin)
    space = Space(Region(np.array([-2e5, -9e5, 0]), np.array([4e5, 8e5, 14e3])), geography)
    points = space.region.lower + space.region.sides * np.random.default_rng(0).random((6, 3))
    geodetic, local = geography.from_map(points), space.to_local(points)
    earth = np.array(pyproj.Transformer.from_crs(4979, 4978).transform(*geodetic.T)).T
    np.testing.assert_allclose(np.linalg.norm(local - local[0], axis=1), np.linalg.norm(earth - earth[0], axis=1))
    np.testing.assert_allclose(space.to_map(local), points, atol=1e-3)
    slopes = np.stack([space.to_local(points + step) - space.to_local(points - step) for step in np.eye(3)], -1) / 2
    np.testing.assert_allclose(space.jacobian(points), slopes, atol=1e-7)
    for point, right, slope in zip(points - space.region.centre, local, slopes, strict=True):
        at = _place(projection_of(space), tuple(point))
        np.testing.assert_allclose(at.point, right, atol=1e-6)
        np.testing.assert_allclose(np.array(at[1:]).T, slope, atol=1e-7)


@compiled
def _place(projection, point):
    return place(projection, point)


def test_the_evidence_and_the_covariance_agree_with_quadrature():
    """One receiver misses the source, one has a wrong peak, and one has its arrival right after a false pulse."""
    array, source = replace(IN_TOWN, receivers=TOWN[:9]), np.array([900, 1100, 15.0])
    hearing = Hearing(0.97, np.linspace(1, 3, 9), 1.5, (0.5, 0.3, 0.2))
    clutter = Clutter(0.01, 0.02 * np.eye(len(ECHO_SCALES))[2], np.linspace(0.5, 2, 9))
    setup = ArrivalSetup(array, Errors(0.004, 0.0, 0.05, 0.3), hearing, clutter, 0.2)
    times = 1 + array.ranges(source[None])[0] / 343 + 0.004 * np.random.default_rng(1).standard_normal(9)
    times[1] += 0.4
    pulses = Pulses(np.array([0, 1, 2, 2, 3, 4, 5, 6, 7]), np.insert(times[:8], 2, times[2] - 0.7), 10.0)
    found = search(setup, pulses, seed=1)
    assert found.firm.tolist() == [[True, False, *[True] * 6, False]]
    assert found.picked.tolist() == [[True] * 8 + [False]]

    steps = np.linspace(-8, 8, 81)
    points = source + np.stack(np.meshgrid(steps, steps, [0], indexing="ij"), -1).reshape(-1, 3)
    errors = times[:8] - array.ranges(points)[:, None, :8] / 343 - (1 + np.linspace(-0.02, 0.02, 81))[:, None]
    densities = np.where(np.arange(8) == 1, 0.05 * cauchy.pdf(errors, scale=0.3), 0.95 * norm.pdf(errors, scale=0.004))
    lag = array.crossing * ECHO_SCALES[2]
    rates = clutter.factors[:8] * (0.01 + (np.arange(8) == 2) * 0.02 * np.exp(-0.7 / lag) / lag)
    chances = hearing.chances(array.log_ranges(points))
    heard = (chances[:, :8].prod(axis=1) * (1 - chances[:, 8])) @ hearing.loudness
    masses = heard * (densities / rates).prod(axis=-1).sum(axis=1) * 0.2**2 * 0.0005 * 0.2 / 2000**2
    assert found.log_evidence[0] == pytest.approx(np.log(masses.sum()), abs=0.02)
    np.testing.assert_allclose(found.positions[0], np.average(points, 0, masses), atol=0.05)
    np.testing.assert_allclose(found.covariances[0], np.cov(points.T, aweights=masses, ddof=0), rtol=0.05, atol=0.02)
    assert found.emissions[0] == pytest.approx(1, abs=0.006)


def test_learning_recovers_the_model_that_made_the_arrivals():
    duration, echoes = listening_time(IN_TOWN, 10), 0.4 * np.eye(len(ECHO_SCALES))[2]
    hearing = Hearing(0.99, np.where(np.arange(25) == 3, 0.5, 4.0), 2.0, (1.0, 0.0, 0.0))
    true = ArrivalSetup(IN_TOWN, Errors(0.002, 0.1, 0.06, 0.08), hearing, Clutter(0.3 / duration, echoes), 1 / duration)
    stretches = [simulate_arrivals(true, 1, 10, np.random.default_rng(run)).pulses for run in range(250)]
    setup = ArrivalSetup(IN_TOWN, learning.first_errors(0.005), learning.FIRST_HEARING, Clutter(0.05), 1 / duration)
    for _ in range(3):
        parts = [search(setup, pulses, 1) for pulses in stretches]
        left = [~np.isin(np.arange(len(p)), f.arrivals[f.picked]) for p, f in zip(stretches, parts, strict=True)]
        found, clutter = Found.joined(parts), learning.learn_clutter(IN_TOWN, stretches, left)
        errors = learning.learn_errors(setup.errors, found, 0.0, free_noise=True)
        setup = replace(
            setup, errors=errors, hearing=learning.learn_hearing(setup.hearing, IN_TOWN, found), clutter=clutter
        )
    # About 4500 arrivals, 270 wrong peaks and 1800 false pulses of each kind.
    assert errors.noise_std == pytest.approx(0.002, rel=0.07)
    assert errors.rough_share == pytest.approx(0.1, abs=0.04)
    assert errors.wrong_share == pytest.approx(0.06, abs=0.015)
    assert errors.wrong_width == pytest.approx(0.08, rel=0.4)
    assert setup.hearing.falloff == pytest.approx(2, abs=0.4)
    assert np.median(setup.hearing.logits) - setup.hearing.logits[3] == pytest.approx(3.5, abs=0.7)
    assert clutter.rate * clutter.factors.mean() * duration == pytest.approx(0.3, rel=0.2)
    assert clutter.echoes[1:4].sum() * clutter.factors.mean() == pytest.approx(0.27, abs=0.08)


def _crowd(sources, seed):
    """Six receivers on a plane, with so much noise that many chance combinations fit."""
    array = replace(IN_TOWN, receivers=TOWN[:6])
    duration = listening_time(array, array.crossing)
    setup = ArrivalSetup(array, Errors(0.01), Hearing.everywhere(0.9), Clutter(1 / duration), sources / duration)
    return setup, simulate_arrivals(setup, sources, array.crossing, np.random.default_rng(seed))


def test_in_a_crowd_annealing_finds_more_real_sources_and_every_ghost_is_flagged():
    gain, flagged, real, existence = 0.0, [], [], []
    for seed in range(2):
        setup, scene = _crowd(20, seed)
        once, found = search(setup, scene.pulses, 1), confirmed_search(setup, scene.pulses, 1).found
        gain += is_real(found, scene).mean() - is_real(once, scene).mean()
        flagged, real = [*flagged, *found.crowded], [*real, *is_real(found, scene)]
        existence += list(found.existence)
    flagged, real, existence = np.array(flagged), np.array(real), np.array(existence)
    assert gain > 0
    assert (~real).sum() > 3
    assert flagged[~real].all()
    assert existence[flagged].max() <= 0.8


def test_a_few_sources_are_searched_for_once():
    setup, scene = _crowd(2, 0)
    once, (found, withheld) = search(setup, scene.pulses, 1), confirmed_search(setup, scene.pulses, 1)
    assert (len(found), withheld, found.crowded.any()) == (2, 0, False)
    np.testing.assert_array_equal(found.existence, once.existence)


def test_guesses_are_weighed_under_the_new_noise():
    """A source with no arrival to spare fits any noise exactly, so its evidence does not depend on it."""
    setup, scene = _crowd(1, 0)
    array, times = replace(setup.array, receivers=TOWN[:3]), scene.source_times[0, :3]
    setup, pulses = replace(setup, array=array, clutter=Clutter(1e-3)), Pulses(np.arange(3), times, 10.0)
    found = search(setup, pulses, 1)
    again = search(replace(setup, errors=Errors(0.001)), pulses, 1, Plan(found.as_guesses(), passes=0))
    assert again.log_evidence == pytest.approx([found.log_evidence[0]], abs=0.05)

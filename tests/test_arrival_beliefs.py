from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

from pfl_sim.errors import InputError, InputWarning
from pfl_sim.experiment.cases import expand
from pfl_sim.flow.diffusion import OptimizedDiffusion, gromov_diffusion, no_diffusion
from pfl_sim.flow.kernels import Kernels
from pfl_sim.flow.schedule import AutoSchedule, Schedule
from pfl_sim.inference.estimate import Diagnostics
from pfl_sim.inference.methods import METHODS, Method
from pfl_sim.inference.paper.arrivals.estimator import estimate_arrivals, start_beliefs
from pfl_sim.inference.paper.arrivals.flow_update import FlowUpdate
from pfl_sim.inference.paper.arrivals.hearing_grid import cells_of
from pfl_sim.inference.paper.arrivals.measurement import Pairs
from pfl_sim.inference.paper.arrivals.receiver_loop import receiver_loop
from pfl_sim.model.arrival_simulator import simulate_arrivals
from pfl_sim.model.arrivals import Array, ArrivalSetup, Clutter, Errors, Hearing, Pulses
from pfl_sim.model.geography import Geography
from pfl_sim.model.geometry import Region
from pfl_sim.model.propagation import Propagation
from pfl_sim.model.space import Space
from pfl_sim.problems.arrivals.case import ArrivalCase
from pfl_sim.streams import generator
from tests.helpers import shipped

CORNERS = np.array([[0, 0, 3], [60, 0, 26], [60, 40, 4], [0, 40, 25], [30, 0, 12], [30, 40, 28], [0, 20, 15.0]])
BOX, FLOOR = Region(np.zeros(3), np.array([60.0, 40, 30])), Region(np.array([0, 0, 9.0]), np.array([60.0, 40, 9]))


def far_north(region, scale):
    """The same array over hundreds of kilometres at 65° N, where map metres are far from true ones."""
    stretch = np.array([scale, scale, 100])
    space = Space(Region(region.lower * stretch, region.upper * stretch), Geography(65.0, 179.0))
    return Array(space.to_local(CORNERS * stretch), space, Propagation(3e8))


def pairs_in(array, sigma, width):
    """Two correlated kernels, the second across the region's edge, each with a lag that is a little off."""
    region, rng = array.space.region, generator(1)
    scales = np.append(width * region.sides, 2 * sigma)
    roots = scales[:, None] * (np.eye(4) + 0.5 * rng.standard_normal((2, 4, 4)))
    means = np.column_stack([region.sides * [[0.2, -0.1, 0.1], [0.5 - width / 2, 0.2, -0.2]], [sigma, -sigma]])
    ranges = array.ranges(means[:, :3] + region.centre)
    lags = means[:, 3] + ranges[:, 2] - ranges[[0, 1], [0, 4]] + 2 * sigma
    return Pairs(Kernels(means, roots @ roots.mT), array.receivers[[0, 4]], lags, array.receivers[2], sigma)


@pytest.mark.parametrize("schedule", [Schedule(1.5, 1e-4), AutoSchedule()])
@pytest.mark.parametrize("diffusion", [no_diffusion, gromov_diffusion, OptimizedDiffusion(0.3)])
@pytest.mark.parametrize(
    "array", [Array(CORNERS, Space(BOX), Propagation(343.0)), far_north(FLOOR, 10)], ids=["box", "globe"]
)
def test_the_compiled_flow_is_the_matrix_form(array, diffusion, schedule):
    pairs, counts = pairs_in(array, 0.3, 0.1), (Diagnostics(), Diagnostics())
    compiled = FlowUpdate(array, schedule, diffusion, 1, generator(0), counts[0])
    users_own = replace(compiled, diffusion=lambda state: diffusion(state), diagnostics=counts[1])
    for one, other in zip(compiled.migrate(pairs), users_own.migrate(pairs), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-6, atol=1e-8)
    assert counts[0].steps == counts[1].steps > 7


@pytest.mark.parametrize(
    ("array", "sigma", "width"),
    [(Array(CORNERS, Space(BOX), Propagation(343.0)), 1.0, 0.06), (far_north(FLOOR, 1e4), 25.0, 2e-4)],
    ids=["float32", "float64 on the globe"],
)
def test_weighted_samples_give_the_evidence_and_the_moments_of_brute_force(array, sigma, width):
    region, pairs, count = array.space.region, pairs_in(array, sigma, width), 100_000
    work = Diagnostics()
    posteriors, evidence = FlowUpdate(array, AutoSchedule(), gromov_diffusion, count, generator(2), work)(pairs)
    for k, first in enumerate((0, 4)):
        points = generator(3).multivariate_normal(pairs.kernels.means[k], pairs.kernels.covariances[k], count)
        ranges = array.ranges(points[:, :3] + region.centre)
        inside = (np.abs(points[:, :3]) <= region.sides / 2 + 1e-3).all(axis=1)
        weights = inside * norm.pdf(points[:, 3] + ranges[:, 2] - ranges[:, first], pairs.lags[k], sigma)
        error = 4 * np.sqrt((weights**2).sum() / weights.sum() ** 2 + 1 / work.ess)
        assert error < 0.06
        assert evidence[k] == pytest.approx(weights.mean(), rel=error)
        covariance = np.cov(points.T, aweights=weights)
        stds = np.sqrt(covariance.diagonal()) + 1e-3
        assert (np.abs(posteriors.means[k] - np.average(points, axis=0, weights=weights)) < error * stds).all()
        assert (np.abs(posteriors.covariances[k] - covariance) < 1.5 * error * np.outer(stds, stds)).all()


def test_a_diverged_flow_is_counted_and_gets_no_weight():
    array, work = Array(CORNERS, Space(BOX), Propagation(343.0)), Diagnostics()
    _, evidence = FlowUpdate(array, Schedule(2, 0.5), no_diffusion, 9, generator(0), work)(pairs_in(array, 1e-3, 0.2))
    assert evidence.tolist() == [0, 0]
    assert (work.flows, work.diverged) == (2, 2)


def uneven_setup():
    """Hearing and clutter differ by receiver, and hearing falls with range."""
    errors = Errors(0.04, rough_share=0.5, wrong_share=0.2)
    hearing = Hearing(0.95, np.array([1.0, 2.0, 0.5]), 2.0, (0.7, 0.3, 0.0))
    clutter = Clutter(4.0, factors=np.array([1.0, 0.5, 1.0]))
    return ArrivalSetup(Array(CORNERS[[0, 2, 4]], Space(FLOOR), Propagation(343.0)), errors, hearing, clutter, 10.0)


@pytest.mark.parametrize(
    ("method", "error"),
    [
        (Method(name="BS", samples=200_000), 0.005),
        # A mixture is not exactly uniform, and hearing is averaged over each of its kernels.
        (Method(name="PFL-S", kernels=1500, samples=300, birth_width=0.05, schedule="auto"), 0.01),
    ],
    ids=["BS", "PFL-S"],
)
def test_two_pulses_and_a_silent_receiver_give_the_exact_posterior(method, error):
    setup, lag = uneven_setup(), 0.06
    array, errors = setup.array, setup.errors
    grid = FLOOR.lower + FLOOR.sides * (np.indices((300, 200, 1)).reshape(3, -1).T + 0.5) / (300, 200, 1)
    heard, ranges = setup.hearing.chances(array.log_ranges(grid)) @ setup.hearing.loudness, array.ranges(grid)
    a, b, c = (1 - errors.wrong_share) * heard.T
    false_a, false_b, _ = 4.0 * setup.clutter.factors + 10.0 * errors.wrong_share * heard.mean(axis=0)
    misfit = lag - (ranges[:, 1] - ranges[:, 0]) / 343
    # The five explanations: one source gave both pulses, or each is false or from a source of its own.
    both = 10.0 * a * b * norm.pdf(misfit, 0, np.sqrt(2) * errors.overall_std)
    only_a, only_b = 10.0 * a * (1 - b), 10.0 * (1 - a) * b
    total = both.mean() + (false_a + only_a.mean()) * (false_b + only_b.mean())
    first = (both + only_a * (false_b + only_b.mean())) / total
    second = only_b * (false_a + only_a.mean()) / total

    beliefs = start_beliefs(setup, method, generator(0), Diagnostics())
    pulses = Pulses(np.array([0, 1]), np.array([5.0, 5.0 + lag]), 1.0)
    loop = receiver_loop(setup, pulses, beliefs, Diagnostics())
    next(loop)
    beliefs._capacity = 3000  # so that the mixture keeps each kernel's miss and its update
    after_two, after_three = loop
    assert after_two.existence == pytest.approx([first.mean(), second.mean()], abs=error)
    unheard = [(density * (1 - c)).mean() / (1 - (density * c).mean()) for density in (first, second)]
    assert after_three.existence == pytest.approx(unheard, abs=error)
    for belief, density in enumerate((first, second)):
        weights, means, _ = beliefs.support(belief)
        expected = np.average(grid, axis=0, weights=density * (1 - c)) - FLOOR.centre
        assert weights @ means[:, :3] == pytest.approx(expected, abs=60 * error)


def test_points_of_the_unit_cube_are_mapped_to_the_density():
    cells = cells_of(uneven_setup())
    density, count = cells.chances[1] / cells.chances[1].sum(), 20_000
    points = cells.quantiles(density, generator(0).random((count, 3)))
    assert points.mean(axis=0) == pytest.approx(density @ cells.centres, abs=4 * 17 / count**0.5)
    assert points.std(axis=0) == pytest.approx(cells.spread(density), rel=4 / count**0.5)
    assert cells.holding(cells.centres).tolist() == list(range(len(cells)))


@pytest.mark.parametrize("name", METHODS)
def test_every_method_finds_sources_on_the_globe_hours_into_a_recording(name):
    array = far_north(FLOOR, 1e4)
    setup = ArrivalSetup(array, Errors(5e-6), Hearing(0.99, 6.0, 2.0), Clutter(0.0), 20.0)
    sources = np.array([[2e5, 1e5, 900], [4.5e5, 3e5, 900]])
    scene = simulate_arrivals(setup, sources, 0.1, generator(0))
    pulses = replace(scene.pulses, times=scene.pulses.times + 30_000)
    found = estimate_arrivals(setup, pulses, Method(name=name, samples=200_000 if name == "BS" else 500), generator(0))
    order = np.argsort(scene.emissions)
    assert found.positions == pytest.approx(sources[order], abs=3000)
    assert found.emissions == pytest.approx(scene.emissions[order] + 30_000, abs=1e-5)
    stds = np.sqrt(found.covariances.diagonal(axis1=1, axis2=2))
    assert ((stds[:, :2] > 400) & (stds[:, :2] < 2500)).all()
    assert not stds[:, 2].any()


@pytest.mark.parametrize("name", METHODS)
def test_silence_holds_no_source(name):
    silence = Pulses(np.empty(0, np.int64), np.empty(0), 1.0)
    found = estimate_arrivals(uneven_setup(), silence, Method(name=name), generator(0))
    assert (found.positions.shape, found.covariances.shape, found.emissions.shape) == ((0, 3), (0, 3, 3), (0,))


@pytest.mark.parametrize(
    ("method", "count", "words"),
    [
        ({"name": "PFL-OS"}, 501, "the limit for PFL-OS is 500"),
        ({"name": "PFL-OS"}, 400, "pairs of a kernel and an arrival"),
        ({"name": "BS"}, 60, "method.samples"),
        ({"name": "BS", "region_edge": "open"}, 1, "method.region_edge: applies to delays only"),
        ({"name": "PFL-S", "evidence": "normalized"}, 1, "method.evidence: applies to delays only"),
        ({"name": "PFL-R", "proposer": "flow"}, 1, "method.proposer: applies to delays only"),
    ],
)
def test_what_cannot_be_done_is_refused(method, count, words):
    pulses = Pulses(np.repeat([0, 1], count), np.tile(np.linspace(0, 0.01, count), 2), 1.0)
    with pytest.raises(InputError, match=words):
        estimate_arrivals(uneven_setup(), pulses, Method(**method), generator(0))


def test_a_setting_that_is_refused_still_opens_in_a_stored_case_and_an_idle_one_is_warned_of():
    with pytest.raises(InputError, match=r"method\.evidence: applies to delays only"):
        shipped("arrivals", "method=PFL-S", "evidence=normalized")
    stored = expand(shipped("arrivals", "method=PFL-S"))[0].model_dump(mode="json")
    stored["method"]["evidence"] = "normalized"
    assert ArrivalCase.model_validate(stored).method.evidence == "normalized"
    with pytest.warns(InputWarning, match=r"ignores method\.samples"):
        shipped("arrivals", "method=PFL-R", "samples=64")

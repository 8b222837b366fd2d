"""BS: its generator against NumPy's, and its particles against drawing and weighting them plainly."""

import numpy as np
import pytest
from scipy import stats

from pfl_sim import InputError, limits
from pfl_sim.flow.compiled.uniforms import CELLS, LANES, seed_generators
from pfl_sim.flow.compiled.update import unpack
from pfl_sim.inference.estimate import Diagnostics
from pfl_sim.inference.paper.delays import prior_particles, wide_prior
from pfl_sim.inference.paper.delays.births import wide_births
from pfl_sim.inference.paper.delays.particles import ParticleBeliefs
from pfl_sim.inference.paper.delays.prior_particles import Part, UniformPrior, draw_within
from pfl_sim.inference.paper.delays.screening import Screen, Shells
from pfl_sim.inference.paper.delays.wide_prior import WidePrior
from pfl_sim.model.geometry import Region
from pfl_sim.model.tdoa import range_differences
from pfl_sim.streams import estimator_generator
from tests.test_equations import HALF, SETUP

UNIT_CUBE = UniformPrior(Region(np.zeros(3), np.ones(3)))
EVERYWHERE = Shells(SETUP.sensors[0], np.zeros(1), np.inf)


def drawn(prior, count, rng, shells=EVERYWHERE):
    return draw_within(shells, prior.parts(count, rng), rng).T


def split_mix(state):
    """The first three outputs of SplitMix64."""
    outputs = []
    for _ in range(3):
        z = state = (state + 0x9E3779B97F4A7C15) % 2**64
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        outputs.append(z ^ z >> 31)
    return outputs


def numpys_points(rng, count):
    """Points of the unit cube, from one of NumPy's own SFC64 generators for each lane."""
    seeded, lanes, bits = seed_generators(rng), [], np.random.SFC64()
    for words in zip(*(seeded[word] for word in ("a", "b", "c", "counter")), strict=True):
        bits.state = {**bits.state, "state": {"state": np.array(words)}}
        lanes.append(bits.random_raw(count // LANES + 1))
    words = np.stack(lanes, axis=1).ravel()[:count].tolist()
    whole = [[(word >> 21 * axis) % 2**21 << 32 | split_mix(word)[axis] >> 32 for axis in range(3)] for word in words]
    return np.array(whole) / 2**53


def test_split_mix_gives_its_published_outputs():
    assert split_mix(1234567) == [6457827717110365317, 3203168211198807973, 9817491932198370423]


@pytest.mark.parametrize("count", [1, LANES, 5 * LANES + 7])
def test_every_lane_is_numpys_sfc64(count, monkeypatch):
    monkeypatch.setattr(prior_particles, "BLOCK", 2 * LANES)
    expected = numpys_points(np.random.default_rng(0), count)
    np.testing.assert_array_equal(drawn(UNIT_CUBE, count, np.random.default_rng(0)), expected)


def test_lanes_sensors_and_runs_are_uncorrelated():
    steps, first_run, second_run = 2000, estimator_generator(1, 0), estimator_generator(1, 1)
    points = [drawn(UNIT_CUBE, steps * LANES, rng) for rng in (first_run, first_run, second_run)]
    # A series for each coordinate of each lane, of two sensors of one run and one of the next.
    series = np.hstack([each.reshape(steps, -1) for each in points])
    scores = (series - 0.5) * np.sqrt(12)
    at_once = (scores.T @ scores)[np.triu_indices(scores.shape[1], 1)]
    a_step_apart = (scores[1:, : 3 * LANES].T @ scores[:-1, : 3 * LANES]).ravel()
    for z in (at_once / np.sqrt(steps), a_step_apart / np.sqrt(steps - 1)):
        assert np.abs(z).max() < stats.norm.isf(1e-3 / len(z))
        assert z.std() == pytest.approx(1, abs=4 / np.sqrt(len(z)))
    # Points fill the cube evenly; so do their places within their cells, whatever the cell.
    cube, within_cells = np.vstack(points), np.vstack(points) * CELLS % 1
    bits_of_x = cube[:, :1] * [1, CELLS / 32, CELLS] % 1
    for sample in (cube, within_cells, bits_of_x):
        assert stats.chisquare(np.histogramdd(sample, 32, [(0, 1)] * 3)[0].ravel()).pvalue > 1e-3


@pytest.mark.parametrize(
    ("scale", "offset", "reach"),
    [(1, 0, 3.0), (1e-9, 0, 3.0), (1e8, 0, 3.0), (1, 0, 1e-8), (1, 1e7, 0.5), (1, 1e7, 1e-5)],
    ids=["plain", "tiny", "huge", "fine noise", "far away", "far away with fine noise"],
)
@pytest.mark.parametrize("wide", [False, True])
def test_the_screen_keeps_exactly_what_float64_would(scale, offset, reach, wide):
    prior = WidePrior(2 * scale * HALF, 4, 1) if wide else UniformPrior(Region(-scale * HALF, scale * HALF))
    count, receivers = 1000, SETUP.sensors[0] + offset
    points = drawn(prior, count, np.random.default_rng(0))
    predicted = range_differences(points, scale * receivers[None]) / scale
    # Some particles lie just within a shell, and as many just beyond one.
    ranges = np.sort(predicted[::5, 0] + reach * np.tile([0.99, -0.99, 1.01, -1.01], 50))
    within = (np.abs(predicted - ranges) < reach).any(axis=1)
    kept = drawn(prior, count, np.random.default_rng(0), Shells(scale * receivers, scale * ranges, scale * reach))
    assert within.sum() >= 100
    np.testing.assert_array_equal(kept, points[within])


def test_the_screen_allows_for_the_largest_cell_and_little_more():
    # One slab is nearly the whole baseline, along which the range difference is steepest.
    x, fixed = np.append(np.linspace(-1000, -999, 128), 1000), np.zeros(2)
    parts, receivers = [Part(3000, (x, fixed, fixed))], np.array([[1000.0, 0, 0], [-1000, 0, 0]])
    points = draw_within(EVERYWHERE, parts, np.random.default_rng(0)).T
    points = points[points[:, 0] > -999]
    shells = Shells(receivers, np.sort(range_differences(points, receivers[None])[:, 0]), 1e-9)
    np.testing.assert_array_equal(draw_within(shells, parts, np.random.default_rng(0)).T, points)
    assert len(Screen(np.random.default_rng(0)).draw(*parts[0], shells)) == len(points) > 15


def test_slabs_have_equal_probability_and_are_uniform_within():
    edges = np.array([-7.0, 2]), np.array([-9.0, -1, 0, 4, 30]), np.array([3.0, 5, 6])
    points = draw_within(EVERYWHERE, [Part(300, edges)], np.random.default_rng(0))
    for axis, uniforms in enumerate(numpys_points(np.random.default_rng(0), 300).T):
        np.testing.assert_allclose(points[axis], np.interp(uniforms, np.linspace(0, 1, len(edges[axis])), edges[axis]))


@pytest.mark.parametrize(("width", "spread"), [(1.5, 0.5), (0.2, 0.9)])
def test_the_wide_prior_of_particles_is_that_of_the_birth_kernels(width, spread):
    rng = np.random.default_rng(0)
    means, covariances = unpack(wide_births(SETUP.region, 4096, width, rng, spread).kernels)
    (part,) = WidePrior(SETUP.region.sides, width, spread).parts(1, rng)
    for axis, edges in enumerate(part.edges):
        below = stats.norm(means[:, [axis]], np.sqrt(covariances[:, [axis], axis])).cdf(edges).mean(axis=0)
        np.testing.assert_allclose(below, np.linspace(0, 1, len(edges)).clip(1e-3, 1 - 1e-3), atol=1e-3)


@pytest.mark.parametrize("many", [1, 10**9], ids=["by slabs of x", "at once"])
def test_every_particle_of_the_wide_prior_is_drawn_with_independent_coordinates(many, monkeypatch):
    monkeypatch.setattr(wide_prior, "_MANY", many)
    prior, count = WidePrior(SETUP.region.sides, 1.5, 0.5), 5000
    points = drawn(prior, count, np.random.default_rng(0))
    assert len(points) == count
    assert stats.chisquare(np.histogramdd(points, prior._edges[:, ::32])[0].ravel()).pvalue > 1e-3
    # The slabs of x get random numbers of particles, as independent draws would give them.
    assert 1e-3 < stats.chisquare(np.histogram(points[:, 0], prior._edges[0])[0]).pvalue < 1 - 1e-3


def test_particles_follow_bayes_rule(monkeypatch):
    count, counts = 600, Diagnostics()
    beliefs = ParticleBeliefs(SETUP, count, np.random.default_rng(0), counts)
    points = numpys_points(np.random.default_rng(0), count) * 2 * HALF - HALF
    shares, ess = np.full(count, 1 / count), []
    script = [(np.array([-35.0, 27.0]), 0.0, [1.0, 0.2]), (np.array([-14.0, 9.0]), 0.3, [40.0, 7.0])]
    for sensor, (ranges, missed, gains) in enumerate(script):
        likelihoods = stats.norm(range_differences(points, SETUP.sensors[[sensor]]), SETUP.range_std).pdf(ranges)
        np.testing.assert_allclose(beliefs.evidence(sensor, ranges, sensor == 0)[sensor], shares @ likelihoods)
        beliefs.update(np.array([sensor]), np.array([missed]), np.array([gains]))
        weights = shares * (missed + likelihoods @ gains)
        ess.append(weights.sum() ** 2 / (weights**2).sum())  # of distinct particles

        new_shares, new_points, _ = beliefs.support(1)
        same = np.isclose(new_points[:, None], points).all(axis=2)
        assert same.any(axis=1).all()
        np.testing.assert_allclose(new_shares @ same, weights / weights.sum(), atol=1 / count)
        points, shares = new_points, new_shares
    assert counts.ess == pytest.approx(np.mean(ess))
    assert counts.samples == count
    monkeypatch.setattr(limits, "STORED_PARTICLES", len(points) + 100)
    with pytest.raises(InputError, match="distinct particles"):
        beliefs.evidence(0, script[0][0], True)

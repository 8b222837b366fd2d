"""The estimator's equations, term by term, against enumeration and plain NumPy.

`python -m benchmarks.mutations` drops each term in turn and expects a failure here, in test_compiled.py or in
test_particles.py. It runs them uncompiled, so they are small.
"""

import itertools
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from pfl_sim.flow.compiled.update import PairUpdates, pack, unpack
from pfl_sim.inference import estimator
from pfl_sim.inference.estimate import Diagnostics
from pfl_sim.inference.methods import Method
from pfl_sim.inference.paper.delays.births import Mixture, tiled_births, wide_births
from pfl_sim.inference.paper.delays.mixture import MixtureBeliefs
from pfl_sim.inference.paper.delays.resampled import ResampledBeliefs
from pfl_sim.inference.paper.delays.sensor_loop import PRUNE_BELOW, sensor_loop
from pfl_sim.inference.systematic import systematic_counts
from pfl_sim.model.geometry import Region, Setup
from pfl_sim.model.propagation import Propagation

HALF = np.array([40.0, 30.0, 20.0])
RECEIVERS = np.array([[50.0, 5, -3], [-45, 8, 10], [3, -40, 25]])
SETUP = Setup(RECEIVERS, np.array([[0, 1], [1, 2], [2, 0]]), Region(-HALF, HALF), Propagation(2.0), 1.5, 0.8, 1.7)
CORRELATED = np.array([[4.0, 1.5, -1.0], [1.5, 3.0, 0.5], [-1.0, 0.5, 2.0]])


class Scripted:
    """Beliefs that give set evidence for each sensor, and note what they are told."""

    def __init__(self, *evidence):
        self.script, self.births, self.updates = [np.array(rows, float) for rows in evidence], [], []

    def evidence(self, sensor, ranges, births):
        self.births.append(births)
        return self.script[sensor]

    def update(self, parents, missed, gains):
        self.updates.append((parents, missed, gains))


def existences(beliefs, setup=SETUP, expected=1.3, **options):
    measurements = [(sensor, np.zeros(rows.shape[1])) for sensor, rows in enumerate(beliefs.script)]
    return [existence for existence, _ in sensor_loop(setup, beliefs, measurements, expected, Diagnostics(), **options)]


def enumerated(existence, evidence, undetected, sensor):
    """P(source j exists and causes measurement m, or none in column 0), and P(a new source causes m)."""
    p_d, clutter = SETUP.p_d, SETUP.clutter_mean / (2 * SETUP.baselines[sensor])
    sources, measurements = len(existence), evidence.shape[1]
    new = undetected * p_d * evidence[0]
    absent = -1
    causes, starts, total = np.zeros((sources, measurements + 2)), np.zeros(measurements), 0.0
    for choice in itertools.product(range(absent, measurements + 1), repeat=sources):
        taken = [m - 1 for m in choice if m > 0]
        if len(taken) == len(set(taken)):
            unclaimed = np.setdiff1d(range(measurements), taken)
            weight = np.prod(clutter + new[unclaimed])
            for r, own, m in zip(existence, evidence[1:], choice, strict=True):
                weight *= 1 - r if m == absent else r * (p_d * own[m - 1] if m else 1 - p_d)
            causes[range(sources), choice] += weight
            starts[unclaimed] += weight * (new / (clutter + new))[unclaimed]
            total += weight
    return causes[:, :-1] / total, starts / total


@pytest.mark.parametrize("constant", [False, True])
def test_the_sensor_loop_equals_enumeration(constant):
    # Each source reaches two neighbouring measurements, so the graph is a tree and BP is exact.
    second = np.array([[7, 3, 5, 4], [20, 9, 0, 0], [0, 14, 30, 0], [0, 0, 11, 6]]) / 1e3
    beliefs = Scripted([[0.004, 0.02, 0.009]], second)
    before, after = existences(beliefs, constant_births=constant)
    np.testing.assert_allclose(before, enumerated([], beliefs.script[0], 1.3, 0)[1])
    causes, starts = enumerated(before, second, 1.3 if constant else 1.3 * 0.2, 1)
    np.testing.assert_allclose(after, [*causes.sum(axis=1), *starts], rtol=1e-5)

    parents, missed, gains = beliefs.updates[1]
    assert parents.tolist() == [1, 2, 3, 0, 0, 0, 0]
    masses = np.column_stack([missed, gains * second[parents]])
    shares = masses / masses.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(shares[:3], causes / causes.sum(axis=1, keepdims=True), rtol=1e-5)
    np.testing.assert_allclose(shares[3:], np.eye(5)[1:])


def test_a_pass_is_counted_with_its_most_iterations_of_bp():
    second = np.array([[7, 3, 5], [20, 9, 4], [8, 14, 30]]) / 1e3
    beliefs, counts = Scripted([[0.004, 0.02]], second), Diagnostics()
    list(sensor_loop(SETUP, beliefs, [(0, np.zeros(2)), (1, np.zeros(3))], 1.3, counts))
    assert counts.passes == 1
    assert 2 < counts.bp_iterations < 30


@pytest.mark.parametrize("margin", [0.99, 1.01])
def test_births_stop_and_sources_are_pruned_at_the_threshold(margin):
    peak = stats.norm(0, SETUP.range_std).pdf(0)
    expected = margin * PRUNE_BELOW * SETUP.clutter_mean / (2 * SETUP.baselines[0]) / SETUP.p_d / peak
    beliefs = Scripted([[peak]], np.empty((1 + (margin > 1), 0)))
    assert [len(existence) for existence in existences(beliefs, expected=expected)] == [margin > 1, 0]
    assert beliefs.births == [margin > 1, False]


def test_certain_detection_and_no_clutter_leave_finite_messages():
    beliefs = Scripted([[0.01]], np.empty((2, 0)))
    born, missed = existences(beliefs, replace(SETUP, p_d=1.0, clutter_mean=0.0))
    odds = 1.3 * 0.01 * 2 * SETUP.baselines[0] / 1e-6
    np.testing.assert_allclose([1 / (1 - born[0]) - 1, 1 / (1 - missed[0]) - 1], [odds, odds * 1e-6], rtol=1e-4)


@pytest.mark.parametrize("layout", ["halton", "random"])
@pytest.mark.parametrize("confined", [True, False])
@pytest.mark.parametrize("half", [HALF, HALF * [1, 0, 1]], ids=["box", "plane"])
def test_birth_kernels_have_their_width_and_spread_and_a_mass_of_one(half, confined, layout):
    free = half > 0
    prior, other = (
        wide_births(Region(-half, half), 400, 0.7, np.random.default_rng(seed), 0.6, layout, confined)
        for seed in (0, 1)
    )
    means, covariances = unpack(prior.kernels)
    stds = 0.7 * stats.uniform(0, 2).std() * half
    np.testing.assert_allclose(covariances, np.broadcast_to(np.diag(stds**2), covariances.shape))
    for axis in np.flatnonzero(free):
        assert stats.kstest(means[:, axis] / (0.6 * half[axis]), stats.uniform(-1, 2).cdf).pvalue > 0.01
    assert (np.abs(means) <= 0.6 * half).all()
    assert not np.allclose(means, other.kernels[:, :3])
    kernels = stats.norm(means[:, free], stds[free])
    inside = (kernels.cdf(half[free]) - kernels.cdf(-half[free])).prod(axis=1)
    np.testing.assert_allclose(prior.weights * (inside if confined else 1), 1 / 400)


def test_tiles_fill_the_region_and_are_smallest_near_receivers():
    prior = tiled_births(SETUP, 200)
    means, covariances = unpack(prior.kernels)
    halves = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
    points = np.random.default_rng(0).uniform(-HALF, HALF, (500, 1, 3))
    assert ((np.abs(points - means) < halves).all(axis=2).sum(axis=1) == 1).all()
    assert halves.prod(axis=1).sum() == pytest.approx(HALF.prod())
    np.testing.assert_allclose(prior.weights, 1 / 200)


@pytest.mark.parametrize("count", [9, 20, 45, 200])
def test_the_tile_cut_next_is_the_largest_for_its_distance_from_a_receiver(count):
    means, covariances = unpack(tiled_births(SETUP, count).kernels)
    halves = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
    distances = np.linalg.norm(np.maximum(np.abs(RECEIVERS[:, None] - means) - halves, 0), axis=2).min(axis=0)
    coarsest = (halves.max(axis=1) / (SETUP.baselines.min() + distances)).argmax()
    after = tiled_births(SETUP, count + 1).kernels[:, :3]
    assert set(map(tuple, means)) - set(map(tuple, after)) == {tuple(means[coarsest])}


class ScriptedFlow:
    """Gives every pair random evidence, and a kernel that is known by its x. Its samples are 0.5 above that."""

    samples, setup = 50, SETUP

    def __call__(self, kernels, sensor, ranges, rng):
        kernel_of, measurement_of = np.indices((len(kernels), len(ranges))).reshape(2, -1)
        updated = kernels[kernel_of]
        updated[:, 0] = 10 * updated[:, 0] + 1000 * (measurement_of + 1)
        evidence, ess = rng.uniform(0.1, 1, (2, len(kernel_of)))
        draw = lambda counts, offsets: np.repeat(updated[:, :3], counts, axis=0) + 0.5  # noqa: E731
        self.last = PairUpdates(kernel_of, measurement_of, updated, evidence, ess, 1, 7, draw)
        return self.last


def three_kernels():
    return Mixture(
        pack(np.outer([100.0, 200, 300], [1, 0, 0]), np.tile(CORRELATED, (3, 1, 1))), np.array([0.5, 0.3, 0.4])
    )


@pytest.mark.parametrize(("capacity", "negligible"), [(99, 0), (4, 0), (1, 0), (99, 0.06)])
@pytest.mark.parametrize("births", [True, False])
def test_a_mixture_follows_bayes_rule_and_keeps_its_heaviest_kernels(births, capacity, negligible):
    flow, prior, counts = ScriptedFlow(), three_kernels(), Diagnostics()
    beliefs = MixtureBeliefs(prior, flow, 3, np.random.default_rng(0), counts)
    evidence = beliefs.evidence(0, np.zeros(2), True)
    np.testing.assert_allclose(evidence, [prior.weights @ flow.last.evidence.reshape(3, 2)])
    first_ess = flow.last.ess
    beliefs.update(np.array([0, 0]), np.zeros(2), np.eye(2))
    before = [beliefs.support(belief) for belief in range(3)]

    beliefs._capacity, beliefs._negligible = capacity, negligible
    evidence, gains = beliefs.evidence(1, np.zeros(2), births), np.array([[3.0, 0.7], [0.4, 2.0]])
    beliefs.update(np.array([2, 1]), np.array([0.9, 0.6]), gains)
    for belief, parent, missed in [(1, 2, 0.9), (2, 1, 0.6)]:
        weights, means, _ = before[parent]
        pairs = flow.last.evidence.reshape(-1, 3, 2)[parent - 3]
        np.testing.assert_allclose(evidence[parent], weights @ pairs)
        shares = np.concatenate([missed * weights, (weights[:, None] * pairs * gains[belief - 1]).ravel()])
        places = np.concatenate([means[:, 0], (10 * means[:, :1] + [1000, 2000]).ravel()])
        kept = (shares >= np.sort(shares)[-capacity:][0]) & (shares > negligible * shares.sum())
        np.testing.assert_allclose(beliefs.support(belief)[0], shares[kept] / shares[kept].sum())
        np.testing.assert_allclose(beliefs.support(belief)[1][:, 0], places[kept])
    np.testing.assert_array_equal(beliefs.support(0)[0], prior.weights)
    ess = np.concatenate([first_ess, flow.last.ess])
    assert (counts.flows, counts.diverged, counts.samples, counts.steps) == (len(ess), 2, 100, 7)
    assert counts.ess == pytest.approx(ess.mean())


def test_a_mixture_breaks_ties_within_its_capacity():
    prior = three_kernels()._replace(weights=np.array([0.25, 0.5, 0.25]))
    beliefs = MixtureBeliefs(prior, ScriptedFlow(), 2, np.random.default_rng(0), Diagnostics())
    beliefs.evidence(0, np.empty(0), True)
    beliefs.update(np.array([0]), np.ones(1), np.empty((1, 0)))
    np.testing.assert_allclose(beliefs.support(1)[0], [1 / 3, 2 / 3])


def test_resampled_kernels_follow_the_posterior():
    flow, prior, count = ScriptedFlow(), three_kernels(), 3000
    beliefs = ResampledBeliefs(prior, flow, count, np.random.default_rng(0), Diagnostics())
    beliefs.evidence(0, np.zeros(2), True)
    gains = np.array([[1.0, 0.0], [3.0, 0.7]])
    beliefs.update(np.array([0, 0]), np.array([0.0, 2.5]), gains)
    _, means, covariances = beliefs.support(2)
    np.testing.assert_allclose(beliefs.weights, [*prior.weights, *np.full(2 * count, 1 / count)])
    np.testing.assert_allclose(covariances, np.broadcast_to(CORRELATED, covariances.shape))

    detected = prior.weights[:, None] * flow.last.evidence.reshape(3, 2) * gains[1]
    total = detected.sum() + 2.5 * prior.weights.sum()
    expected = np.bincount([2, 3, 3, 4, 4, 5], detected.ravel()) / total
    assert [np.mean(means[:, 0] == 1000 * x + 0.5) for x in range(6)] == pytest.approx(expected, abs=2 / count)
    missed = means[means[:, 0] < 1000]
    nearest = np.rint(missed[:, 0] / 100).astype(int)
    assert np.bincount(nearest)[1:] / count == pytest.approx(2.5 * prior.weights / total, abs=1 / count)
    offsets = missed - np.outer(100 * nearest, [1, 0, 0])
    np.testing.assert_allclose(offsets.T @ offsets / len(offsets), CORRELATED, atol=4 * 4 * np.sqrt(2 / len(offsets)))


def test_systematic_resampling_is_unbiased():
    rng, weights = np.random.default_rng(0), np.array([0.3, 2.1, 0.0, 1.0])
    counts = np.array([systematic_counts(weights, 3, rng) for _ in range(400)])
    assert (counts.sum(axis=1) == 3).all()
    np.testing.assert_allclose(counts.mean(axis=0), 3 * weights / weights.sum(), atol=4 * 0.5 / np.sqrt(400))


def test_a_declared_source_has_its_beliefs_moments(monkeypatch):
    weights, means = np.array([0.2, 0.5, 0.3]), np.array([[1.0, 2, 3], [-4, 0, 2], [5, -1, 7]])
    covariances, told = np.multiply.outer([1, 2, 0.5], CORRELATED), []

    def take_sensors(setup, beliefs, ranges, method, diagnostics):
        told.extend([setup, ranges])
        yield np.array([0.49, 0.51]), None

    monkeypatch.setattr(estimator, "take_sensors", take_sensors)
    monkeypatch.setattr(
        estimator, "start_beliefs", lambda *_: SimpleNamespace(support={2: (weights, means, covariances)}.get)
    )
    shifted = replace(SETUP, receivers=RECEIVERS + 100, region=Region(100 - HALF, 100 + HALF))
    found = estimator.estimate(shifted, [np.array([3.0, -1.0])], Method(name="PFL-S"), None)
    np.testing.assert_allclose(told[0].receivers, RECEIVERS)
    np.testing.assert_allclose(told[1], [[-2, 6]])
    np.testing.assert_allclose(found.positions, [100 + weights @ means])
    within, between = np.average(covariances, 0, weights), np.cov(means.T, aweights=weights, ddof=0)
    np.testing.assert_allclose(found.covariances, [within + between])
    assert found.existence.tolist() == [0.51]

    monkeypatch.setattr(estimator, "search", lambda *_: replace(found, rivals=means[:1]))
    np.testing.assert_allclose(estimator.estimate(shifted, [], Method(name="PFL-R"), None).rivals, means[:1] + 100)

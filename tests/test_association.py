import itertools

import numpy as np
import pytest
from stonesoup.dataassociator.probability import JPDAwithLBP

from pfl_sim.inference.association import associate
from pfl_sim.inference.paper.delays.sensor_loop import update_existence


def marginals(missed, detected, unclaimed):
    weights = np.column_stack([missed, detected * associate(missed, detected, unclaimed)[1]])
    return weights / weights.sum(axis=1, keepdims=True)


def enumerated(missed, detected, unclaimed):
    weights = np.column_stack([missed, detected / unclaimed])
    total, rows = np.zeros_like(weights), np.arange(len(missed))
    for choice in itertools.product(range(weights.shape[1]), repeat=len(missed)):
        taken = [m for m in choice if m]
        if len(taken) == len(set(taken)):
            total[rows, choice] += weights[rows, choice].prod()
    return total / total.sum(axis=1, keepdims=True)


def problem(seed, mask):
    rng, (sources, measurements) = np.random.default_rng(seed), np.shape(mask)
    return rng.uniform(0.1, 1, sources), rng.exponential(1, np.shape(mask)) * mask, rng.uniform(1, 2, measurements)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("mask", [np.ones((1, 4)), np.ones((4, 1)), np.eye(4) + np.eye(4, k=1)])
def test_exact_on_trees(seed, mask):
    np.testing.assert_allclose(marginals(*problem(seed, mask)), enumerated(*problem(seed, mask)), atol=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_near_enumeration_and_equal_to_stone_soup_with_loops(seed):
    missed, detected, unclaimed = arguments = problem(seed, np.ones((4, 5)))
    ours = marginals(*arguments)
    np.testing.assert_allclose(ours, enumerated(*arguments), atol=0.06)
    likelihoods = np.column_stack([np.ones(4), detected / unclaimed / missed[:, None]])
    np.testing.assert_allclose(ours, JPDAwithLBP._loopy_belief_propagation(likelihoods, 200, 1e-9), atol=1e-5)


def test_one_overwhelming_weight_does_not_cancel_the_rest():
    arguments = np.array([1e-6, 1e-6]), np.array([[1e14, 1.0], [1e14, 0.0]]), np.ones(2)
    np.testing.assert_allclose(marginals(*arguments), enumerated(*arguments), atol=1e-9)


def test_existence_follows_bayes_rule_for_one_source_and_one_measurement():
    r, p_d, k, undetected, e_prior, e_source = 0.6, 0.9, 0.01, 0.5, 0.02, 0.03
    updated = update_existence(np.array([r]), np.array([[e_prior], [e_source]]), undetected, p_d, p_d / k)[0]
    from_source, from_new, unclaimed = r * p_d * e_source, undetected * p_d * e_prior, 1 - r * p_d
    total = from_source + unclaimed * (k + from_new)
    expected = [(from_source + r * (1 - p_d) * (k + from_new)) / total, unclaimed * from_new / total]
    np.testing.assert_allclose(updated, expected)

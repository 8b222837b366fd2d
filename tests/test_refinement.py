"""PFL-R on delays: its search, its weighing, and what it says of crowded frames. Nothing was tuned on these seeds."""

import itertools
import shlex

import numpy as np
import pandas as pd
import pytest

from benchmarks.accuracy import on_random_arrays
from benchmarks.crowded import given_the_truth
from pfl_sim.experiment.cases import expand
from pfl_sim.experiment.trial import run_trial
from pfl_sim.flow.compiled.update import pack
from pfl_sim.inference.estimator import estimate, generator, to_ranges
from pfl_sim.inference.methods import Method
from pfl_sim.inference.search.delays import subdivision
from pfl_sim.inference.search.delays.structures import Fits, FrameFitter
from pfl_sim.inference.search.delays.weighing import weigh
from pfl_sim.model.metric import ospa
from pfl_sim.model.simulator import simulate
from pfl_sim.model.tdoa import range_differences
from pfl_sim.problems.tdoa.figures.reliability import reliability
from tests.helpers import shipped

PFL_R = Method(name="PFL-R")
TOO_CROWDED = ("--set", "sources=25", "--set", "noise_std=5e-3", "--runs", 1)
SIXTEEN = {f"r{i}": point.round().tolist() for i, point in enumerate(generator(3).uniform(-1000, 1000, (16, 3)))}


def scenes(count, *config):
    scenario = shipped(*config).scenario
    setup = scenario.build().centred
    return setup, [simulate(setup, scenario.source_count, generator(5, run)) for run in range(count)]


def test_two_candidates_that_share_a_measurement_are_weighed_as_by_counting():
    setup = shipped("dense").scenario.build()
    places = np.array([[0.0, 400, -300], [0.0, -500, 200]])  # both are equally far from east and west
    heard = np.array([[0, 1, 2, 3, 4], [0, 5, 6, 7, 8]])
    exact = range_differences(places, setup.sensors)
    ranges = [np.unique(exact[(heard == s).any(axis=1), s].round(6)) for s in range(9)]
    frame = FrameFitter(setup, ranges, 30.0)
    picks = np.where([np.isin(np.arange(9), own) for own in heard], np.arange(9), -1)
    kernels, taken = pack(places, np.tile(np.eye(3), (2, 1, 1))), np.ones(10, bool)
    fits = frame.fit(kernels, picks, ~taken)

    def odds(source):
        """With the shared measurement and without, summed over the ways to miss the others."""
        own = weigh(frame, fits[source : source + 1], 0.0).options.odds[0, :, 0]
        rest = np.exp(fits.log_evidence[source]) * np.prod(1 + 1 / own[heard[source, 1:]])
        return {"absent": 1.0, "shares": rest, "misses": rest / own[0]}

    both = itertools.product(odds(0).items(), odds(1).items())
    worlds = {(a, b): x * y for (a, x), (b, y) in both if (a, b) != ("shares", "shares")}
    total = sum(worlds.values())
    counted = [sum(weight for world, weight in worlds.items() if world[j] != "absent") / total for j in range(2)]
    assert 0.1 < min(counted) < max(counted) < 0.9
    assert weigh(frame, fits, 0.0).weights.existence == pytest.approx(counted, abs=2e-3)


@pytest.mark.parametrize(
    "config",
    [
        ["pfl-r"],
        ["pfl-r", "p_d=1", "clutter_mean=0"],
        ["pfl-r", "p_d=0.6", "clutter_mean=0.2"],
        ["pfl-r", "noise_std=1e-9"],
        ["pfl-r", "x=[-5e4, 5e4]", "y=[-5e4, 5e4]", "z=[-100, 100]", "noise_std=1e-6"],
        ["pfl-r", f"receivers={SIXTEEN}", "sensors=all", "p_d=0.25", "clutter_mean=3"],
        ["flat"],
        ["dense"],
    ],
    ids=lambda config: " ".join(config)[:50],
)
def test_the_search_finds_an_explanation_as_likely_as_the_true_one(config):
    setup, drawn = scenes(30, *config)
    shortfalls = [
        given_the_truth(setup, scene, alone=True).log_evidence - estimate(setup, scene.delays, PFL_R, None).log_evidence
        for scene in drawn
    ]
    assert np.count_nonzero(np.array(shortfalls) > 1) <= 1


def test_sources_are_counted_on_arrays_that_nothing_was_tuned_for():
    right, coverage = on_random_arrays(150, seed=9)
    assert right >= 0.95
    assert 0.92 < coverage < 0.98


def test_a_fit_with_no_delay_to_spare_yields_to_the_source_whose_delays_it_has():
    setup = shipped("pfl-r", "p_d=0.6").scenario.build()
    place = np.array([[200.0, 400, -300]])
    ranges = [np.array([value] if s < 6 else []) for s, value in enumerate(setup.range_differences(place)[0])]
    frame, kernels = FrameFitter(setup, ranges, 3.0), pack(place, np.eye(3)[None])
    whole, part = frame.fit(kernels), frame.fit(kernels, taken=np.arange(7) % 2 == 1)
    assert [(fits.picks >= 0).sum() for fits in (whole, part)] == [6, 3]
    assert weigh(frame, whole + part, 0.0).weights.existence == pytest.approx([1, 0], abs=1e-3)


def test_sixty_sources_are_found_nearly_as_well_as_from_the_truth_alone():
    setup, drawn = scenes(4, "dense", "sources=60")
    own = [ospa(scene.sources, estimate(setup, scene.delays, PFL_R, None).positions) for scene in drawn]
    helped = [ospa(scene.sources, given_the_truth(setup, scene, alone=True).positions) for scene in drawn]
    assert np.mean(own) < 1.5 * np.mean(helped) < 4


@pytest.mark.parametrize(
    "settings", [["runs=400"], ["runs=10", "sources=22", "noise_std=3e-3", "cutoff=90"]], ids=" ".join
)
def test_existence_probabilities_are_calibrated(settings):
    (case,) = expand(shipped("dense", "seed=7", *settings))
    bins = reliability([run_trial(case, run) for run in range(case.runs)], case.ospa)
    doubtful = bins.stated < 0.9
    stated, real, sizes = (column[doubtful] for column in bins)
    assert sizes.sum() > 30
    assert abs(real.sum() - stated @ sizes) < 3.5 * np.sqrt(sizes @ (stated * (1 - stated)))
    assert bins.real[~doubtful].sum() > 0.95 * bins.sizes[~doubtful].sum()


def test_a_source_with_one_delay_to_spare_is_not_written_off_for_a_vaguer_fit_of_its_delays():
    (case,) = expand(shipped("pfl-r", "seed=7", "p_d=0.6", "runs=600"))
    bins = reliability([run_trial(case, run) for run in range(case.runs)], case.ospa)
    assert bins.sizes[bins.stated < 0.9].sum() > 100
    assert bins.real[bins.stated < 0.3].sum() < 8


def test_a_search_that_is_cut_short_says_so_if_sources_are_missing(monkeypatch):
    setup, (scene,) = scenes(1, "dense", "sources=20", "p_d=0.95", "clutter_mean=1")
    assert not estimate(setup, scene.delays, PFL_R, None).diagnostics.crowded
    for name in ("_MOST_CELLS", "_FEWEST_KEPT"):
        monkeypatch.setattr(subdivision, name, 1)
    assert estimate(setup, scene.delays, PFL_R, None).diagnostics.crowded


def test_clutter_that_hides_the_number_of_sources_too_does_not_pass_for_an_empty_scene():
    setup, (scene,) = scenes(1, "dense", "sources=3", "clutter_mean=250")
    as_if_all_clutter = [delays[:250] for delays in map(np.random.default_rng(0).permutation, scene.delays)]
    assert estimate(setup, as_if_all_clutter, PFL_R, None).diagnostics.crowded


def test_a_run_warns_of_a_scene_that_is_too_crowded_and_of_no_other(pflsim):
    assert "too crowded" in pflsim("run", "dense", *TOO_CROWDED, "--out", "crowded").stderr
    assert pd.read_csv("crowded/runs.csv")["crowded"].tolist() == [True]
    assert "crowded" not in pflsim("run", "dense", "--runs", 20).output


def test_locate_flags_a_frame_that_is_too_crowded(pflsim):
    printed = pflsim("simulate", "dense", *TOO_CROWDED, "--out", "scene").output
    _, *arguments = shlex.split(printed[printed.index("pflsim locate") :].splitlines()[0])
    assert "crowded" in pflsim(*arguments, "--out", "found.csv").stderr
    assert pd.read_csv("found.csv")["flags"].str.contains("crowded").all()


@pytest.mark.parametrize(
    ("settings", "flows"),
    [
        ({}, False),
        ({"proposer": "flow"}, True),
        ({"kernels": 64}, True),
        ({"samples": 64}, True),
        ({"schedule": "auto"}, True),
        ({"kernels": 64, "proposer": "sieve"}, False),
    ],
)
def test_a_setting_of_the_flow_brings_the_flow(settings, flows):
    setup, (scene,) = scenes(1, "pfl-r")
    found = estimate(setup, scene.delays, Method(name="PFL-R", **settings), generator(1))
    assert (found.diagnostics.flows > 0) == flows
    assert ospa(scene.sources, found.positions) < 2


def test_a_frame_with_nothing_in_it_is_empty():
    setup = shipped("dense").scenario.build()
    frame = FrameFitter(setup, to_ranges(setup, [np.empty(0)] * 9), 1.0)
    assert len(weigh(frame, Fits.none(9), 1.0).weights.existence) == 0
    for proposer in ("sieve", "flow"):
        found = estimate(setup, [np.empty(0)] * 9, Method(name="PFL-R", proposer=proposer), generator(1))
        assert found.positions.shape == (0, 3)

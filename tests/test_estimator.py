"""What every method must do, and what each must reach. The seeds are not those that anything was tuned on."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pfl_sim import InputError
from pfl_sim.experiment.cases import expand
from pfl_sim.experiment.trial import run_trial
from pfl_sim.flow.schedule import AutoSchedule, Schedule
from pfl_sim.inference.estimate import Diagnostics
from pfl_sim.inference.estimator import estimate, generator, start_beliefs
from pfl_sim.inference.methods import METHODS, Kind, Method
from pfl_sim.inference.search.delays.structures import FrameFitter
from pfl_sim.model.simulator import simulate
from pfl_sim.model.tdoa import range_differences
from tests.helpers import python, shipped

_LOADED_IN_A_RUN = """
import gc, numba
from pfl_sim.experiment.cases import expand
from pfl_sim.experiment.trial import run_trial
from pfl_sim.problems.tdoa.trial import warm_up
from tests.helpers import shipped

def loaded():
    return sum(len(each.signatures) for each in gc.get_objects() if type(each) is numba.core.registry.CPUDispatcher)

for config in (
    ["bs", "samples=1e5"], ["bs", "region_edge=open"], ["pfl-os"], ["pfl-d", "noise_std=1e-9"], ["pfl-s", "steps=auto"],
    ["pfl-s", "reduction=resample"], ["dense"], ["flat"], ["two-arrays"],
):
    (case,) = expand(shipped(*config))
    warm_up(case)
    before = loaded()
    run_trial(case, 0)
    print(loaded() - before)
"""
every_method = pytest.mark.parametrize("name", METHODS)


def trials(config, runs, *settings):
    (case,) = expand(shipped(config, "seed=7", *settings))
    return pd.DataFrame([run_trial(case, run) for run in range(runs)])


@every_method
def test_an_easy_scene_is_solved(name):
    easy = ["noise_std=8e-3", "sources=[[300, -200, 500], [-600, 400, -100]]", "cutoff=200", "p_d=0.99"]
    runs = trials(name, 5, *easy, *(["samples=1e7"] if name == "BS" else []))
    assert (runs["n_estimated"] == 2).all()
    assert runs["ospa"].mean() < 2 * runs["limit_ospa"].mean()


@every_method
@pytest.mark.parametrize(
    "settings",
    [
        ["sources=0"],
        ["sources=0", "clutter_mean=0"],
        ["clutter_mean=0"],
        ["p_d=1"],
        ["p_d=1", "clutter_mean=0"],
        ["sources=1", "p_d=0.3", "clutter_mean=0"],  # sensors with no measurements
        ["sources=[[1000, 0, 0]]"],  # on a receiver
        ["noise_std=1e-10"],  # weights that all underflow
        ["noise_std=100"],
        ["z=[0, 0]"],
        ["y=[5, 5]", "z=[0, 0]"],
        ["sensors=[[east, west]]"],
        ["kernels=1", "samples=1"],
    ],
    ids=" ".join,
)
def test_corner_cases_are_finite_and_sensible(name, settings):
    runs = trials(name, 3, f"samples={20_000 if name == 'BS' else 200}", *settings)
    assert np.isfinite(runs.select_dtypes("number")).all(axis=None)
    assert runs["ospa"].between(0, 30).all()
    for run in runs.itertuples():
        assert (np.abs(run.estimates) <= 1000 + 1e-3).all()
        assert all(0.5 <= value <= 1 for value in run.existence)
        assert np.isfinite(run.covariances).all()
    if "sources=0" in settings:
        assert runs["ospa"].max() == 0


@pytest.mark.parametrize("name", ["PFL-S", "PFL-OS", "PFL-R"])
@pytest.mark.parametrize("settings", [["p_d=1", "clutter_mean=0"], ["sources=[[1000, 0, 0]]"], ["z=[-50, -50]"]])
def test_corner_cases_still_find_the_sources(name, settings):
    assert trials(name, 7, *settings)["ospa"].median() < 5


def test_the_prior_evidence_of_particles_equals_direct_integration():
    setup = shipped("bs", "noise_std=2e-2").scenario.build()
    ranges = np.array([-700.0, 100.0])
    beliefs = start_beliefs(setup, Method(name="BS", samples=500_000), generator(0), Diagnostics())
    points = np.random.default_rng(1).uniform(-1000, 1000, (500_000, 3))
    likelihoods = stats.norm(range_differences(points, setup.sensors[:1]), 30).pdf(ranges)
    assert (np.abs(beliefs.evidence(0, ranges, True)[0] - likelihoods.mean(axis=0)) < 6 * stats.sem(likelihoods)).all()


def test_a_mixture_keeps_its_heaviest_kernels():
    setup, ranges = shipped("pfl-s").scenario.build(), np.array([-300.0, 400.0])

    def after_two_sensors(capacity):
        beliefs = start_beliefs(setup, Method(name="PFL-S", kernels=20, samples=100), generator(0), Diagnostics())
        beliefs.evidence(0, ranges, True)
        beliefs.update(np.array([0]), np.zeros(1), np.array([[1.0, 0.0]]))
        beliefs._capacity = capacity
        beliefs.evidence(1, ranges, False)
        beliefs.update(np.array([1]), np.array([0.05]), np.array([[900.0, 400.0]]))
        return np.sort(beliefs.support(1)[0])

    everything, kept = after_two_sensors(1000), after_two_sensors(7)
    assert len(everything) > 40
    np.testing.assert_allclose(kept, everything[-7:] / everything[-7:].sum())


def test_the_warm_up_leaves_nothing_to_compile_or_load_in_a_timed_run():
    assert python(_LOADED_IN_A_RUN).split() == ["0"] * 9


@pytest.mark.parametrize("name", ["pfl-d", "pfl-s", "pfl-os"])
def test_the_automatic_schedule_needs_no_tuning_where_the_papers_collapses(name):
    # A tenth of the noise makes the flow a hundred times as stiff.
    tuned, automatic = (trials(name, 5, "noise_std=5e-5", *more) for more in ([], ["schedule=auto"]))
    assert tuned["ospa"].mean() > 23 > automatic["ospa"].mean()
    assert automatic["diverged"].sum() < 0.03 * automatic["flows"].sum()


@pytest.mark.parametrize(
    ("given", "label", "schedule"),
    [
        (["schedule=AUTO"], "PFL-S steps=auto", AutoSchedule()),
        (["schedule={steps: 8}"], "PFL-S steps=8", AutoSchedule(8)),
        (["steps=3e1", "evaluate_at=start"], "PFL-S evaluate_at=start steps=30", AutoSchedule(30, "start")),
        (["steps=null"], "PFL-S (1.5, 1e-7)", Schedule(1.5, 1e-7)),
    ],
)
def test_a_schedule_is_read_labelled_and_stored(given, label, schedule):
    (case,) = expand(shipped("pfl-s", *given))
    assert (case.label, case.method.schedule.build()) == (label, schedule)
    assert Method.model_validate(case.method.effective_settings()).schedule.build() == schedule


@pytest.mark.parametrize("setting", ["schedule=fast", "steps=0", "steps=2.5", "steps=many", "reduction=best"])
def test_a_bad_schedule_or_reading_is_refused_by_name(setting):
    with pytest.raises(InputError, match=setting.partition("=")[0]):
        shipped("pfl-s", setting)


@pytest.mark.parametrize("fixed", [[], ["z=[0, 0]"], ["y=[5, 5]", "z=[0, 0]"], ["kernels=1", "samples=1"]], ids=str)
@pytest.mark.parametrize(
    "reading",
    [
        ["name=BS", "region_edge=open", "birth_rate=constant", "samples=2e4"],
        ["reduction=resample", "kernel_covariance=samples", "region_edge=open"],
        ["reduction=resample", "kernel_covariance=flow", "schedule=auto"],
        ["kernel_covariance=kalman", "birth_layout=random", "birth_spread=0.5"],
    ],
    ids=" ".join,
)
def test_other_readings_stay_finite_and_on_fixed_axes(reading, fixed):
    runs = trials("pfl-s", 2, "kernels=30", "samples=300", "noise_std=8e-3", "cutoff=500", *reading, *fixed)
    assert np.isfinite(runs.select_dtypes("number")).all(axis=None)
    if "z=[0, 0]" in fixed:
        assert {z for estimates in runs["estimates"] for *_, z in estimates} == {0}
        assert runs["ospa"].mean() < 250


def test_samples_drawn_counts_the_block_that_a_sensors_flows_share_once():
    runs = trials("pfl-os", 2, "samples=9001")
    assert (runs["samples_drawn"] == 9001 * 9).all()
    assert (runs["flows"] > 1000).all()


@pytest.mark.parametrize(("name", "papers_ospa"), [("pfl-d", 11.1), ("pfl-s", 8.36), ("pfl-os", 6.70)])
def test_the_flows_are_at_least_as_good_as_in_the_paper(name, papers_ospa):
    assert trials(name, 30)["ospa"].mean() <= papers_ospa


@pytest.mark.parametrize("name", ["pfl-d", "pfl-s"])
def test_stiff_flows_collapse_on_coarse_steps_unless_evaluated_at_the_end(name):
    collapsed = trials(name, 8, "beta=2", "first_step=1e-4")
    assert collapsed["ospa"].mean() > 25
    assert collapsed["diverged"].min() > 0
    assert trials(name, 8, "beta=2", "first_step=1e-4", "evaluate_at=end")["ospa"].mean() < 8


def test_a_method_with_a_new_diffusion_is_one_entry(monkeypatch):
    defaults = {**METHODS["PFL-S"].defaults, "kernels": 6, "samples": 500}
    defaults["schedule"] = {"beta": 4.0, "first_step": 1e-3, "evaluate_at": "end"}
    monkeypatch.setitem(METHODS, "MINE", Kind(defaults, lambda method: lambda state: 0.5 * state.covariance))
    setup = shipped("pfl-s", "noise_std=8e-3", "p_d=1", "clutter_mean=0").scenario.build()
    scene = simulate(setup, np.array([[100.0, 200.0, -300.0]]), generator(0))
    found = estimate(setup, scene.delays, Method(name="mine"), generator(1))
    np.testing.assert_allclose(found.positions, scene.sources, atol=40)


def test_pfl_r_reaches_the_limit_with_honest_intervals():
    runs = trials("pfl-r", 1000)
    assert runs["ospa"].mean() <= 1.05 * runs["limit_ospa"].mean()
    assert 0.93 <= runs["covered"].sum() / runs["intervals"].sum() <= 0.97


def test_pfl_r_in_a_dense_scene():
    assert trials("dense", 100)["ospa"].mean() <= 3.0


def test_a_fit_never_gives_up_its_last_measurement():
    # So much clutter that any pick lowers the evidence.
    setup = shipped("pfl-r", "p_d=0.05", "clutter_mean=50", "noise_std=0.1", "sensors=[[east, west]]").scenario.build()
    fits = FrameFitter(setup, [np.array([100.0])], 100).fit(np.zeros((1, 9)), np.array([[0]]))
    assert fits.picks.tolist() == [[0]]


def test_pfl_r_invents_no_sources():
    assert (trials("pfl-r", 500, "sources=0")["n_estimated"] > 0).mean() <= 0.01


@pytest.mark.parametrize(
    "arguments",
    [
        ["room"],
        ["radio"],
        ["two-arrays"],
        ["two-arrays", "sensors=all"],
        ["flat"],
        ["pfl-r", "noise_std=1e-9"],
        ["pfl-r", "x=[1500, 4000]", "noise_std=1e-4"],  # outside the array
    ],
    ids=" ".join,
)
def test_pfl_r_is_near_the_limit_on_other_geometries(arguments):
    runs = trials(arguments[0], 100, *arguments[1:])
    assert runs["ospa"].mean() <= 1.5 * runs["limit_ospa"].mean()

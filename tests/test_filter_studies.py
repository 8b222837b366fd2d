"""The filtering problem: its benchmarks' models, its records, and its report."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from scipy.special import kve

from pfl_sim import registry, run_filter
from pfl_sim.problems.filtering.benchmarks.acoustic import acoustic
from pfl_sim.problems.filtering.benchmarks.grids import _log_bessel_k, dispersion, skewed_t


def study(pflsim, scenario, methods, runs):
    Path("study.yaml").write_text(json.dumps({"problem": "filtering", "scenario": scenario, "methods": methods}))
    pflsim("run", "study.yaml", "--runs", runs, "--jobs", 1, "--out", "study")
    return pd.read_csv("study/summary.csv").set_index("method")


def test_the_skewed_t_is_the_mixture_that_it_is_drawn_from():
    noise, value = skewed_t(4), np.array([0.5, 0.7, 0.4, 0.9])

    def given(w):
        return stats.multivariate_normal((w - 1.4) * np.full(4, 0.3), w * dispersion(4)).pdf(value)

    exact = integrate.quad(lambda w: given(w) * stats.invgamma(3.5, scale=3.5).pdf(w), 0, np.inf)[0]
    assert noise.log_density(value[None], np.zeros((1, 4))) == pytest.approx(np.log(exact))
    draws = noise.sample(np.random.default_rng(0), np.zeros((400_000, 4)))
    assert (np.abs(draws.mean(axis=0)) < 4 * stats.sem(draws)).all()
    np.testing.assert_allclose(np.cov(draws.T), noise.covariance, rtol=0.015)


def test_the_bessel_function_goes_on_past_its_overflow():
    x = np.array([2.0])
    assert np.isinf(kve(203.5, x))
    lower, middle, upper = (_log_bessel_k(order, x) for order in (202.5, 203.5, 204.5))
    assert np.logaddexp(lower, middle + np.log(203.5)) == pytest.approx(upper, abs=1e-5)  # the recurrence


def test_acoustic_targets_stay_in_the_area_and_have_no_names():
    episode = acoustic(np.random.default_rng(0), 40, 0.1)
    targets = episode.states.reshape(40, 4, 4)
    assert 2 <= targets[..., :2].min() < targets[..., :2].max() <= 38
    means = (targets[:, [2, 0, 3, 1]] + [0.03, 0.04, 5, 5]).reshape(40, 16)
    assert episode.errors(means - episode.matched(episode.states, means)).overall == pytest.approx(0.05)


def test_a_study_sets_the_published_values_beside_its_own(pflsim):
    methods = ["EKF", {"name": "BS", "samples": 200}, {"name": "PFL-M", "max_runs": 3}]
    summary = study(pflsim, {"model": "sensor-grid"}, methods, 30)
    assert summary["published_error"].fillna(0).tolist() == [0.18, 1.1, 0]
    np.testing.assert_allclose(summary["error_mean"][:2], [0.18, 1.1], rtol=0.2)
    assert summary.loc["PFL-M", "error_mean"] == pytest.approx(summary.loc["PFL-M", "limit_error_mean"], rel=1e-5)
    assert summary.loc["EKF", "nees_inside_mean"] == pytest.approx(0.95, abs=0.05)
    assert summary.loc["BS", "nees_median"] > 10
    pflsim("report", "study")
    page = Path("study/report.md").read_text(encoding="utf-8")
    assert all(words in page for words in ("MSE over time", "ESS over time", "NEES over time", "Published values"))


def test_lost_runs_are_counted_and_keep_their_error(pflsim):
    summary = study(pflsim, {"model": "bearings", "parameters": {"noise": 0.001}}, ["EKF", "PFL-M"], 3)
    assert summary["lost"].tolist() == [3, 0]
    assert np.isnan(summary.loc["EKF", "error_mean"]) and summary.loc["PFL-M", "error_mean"] < 0.25
    assert (pd.read_csv("study/runs.csv")["raw_error"][:3] > 100).all()
    pflsim("report", "study")
    assert "RMSE is above 100 m" in Path("study/report.md").read_text(encoding="utf-8")


@pytest.mark.parametrize(("model", "most"), [("acoustic", 1.0), ("counts", 1.2)])
def test_pfl_m_holds_the_hard_benchmarks(pflsim, model, most):
    assert study(pflsim, {"model": model}, ["PFL-M"], 2).loc["PFL-M", "error_mean"] < most


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("scenario.model=acustic", "did you mean 'acoustic'"),
        ("scenario.parameters.dimension=50", "scenario.parameters.dimension: should be a square"),
        ("scenario.parameters.noise=0", "scenario.parameters.noise: should be at least"),
        ("scenario.parameters.nose=1", "did you mean 'noise'"),
        ("scenario.scored=[0]", "is for your own models"),
    ],
)
def test_a_faulty_scenario_is_refused(pflsim, setting, message):
    assert message in pflsim("run", "sensor-grid", "--set", setting, code=2).stderr


def test_on_lorenz_63_the_default_beats_the_enkf_and_a_lost_filter_is_counted(pflsim):
    methods = ["EnKF", "PFL-M", {"name": "BS", "samples": 100}]
    summary = study(pflsim, {"model": "lorenz63", "steps": 100}, methods, 1)
    assert summary.loc["PFL-M", "error_mean"] < 0.4 < summary.loc["EnKF", "error_mean"] < 0.7
    assert 0.3 < summary.loc["PFL-M", "nees_median"] < 2
    assert summary["inconsistent"].tolist() == [0, 0, 1]
    pflsim("report", "study")
    page = Path("study/report.md").read_text(encoding="utf-8")
    assert all(words in page for words in ("Seem lost: the runs", "adapt, relabel", "runs that seem lost over time"))


def test_on_lorenz_96_the_default_holds(pflsim):
    summary = study(pflsim, {"model": "lorenz96", "steps": 100}, ["PFL-M"], 1)
    assert summary.loc["PFL-M", "error_mean"] < 0.9 and 0.3 < summary.loc["PFL-M", "nees_median"] < 2


PLUGIN = """
import numpy as np, pfl_sim

@pfl_sim.register.model("heading")
def heading(noise=0.1):
    return pfl_sim.StateSpaceModel(
        pfl_sim.Gaussian(0, 1), lambda x, dt, u: x + u * dt, lambda dt: 0.01 * dt, 1, noise**2, angles=[0], dt=1, u=0
    )

@pfl_sim.register.model("level")
def level():
    return pfl_sim.StateSpaceModel(pfl_sim.Gaussian(0, 1), 1, 0.5, 1, 1)
"""


def filtered(pflsim, table, *options, code=0):
    Path("mine.py").write_text(PLUGIN)
    Path("data.csv").write_text(table)
    return pflsim("filter", "data.csv", "--plugin", "mine.py", "--out", "out.csv", *options, code=code)


def test_the_command_filters_a_table_with_times_inputs_degrees_and_gaps(pflsim):
    table = "Time;Turn;Compass (deg)\n10:00:00;0;10,5\n10:00:02;0,1;\n10:00:02.5;0,2;30\n"
    options = "--model heading --inputs turn --set noise=0.2 --method ekf --smooth --names a --plot out.png"
    filtered(pflsim, table, *options.split())
    names = {}
    with registry.using([]):
        exec(PLUGIN, names)
    course = {"times": [0, 2, 2.5], "inputs": [0, 0.1, 0.2]}
    expected = run_filter(names["heading"](0.2), np.radians([10.5, np.nan, 30]), "EKF", smooth=True, **course)
    out = pd.read_csv("out.csv")
    assert list(out) == ["Time", "a", "std_a", "log_evidence", "flags"] and out["Time"][2] == "10:00:02.5"
    np.testing.assert_allclose(out[["a", "std_a"]].T, [expected.means[:, 0], expected.covariances[:, 0, 0] ** 0.5])
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")


def test_the_command_keeps_an_empty_row_as_a_gap_and_flags_a_lost_filter(pflsim):
    result = filtered(pflsim, 'z\n0\n""\n0\n' + "50\n-50\n" * 4, "--model", "level", "--method", "EKF")
    assert "line 3: has no values" in result.stderr and "seems lost from step 4" in result.stderr
    out = pd.read_csv("out.csv")
    assert out["log_evidence"][1] == 0 and out["flags"].tolist() == ["ok"] * 3 + ["lost"] * 8


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        ("z\n1\n", "", "give --model: choose from heading, level"),
        ("1.5\n2.5\n", "--model level", "needs a header"),
        ("a,b\n1,2\n", "--model level", "name them in its order with --columns"),
        ("a,b\n1,2\n", "--model level --columns c", "no such column"),
        ("z\n1\nmuch\n", "--model level", "line 3: z 'much' is not a number"),
        ("t,z\n2,1\n1,1\n", "--model heading", "line 3: time '1' is before the row above"),
        ("z\n1\n", "--model heading --set nose=1", "did you mean 'noise'"),
        ("z\n1\n", "--model level --plot data.csv", "ends in .png"),
    ],
)
def test_the_command_refuses_what_it_cannot_use(pflsim, table, options, message):
    assert message in filtered(pflsim, table, *options.split(), code=2).stderr
    assert not Path("out.csv").exists()

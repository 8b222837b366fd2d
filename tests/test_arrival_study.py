import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pfl_sim.experiment.cases import expand
from pfl_sim.model.arrival_simulator import cramer_rao_rms, known_association_positions
from pfl_sim.problems.arrivals.trial import draw
from pfl_sim.problems.tdoa.published import published
from pfl_sim.streams import scene_generator
from tests.helpers import shipped

ONE_SOURCE = ("sources=[[300, -200, -100]]", "clutter_mean=0", "p_d=1")


def scenes(count, *settings):
    scenario = shipped("arrivals", *settings).scenario
    return [draw(scenario, scene_generator(1, run)) for run in range(count)]


def assert_mean(values, expected):
    values = np.asarray(values, float).ravel()
    assert abs(values.mean() - expected) < 4 * values.std() / len(values) ** 0.5


def test_clutter_and_the_window_are_as_stated():
    drawn = [scene.truth for scene in scenes(200, "clutter_mean=2", "p_d=0.7", "window=3")]
    assert_mean([len(scene.pulses) / 10 for scene in drawn], 2 + 3 * 0.7)
    assert_mean([scene.emissions for scene in drawn], 1.5)


@pytest.mark.parametrize("lag", [0.005, 0.3])
def test_echoes_come_as_often_and_as_late_as_stated(lag):
    drawn = [scene.truth for scene in scenes(200, *ONE_SOURCE, "echoes=1.5", f"echo_lag={lag}")]
    lags = np.concatenate([scene.pulses.times - scene.source_times[0, scene.pulses.receiver_of] for scene in drawn])
    assert_mean([len(scene.pulses) / 10 - 1 for scene in drawn], 1.5)
    assert_mean(lags[lags > 0], lag)


def test_wrong_peaks_have_the_stated_share_and_median_size():
    drawn = scenes(200, *ONE_SOURCE, "wrong_share=0.3", "wrong_width=0.02")
    travel = drawn[0].measurements.setup.array.ranges(drawn[0].truth.sources) / 1500
    errors = np.array([scene.truth.source_times - scene.truth.emissions - travel for scene in drawn])
    wrong = ~np.array([scene.truth.detected for scene in drawn])
    assert_mean(wrong, 0.3)
    assert_mean(np.abs(errors[wrong]) > 0.02, 0.5)


def test_hearing_is_halved_at_the_stated_range_and_falls_as_stated():
    (scene,) = scenes(1, "hearing_range=400", "hearing_falloff=3")
    array, hearing = scene.measurements.setup.array, scene.measurements.setup.hearing
    half, far, farther = hearing.chances(array.log_ranges(array.receivers[0] + np.outer([400, 1e6, 2e6], [1, 0, 0])))[
        :, 0, 0
    ]
    assert (half, far / farther) == pytest.approx((0.45, 8), rel=1e-3)


def test_the_speed_the_wind_and_the_clocks_are_as_stated_and_the_estimator_is_not_told():
    faults = "speed_error=-0.02", "wind=[30, -10, 0]", "drift=1e-5", "elapsed=1000"
    (scene,) = scenes(1, *ONE_SOURCE, "noise_std=1e-7", *faults)
    array, truth, gains = scene.measurements.setup.array, scene.truth, np.linspace(-1e-5, 1e-5, 10)
    travel = (truth.pulses.times - 1000 * gains) / (1 + gains) - truth.emissions
    carried = truth.sources + np.outer(travel, [30, -10, 0])
    assert np.linalg.norm(carried - array.receivers, axis=1) == pytest.approx(1470 * travel, abs=1e-3)
    assert array.propagation == (1500, (0, 0, 0))


def test_the_limit_meets_the_cramer_rao_bound():
    ratios = []
    for scene in scenes(300, "sources=[[-450, 460, -60]]", "p_d=0.8", "wrong_share=0.1"):
        setup, truth = scene.measurements.setup, scene.truth
        (bound,), positions = cramer_rao_rms(setup, truth), known_association_positions(setup, truth)
        assert np.isfinite(bound) == (truth.detected.sum() >= 4) == len(positions)
        if bound < 5:
            ratios.append(((positions - truth.sources) ** 2).sum() / bound**2)
    assert len(ratios) > 200
    assert_mean(ratios, 1)


def test_the_bound_is_the_position_block_of_the_inverse_information():
    for scene in scenes(5):
        setup, truth = scene.measurements.setup, scene.truth
        for source, seen, bound in zip(truth.sources, truth.detected, cramer_rao_rms(setup, truth), strict=True):
            offsets = source - setup.array.receivers[seen]
            H = np.column_stack([offsets / np.linalg.norm(offsets, axis=1, keepdims=True), np.ones(seen.sum())]) / 0.75
            assert bound**2 == pytest.approx(np.linalg.inv(H.T @ H)[:3, :3].trace())


def test_all_five_methods_run_and_are_reported(pflsim):
    small = ("--set", "noise_std=2e-3", "--set", "samples=500", "--set", "methods.0.samples=2e5", "--set", "sources=1")
    pflsim("run", "arrivals", "--runs", 3, *small, "--out", "out")
    summary = pd.read_csv("out/summary.csv")
    assert summary["method"].tolist() == ["BS", "PFL-D", "PFL-S", "PFL-OS", "PFL-R"]
    assert summary["limit_ospa_mean"].nunique() == 1
    assert (summary["error_mean"] < 3 * summary["limit_ospa_mean"]).all()
    assert summary["error_mean"].iloc[-1] == pytest.approx(summary["limit_ospa_mean"][0], rel=0.05)
    for record in pd.read_json("out/records.jsonl", lines=True).itertuples():
        assert record.estimated_times == pytest.approx(record.true_times, abs=0.01)
    pflsim("report", "out")
    assert {path.stem for path in Path("out/figures").iterdir()} == {"ospa-time", "errors", "scene", "arrivals"}


def test_a_key_of_arrivals_can_be_swept(pflsim):
    pflsim("sweep", "wrong_share", "arrivals", "--values", "0,0.4", "--set", "method=PFL-R", "--runs", 4, "--out", "o")
    summary = pd.read_csv("o/summary.csv")
    assert summary["wrong_share"].tolist() == [0, 0.4]
    assert summary["limit_ospa_mean"].is_monotonic_increasing and summary["limit_ospa_mean"].is_unique


@pytest.mark.parametrize("name", ["table1", "table2"])
def test_the_papers_values_never_stand_beside_arrivals(name):
    assert all(map(published, expand(shipped(name))))
    assert not any(map(published, expand(shipped(name, "problem=arrivals", "samples=5000"))))


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("receivers={a: [0, 0, 0], b: [1, 0, 0], c: [0, 1, 0], d: [0, 1, 0]}", "in 3 different places"),
        ("echo_lag=100", "echo_lag: should be from"),
        ("window=1e9", "window: should be at most"),
        ("echoes=100", "304 arrivals at one receiver"),
        ("sources=40", "BS's samples x arrivals"),
        ("reduction=resample", "reduction: applies to delays only"),
        ("scenario={sensors: [[east, west]]}", "each receiver is a sensor"),
    ],
)
def test_a_study_that_cannot_run_is_refused(pflsim, setting, words):
    assert words in pflsim("run", "arrivals", "--set", setting, code=2).stderr
    assert not Path("results").exists()


@pytest.mark.parametrize("stream", [False, True])
def test_simulate_writes_the_scenes_that_a_study_meets(pflsim, stream):
    command = shlex.split(pflsim("simulate", "arrivals", "--runs", 3, "--out", "in", *["--stream"] * stream).stdout)
    assert command[:5] == ["pflsim", "locate", "in/arrivals.csv", "--receivers", "in/receivers.csv"]
    arrivals, truth, receivers = (pd.read_csv(f"in/{name}.csv") for name in ("arrivals", "truth", "receivers"))
    assert list(arrivals) == ["frame", "receiver", "time"][stream:]
    assert list(truth) == ["frame", "x", "y", "z", "time"][stream:]
    last = scenes(3)[-1].truth
    start, heard = 2 * last.pulses.duration * stream, arrivals.tail(len(last.pulses)).sort_values("time")
    by_time = np.argsort(last.pulses.times)
    assert heard["time"].tolist() == pytest.approx(start + last.pulses.times[by_time], abs=1e-12)
    assert heard["receiver"].tolist() == receivers["receiver"][last.pulses.receiver_of[by_time]].tolist()
    expected = np.column_stack([last.sources, start + last.emissions])[np.argsort(last.emissions)]
    assert truth.tail(3)[["x", "y", "z", "time"]].to_numpy() == pytest.approx(expected)


def test_simulate_keeps_silent_frames_and_has_no_stream_of_delays(pflsim):
    pflsim("simulate", "arrivals", "--runs", 2, "--set", "sources=0", "--set", "clutter_mean=0", "--out", "in")
    assert Path("in/arrivals.csv").read_text() == "frame,receiver,time\n0,h1,\n1,h1,\n"
    assert "delays come in frames" in pflsim("simulate", "room", "--stream", "--out", "room", code=2).stderr
    assert not Path("room").exists()


def test_simulate_refuses_a_problem_that_it_cannot_write(pflsim):
    assert "simulate writes the scenes of" in pflsim("simulate", "bearings", "--out", "in", code=2).stderr


def test_a_users_diffusion_runs_on_arrivals(pflsim):
    Path("mine.py").write_text(
        "import pfl_sim\n@pfl_sim.register.diffusion('PFL-MINE')\n"
        "def gromov(state):\n    return state.covariance @ state.information @ state.covariance\n"
    )
    small = [f"--set={text}" for text in ("methods=[PFL-S, PFL-MINE]", "kernels=10", "samples=200", "noise_std=3e-3")]
    pflsim("run", "arrivals", "--plugin", "mine.py", *small, "--set=sources=1", "--runs", 1, "--out", "out")
    built_in, mine = pd.read_csv("out/summary.csv")["error_mean"]
    assert mine == pytest.approx(built_in, rel=1e-3) and mine < 30

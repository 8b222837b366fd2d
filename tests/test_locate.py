import shlex
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from pfl_sim import InputError, InputWarning, locate
from pfl_sim.inference.methods import METHODS
from pfl_sim.problems.tdoa.export import export_scenes
from pfl_sim.problems.tdoa.trial import draw_scene
from tests.helpers import read_exactly, shipped


@pytest.fixture
def scenes(tmp_path):
    """Simulates a config, and gives `locate`'s arguments for it."""

    def make(name="room", *settings):
        config = shipped(name, "runs=6", *settings)
        export_scenes(config, tmp_path / "scenes")
        tables = ("tdoas", "receivers", "truth")
        arguments = {table: pd.read_csv(tmp_path / f"scenes/{table}.csv") for table in tables}
        conditions = config.scenario.model_dump(include={"speed", "noise_std", "p_d", "clutter_mean", "region"})
        return {**arguments, **conditions, "cutoff": config.ospa.cutoff}

    return make


def with_delays(arguments, factor):
    return {**arguments, "tdoas": arguments["tdoas"].assign(tdoa=arguments["tdoas"]["tdoa"] * factor)}


def locate_and_listen(arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return locate(**arguments), " ".join(str(warning.message) for warning in caught)


def assert_no_confident_wrong_point(located, truth):
    for source in located.sources.itertuples():
        errors = np.abs(
            truth[truth["frame"] == source.frame][["x", "y", "z"]] - np.array([source.x, source.y, source.z])
        )
        assert (errors <= 4 * np.array([source.std_x, source.std_y, source.std_z])).all(axis=1).any()


def test_simulate_then_locate_on_the_command_line(pflsim):
    command = shlex.split(pflsim("simulate", "room", "--runs", 12, "--out", "in").stdout)[1:]
    result = pflsim(*command, "--out", "sources.csv", "--assignments", "who.csv", "--plot", "plot.png")
    assert "12 of 12" in result.stdout
    sources = pd.read_csv("sources.csv")
    assert list(sources.columns[:8]) == ["frame", "x", "y", "z", "existence", "std_x", "std_y", "std_z"]
    assert (sources.groupby("frame").size() == 2).all()
    assert Path("plot.png").read_bytes().startswith(b"\x89PNG")
    assert pflsim(*command, "--jobs", 2, "--out", "-").stdout == Path("sources.csv").read_text()

    scene, who = draw_scene(shipped("room").scenario, 1, 0), read_exactly("who.csv")
    for source, own in enumerate(scene.source_delays[scene.sources[:, 0].argsort()]):
        assert who.query(f"frame == 0 and source == {source}")["tdoa"].isin(own).mean() > 0.9
    assert "already exists" in pflsim("simulate", "room", "--out", "in", code=2).stderr


def test_simulated_files_keep_silent_frames_and_odd_names(pflsim):
    names = "receivers={+x: [900,0,0], -x: [-900,0,0], '=y': [0,900,0], '@z': [0,0,900], '#5': [0,-900,0]}"
    silence = "--set", "sources=0", "--set", "clutter_mean=0"
    command = pflsim("simulate", "pfl-r", "--runs", 3, *silence, "--set", names, "--out", "in").stdout
    assert "3 of 3" in pflsim(*shlex.split(command)[1:], "--plot", "empty.pdf").stdout
    assert "'=y" in Path("in/receivers.csv").read_text()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("--region 0,6,0,4", "--region: needs six numbers"),
        ("--region 6,0,0,4,0,3", "--region x: the lower bound"),
        ("--speed -1", "--speed: should be at least"),
        ("--noise-std nan", "--noise-std: should be a finite number"),
        ("--p-d 2", "--p-d: should be at most 1"),
        ("--method nope", "unknown method"),
        ("--set p_d=1", "only the method's settings"),
        ("--tdoa-unit furlongs", "--tdoa-unit"),
        ("--plot plot.docx", "--plot"),
        ("--assignments in/tdoas.csv", "already an input"),
        ("--truth absent.csv", "absent.csv: cannot be read"),
        ("--flip-sign", "opposite sign"),
    ],
)
def test_a_refusal_leaves_the_old_output(pflsim, change, message):
    command = shlex.split(pflsim("simulate", "room", "--runs", 2, "--out", "in").stdout)[1:]
    Path("sources.csv").write_text("old")
    assert message in pflsim(*command, "--out", "sources.csv", *change.split(), code=2).stderr
    assert Path("sources.csv").read_text() == "old"


def test_the_speed_is_never_assumed(pflsim):
    arguments = ["locate", "t.csv", "--receivers", "r.csv", "--noise-std", "1", "--region", "0,1,0,1,0,1"]
    assert "--speed" in pflsim(*arguments, code=2).stderr


@pytest.mark.parametrize("method", METHODS)
def test_every_method_locates_and_assigns(scenes, method):
    located = locate(**scenes("room", "sources=1", "runs=3", "noise_std=2e-4"), method=method)
    assert located.scores["ospa"].median() < 0.1
    assert located.sources["pairs"].min() >= 18


@pytest.mark.parametrize("method", ["PFL-R", "PFL-OS"])
def test_swapped_pairs_shuffled_rows_and_the_truth_change_nothing(scenes, method):
    arguments = {**scenes("room", "runs=3"), "method": method}
    tdoas = arguments["tdoas"].sample(frac=1, random_state=0, ignore_index=True)
    swapped = tdoas.assign(receiver_a=tdoas["receiver_b"], receiver_b=tdoas["receiver_a"], tdoa=-tdoas["tdoa"])
    tdoas.iloc[::2] = swapped.iloc[::2]
    changed = {**arguments, "tdoas": tdoas, "receivers": arguments["receivers"][::-1], "truth": None}
    assert_frame_equal(locate(**changed).sources, locate(**arguments).sources, check_exact=True)


def test_arrays_give_the_same_as_data_frames(scenes):
    arguments = scenes()
    numbered = arguments["tdoas"].copy()
    for column in ("receiver_a", "receiver_b"):
        numbered[column] = numbered[column].str[1:].astype(int) - 1
    arrays = {"tdoas": numbered.to_numpy(float), "receivers": arguments["receivers"][["x", "y", "z"]].to_numpy()}
    from_arrays = locate(**{**arguments, **arrays, "region": [(0, 6), (0, 4), (0, 3)]}).sources
    assert_frame_equal(from_arrays, locate(**arguments).sources, check_dtype=False)


def test_a_delay_just_past_the_baseline_is_used_and_one_far_past_is_clutter(scenes):
    arguments = scenes("pfl-r", "sources=[[1000, 0, 0]]", "p_d=1", "clutter_mean=0", "runs=1")
    tdoas = arguments["tdoas"]
    tdoas.loc[0, "tdoa"] = -2000 / 1500 - 0.5e-3
    tdoas.loc[len(tdoas)] = 0, "east", "west", 1.5
    located, heard = locate_and_listen(arguments)
    assert "1 of 10 delays are impossible" in heard
    assert located.assignments["source"].tolist() == [0] * 9 + [-1]


def test_listing_both_orders_of_each_pair_does_not_double_the_sources(scenes):
    arguments = scenes()
    tdoas = arguments["tdoas"]
    back = tdoas.assign(receiver_a=tdoas["receiver_b"], receiver_b=tdoas["receiver_a"], tdoa=-tdoas["tdoa"])
    with pytest.warns(InputWarning, match="repeat"):
        doubled = locate(**{**arguments, "tdoas": pd.concat([tdoas, back])})
    assert_frame_equal(doubled.sources, locate(**arguments).sources)


@pytest.mark.parametrize("name", ["room", "radio", "two-arrays", "flat", "pfl-r", "dense"])
def test_good_input_raises_no_alarm(scenes, name):
    located, heard = locate_and_listen(scenes(name))
    assert not any(word in heard for word in ("impossible", "residuals", "mirror", "too few", "no source"))
    assert (located.sources["flags"] == "ok").mean() > 0.8


@pytest.mark.parametrize("method", ["PFL-R", "PFL-OS"])
def test_a_mirror_solution_is_reported(scenes, method):
    arguments = scenes("flat", "z=[-500, 500]", "sources=[[100, 200, -300]]")
    located, heard = locate_and_listen({**arguments, "method": method})
    assert "mirror solution" in heard
    assert len(located.sources) == 6
    assert located.sources["std_z"].min() > 150
    assert (located.sources["flags"] != "ok").all()
    if method == "PFL-R":
        assert set(located.sources["flags"]) == {"mirror"}
        assert_no_confident_wrong_point(located, arguments["truth"])
        np.testing.assert_allclose(located.sources["alt_z"], -located.sources["z"], atol=1)


def test_the_second_solution_of_a_minimal_array_is_reported(scenes):
    three = "sensors=[[sw, se], [sw, ne], [se, ne]]"
    arguments = scenes("flat", three, "sources=[[900, 700, -100]]", "p_d=1", "clutter_mean=0", "noise_std=1e-5")
    arguments["region"] |= {"x": (-3000, 3000), "y": (-3000, 3000)}
    assert_no_confident_wrong_point(locate_and_listen(arguments)[0], arguments["truth"])


@pytest.mark.parametrize("method", ["PFL-R", "PFL-OS"])
@pytest.mark.parametrize("sensors", ["[[m1, m2], [m3, m4]]", "[[m1, m2], [m2, m3], [m1, m3]]"])
def test_too_few_pairs_are_reported(scenes, sensors, method):
    arguments = scenes("room", f"sensors={sensors}", "sources=1", "p_d=1", "clutter_mean=0")
    located, heard = locate_and_listen({**arguments, "method": method})
    assert "too few independent pairs" in heard
    assert set(located.sources["flags"]) == {"unfixed"}
    assert_no_confident_wrong_point(located, arguments["truth"])


def test_degrees_are_refused(scenes):
    arguments = scenes("pfl-r")
    receivers = arguments["receivers"]
    in_degrees = receivers.assign(x=-117.3 + receivers["x"] / 93e3, y=32.9 + receivers["y"] / 111e3)
    with pytest.raises(InputError, match="look like degrees"):
        locate(**{**arguments, "receivers": in_degrees})


@pytest.mark.parametrize(("factor", "unit", "hint"), [(1e3, "ms", "milliseconds"), (48e3, "48000Hz", "samples")])
def test_other_units_are_refused_until_named(scenes, factor, unit, hint):
    arguments = scenes()
    with pytest.raises(InputError, match=f"impossible.*{hint}"):
        locate(**with_delays(arguments, factor))
    assert_frame_equal(locate(**with_delays(arguments, factor), tdoa_unit=unit).sources, locate(**arguments).sources)


def test_the_speed_of_water_in_air_is_refused(scenes):
    with pytest.raises(InputError, match="speed wrong"):
        locate(**{**scenes(), "speed": 1500, "noise_std": 1e-5})


@pytest.mark.parametrize(("name", "factor"), [("room", 1e-3), ("pfl-r", 1)])
def test_delays_far_too_short_are_refused(scenes, name, factor):
    with pytest.raises(InputError, match="speed"):
        locate(**with_delays(scenes(name), factor) | {"speed": 343})


@pytest.mark.parametrize("name", ["room", "pfl-r"])
def test_the_opposite_sign_is_refused_until_named(scenes, name):
    arguments = scenes(name)
    with pytest.raises(InputError, match="opposite sign"):
        locate(**with_delays(arguments, -1))
    assert_frame_equal(locate(**with_delays(arguments, -1), flip_sign=True).sources, locate(**arguments).sources)


@pytest.mark.parametrize("name", ["room", "pfl-r"])
@pytest.mark.parametrize("factor", [3, 10, 300])
def test_understated_noise_is_reported_and_corrected(scenes, name, factor):
    arguments = scenes(name)
    located, heard = locate_and_listen({**arguments, "noise_std": arguments["noise_std"] / factor})
    assert "times the stated noise" in heard
    assert located.noise_std == pytest.approx(arguments["noise_std"], rel=0.25)
    assert located.sources["flags"].str.contains("misfit").all()
    assert_no_confident_wrong_point(located, arguments["truth"])


def test_too_many_delays_for_one_pair_are_refused_with_the_likely_cause(scenes):
    arguments = scenes("room", "runs=300")
    with pytest.raises(InputError, match=r"limit is 500.*no frame column"):
        locate(**{**arguments, "tdoas": arguments["tdoas"].drop(columns="frame"), "truth": None})

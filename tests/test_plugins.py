"""A user's own model, diffusion and method: from a file, an installed package and a notebook."""

import json
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import pfl_sim
from pfl_sim import registry
from pfl_sim.experiment.cases import expand
from pfl_sim.experiment.loading import find_config, load_config, parse_override
from pfl_sim.experiment.plugins import loading
from tests.helpers import numbers, python

PLUGIN = """\
import pfl_sim
from constants_of_mine import DECAY

@pfl_sim.register.model("walk")
def walk(noise=0.5):
    def move(x, k):
        return DECAY * x
    return pfl_sim.StateSpaceModel(pfl_sim.Gaussian([0, 0], [[1, 0.5], [0.5, 1]]), move, 1, 1, noise**2)

@pfl_sim.register.diffusion("PFL-MINE")
def mine(state, strength=1.0):
    return strength * state.covariance @ state.information @ state.covariance

@pfl_sim.register.method("ECHO")
def echo(model, measurements, rng, gain=1):
    return gain * measurements
"""
CONFIG = "problem: filtering\nscenario: {model: walk, steps: 4}\nmethods: [PFL-S, PFL-MINE, ECHO]\nruns: 2"
RUN = ("run", "c.yaml", "--plugin", "mine/plugin.py")


def write_plugin(old="", new=""):
    assert old in PLUGIN
    Path("mine/plugin.py").write_text(PLUGIN.replace(old, new))


@pytest.fixture(autouse=True)
def files(pflsim):
    Path("mine").mkdir()
    Path("mine/constants_of_mine.py").write_text("DECAY = 0.9\n")
    write_plugin()
    Path("c.yaml").write_text(CONFIG)


def errors(folder, method):
    runs = numbers(folder)
    return list(runs[runs["label"].str.startswith(method)].iloc[:, 2].astype(float))


def test_gromovs_diffusion_as_a_plugin_gives_the_numbers_of_pfl_s_in_both_problems(pflsim):
    pflsim(*RUN, "--out", "filters")
    assert errors("filters", "PFL-MINE") == pytest.approx(errors("filters", "PFL-S"))
    small = ("methods=[PFL-S, pfl_mine]", "kernels=10", "samples=200", "sources=1", "clutter_mean=0", "evaluate_at=end")
    settings = [part for setting in small for part in ("--set", setting)]
    pflsim("run", "pfl-s", *RUN[2:], *settings, "--runs", 1, "--out", "tdoa")
    assert errors("tdoa", "PFL-MINE") == pytest.approx(errors("tdoa", "PFL-S"), rel=1e-3)
    assert errors("tdoa", "PFL-S")[0] < 30


def test_parameters_are_set_and_swept_by_their_own_names(pflsim):
    pflsim("sweep", "gain", *RUN[1:], "--values", "1,0.5", "--set", "noise=1e-6", "--set", "strength=2", "--out", "out")
    summary = pd.read_csv("out/summary.csv")
    own = [label.removesuffix(" (not from the paper)") for label in summary["label"][1:]]
    assert (own[0].endswith("strength=2"), own[1:]) == (True, ["ECHO", "ECHO gain=0.5"])
    assert summary["error_mean"][2] < 1e-5 < 0.1 < summary["error_mean"][3]
    pflsim("run", "out/config.yaml", *RUN[2:], "--out", "again")
    assert_frame_equal(numbers("out"), numbers("again"), check_exact=True)


def test_a_sweep_of_models_leaves_each_its_own_defaults():
    settings = ["sweep={key: model, values: [acoustic, bearings, counts]}", "methods=[EKF]"]
    cases = expand(load_config(find_config("acoustic"), list(map(parse_override, settings))))
    assert [case.scenario.parameters for case in cases] == [{"noise": 0.1}, {"noise": 0.05}, {"dimension": 144}]


def test_workers_here_and_on_a_cluster_give_the_same_numbers(pflsim, dask):
    address, _ = dask.scheduler()
    dask.worker("a", address)
    pflsim(*RUN, "--out", "one")
    for folder, options in (("two", ("--jobs", 2)), ("cluster", ("--scheduler", address))):
        pflsim(*RUN, *options, "--out", folder)
        assert_frame_equal(numbers("one"), numbers(folder), check_exact=True)
    # The same worker, which has no such files in its folder, now gets other code under the same names.
    Path("mine/constants_of_mine.py").write_text("DECAY = None\n")
    message = pflsim(*RUN, "--scheduler", address, "--out", "broken", code=2).stderr
    assert re.search(
        r'in run \d of .*\n  File "mine/plugin.py", line 7, in move\n    return DECAY \* x\n', message, re.S
    )


def test_a_folder_is_reported_without_its_plugin_and_never_runs_it(pflsim):
    write_plugin("import pfl_sim\n", "import pfl_sim; open('ran', 'w').close()\n")
    pflsim(*RUN, "--out", "out")
    Path("ran").unlink()
    assert "--plugin" in pflsim("run", "out/config.yaml", "--out", "out", code=2).stderr
    report = pflsim("report", "out")
    assert "Warning" not in report.stderr
    assert "The diffusion PFL-MINE is from the plugin plugin.py" in report.stdout
    assert not Path("ran").exists()


@pytest.mark.parametrize("file", ["plugin.py", "constants_of_mine.py"])
def test_a_folder_is_extended_until_its_plugin_changes(pflsim, file):
    pflsim(*RUN, "--runs", 1)
    pflsim(*RUN)
    before = {path: path.read_bytes() for path in Path("results/c").iterdir()}
    with Path("mine", file).open("a") as source:
        source.write("DECAY = 0.8\n")
    assert "(plugin.py) has changed" in pflsim(*RUN, "--runs", 3, code=2).stderr
    assert before == {path: path.read_bytes() for path in Path("results/c").iterdir()}


def test_an_exception_shows_the_users_line_the_run_and_the_step_and_can_be_mended(pflsim):
    write_plugin("DECAY * x", "DECAY * x * (1 // (k != 3))")
    message = pflsim(*RUN, code=2).stderr
    assert re.search(r'in run 0 of PFL-S.*, at step 3:\n  File "mine/plugin.py", line 7, in move\n.*k != 3', message)
    assert "ZeroDivisionError" in message
    assert "pfl_sim/" not in message
    write_plugin()
    pflsim(*RUN)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("def walk(", "def walk((", r"while loading mine/plugin.py:\n.*line 5.*SyntaxError"),
        ("import pfl_sim", "import pfl_sim, absent", r"line 1.*No module named 'absent'"),
        ("import pfl_sim", "raise SystemExit", "line 1.*SystemExit"),
        ('"PFL-MINE"', '"pfl-s"', "line 10.*PFL-S is one of pflsim's own"),
        ('"walk"', '"Acoustic"', "acoustic is one of pflsim's own"),
        ('"ECHO"', '"PFL-MINE"', "already registered, by plugin.py"),
        ('"ECHO"', '"a b"', "should be a letter"),
        ('.model("walk")', ".model", "give the model a name"),
        ("noise=0.5", "noise", r"should be a function of \(keyword=default"),
        ("return pfl_sim.State", "pfl_sim.State", "should return a pfl_sim.StateSpaceModel"),
        (
            "return strength *",
            "strength *",
            "PFL-MINE.*at step 1, at pseudo-time.*should return real numbers.*got None",
        ),
        ("return strength *", "return -strength *", "positive semi-definite"),
        ("return strength *", "return float('nan') *", "should return finite numbers"),
        ("return strength *", "return state.lam *", "at step 1.*line 12.*AttributeError"),
        ("gain * measurements", "measurements[1:]", "run 0 of ECHO.*shape"),
    ],
)
def test_a_faulty_plugin_is_told_where(pflsim, old, new, message):
    write_plugin(old, new)
    assert re.search(message, pflsim(*RUN, code=2).stderr, re.S)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--plugin absent.py", "absent.py: cannot be read"),
        ("--plugin mine", "mine: cannot be read"),
        ("--set noise=loud", "scenario.parameters.noise: should be a finite number"),
        ("--set nosie=1", "did you mean 'noise'"),
        ("--set method.parameters.gian=1", "not a parameter of"),
    ],
)
def test_bad_arguments(pflsim, arguments, message):
    assert message in pflsim(*RUN, *arguments.split(), code=2).stderr
    assert not Path("results").exists()


@pytest.fixture
def installed(tmp_path, monkeypatch):
    """The plugin as a package with an entry point, beside one that is absent, and one that imports it and fails."""
    site = tmp_path / "site"
    (site / "mine-1.dist-info").mkdir(parents=True)
    (site / "mine-1.dist-info/METADATA").write_text("Name: mine\nVersion: 1\n")
    (site / "mine-1.dist-info/entry_points.txt").write_text(
        "[pflsim.plugins]\nbroken = absent\nhalfway = half_done\nmine = my_flows\n"
    )
    (site / "half_done.py").write_text(
        "import my_flows, pfl_sim\npfl_sim.register.diffusion('PFL-HALF')(lambda state: state.covariance)\n1 / 0"
    )
    (site / "my_flows.py").write_text(PLUGIN.replace("from constants_of_mine import DECAY", "DECAY = 0.9"))
    monkeypatch.syspath_prepend(site)
    loading._installed.cache_clear()
    yield site / "my_flows.py"
    loading._installed.cache_clear()
    del sys.modules["my_flows"]


def test_an_installed_package_needs_no_option(pflsim, installed):
    assert "the installed plugin broken is left out" in pflsim("run", "c.yaml", "--jobs", 2, "--out", "out").stderr
    pflsim(*RUN, "--out", "file")
    assert_frame_equal(numbers("out"), numbers("file"), check_exact=True)
    installed.write_text(installed.read_text().replace("0.9", "0.8"))
    assert "(my_flows) has changed" in pflsim("run", "c.yaml", "--runs", 3, "--out", "out", code=2).stderr


def test_nothing_runs_of_an_installed_plugin_that_failed_halfway(pflsim, installed):
    errors = pflsim("run", "c.yaml", "--set", "method=PFL-HALF", code=2).stderr
    assert "the installed plugin halfway is left out" in errors
    assert "unknown method 'PFL-HALF'" in errors


def test_a_scripts_digest_follows_its_code_and_not_its_process():
    script = """
import dataclasses, numba
from pfl_sim.experiment.plugins.objects import fingerprint
KINDS = {"slow", "fast", "still", frozenset("abcdef")}
@dataclasses.dataclass
class Gain:
    value: float = 0.5
    def again(self): return Gain(self.value)
@numba.njit
def twice(x): return 2 * x
def model(kind="slow"):
    return twice(Gain().value) if kind in {"a", "bb", "ccc", "dddd"} or kind in KINDS else None
print(fingerprint(model).digest)
"""
    edits = [("", ""), ('"ccc"', '"c"'), ('"still"', '"x"'), ("0.5", "0.6"), ("2 * x", "3 * x")]
    digests = python("".join(script.replace(*edit) for edit in edits), PYTHONHASHSEED="1").split()
    assert len(set(digests)) == len(edits)
    assert python(script, PYTHONHASHSEED="2").split() == digests[:1]


def test_functions_from_a_notebook(pflsim):
    def run_cell(number, decay):
        code = "\n" * number + PLUGIN.replace("from constants_of_mine import DECAY", f"DECAY = {decay}")
        exec(compile(code, f"<cell {number}>", "exec"), {"__name__": "__main__"})

    config = {
        "problem": "filtering",
        "scenario": {"model": "walk", "steps": np.int64(4)},
        "methods": ("PFL-MINE", "ECHO"),
    }
    run_cell(1, 0.9)
    before = set(Path().iterdir())
    study = pfl_sim.run(config, runs=2)
    assert set(Path().iterdir()) == before
    assert list(study.summary["error_mean"]) == pytest.approx(
        list(study.runs.groupby("label", sort=False)["error"].mean())
    )
    assert list(study.records["error_by_step"].map(len)) == [4] * 4

    pfl_sim.run(config, runs=1, out="out")
    run_cell(2, 0.9)
    assert pfl_sim.run(config, runs=2, out="out", jobs=2).runs["error"].equals(study.runs["error"])
    run_cell(3, 0.8)
    with pytest.raises(pfl_sim.InputError, match="has changed"):
        pfl_sim.run(config, runs=3, out="out")
    assert json.loads(Path("out/manifest.json").read_text())["plugins"][0]["name"] == "walk"


def test_run_from_python_equals_the_command(pflsim):
    pflsim(*RUN, "--seed", 3, "--set", "noise=2", "--out", "out")
    study = pfl_sim.run("c.yaml", seed=3, settings={"noise": 2}, plugins="mine/plugin.py")
    assert list(study.summary["error_mean"]) == pytest.approx(list(pd.read_csv("out/summary.csv")["error_mean"]))
    assert not registry.everything()
    with pytest.raises(pfl_sim.InputError, match=r"settings scenario\.p_d: should be at most 1"):
        pfl_sim.run("quick", settings={"p_d": 2})


def test_init_writes_a_plugin_that_runs(pflsim):
    command = pflsim("init", "plugin", "--out", "my boat.py").stderr
    assert "pflsim run 'my boat.yaml' --plugin 'my boat.py'" in command
    pflsim("run", "my boat.yaml", "--plugin", "my boat.py", "--runs", 1, "--set", "scenario.steps=5", "--out", "out")
    assert errors("out", "PFL-FADE") < errors("out", "NO-UPDATE")
    Path("my boat.py").unlink()
    assert "already exists" in pflsim("init", "plugin", "--out", "my boat.py", code=2).stderr
    assert not Path("my boat.py").exists()

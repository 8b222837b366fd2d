import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from pfl_sim.experiment.results import load_results
from pfl_sim.report.document import build_section
from tests.helpers import ROOT, numbers, python, read_exactly

SMALL = ("--set", "samples=200")


def test_a_results_folder(pflsim):
    result = pflsim("run", "quick", "--runs", 3, *SMALL)
    runs, summary = (pd.read_csv(f"results/quick/{name}.csv") for name in ("runs", "summary"))
    assert list(runs.columns[:6]) == ["label", "run", "ospa", "n_true", "n_estimated", "seconds"]
    assert list(summary.columns[:6]) == ["label", "method", "runs", "ospa_mean", "ospa_se", "seconds_mean"]
    assert summary["error_mean"].equals(summary["ospa_mean"]) and summary["error_se"].equals(summary["ospa_se"])
    assert list(summary["method"]) == ["BS", "PFL-D", "PFL-S", "PFL-OS", "PFL-R"]
    assert runs.notna().all(axis=None)
    by_label = runs.groupby("label", sort=False)["ospa"]
    assert list(summary["ospa_mean"]) == pytest.approx(list(by_label.mean()))
    assert list(summary["ospa_se"]) == pytest.approx(list(by_label.std() / 3**0.5))
    assert "PFL-R" in result.stdout
    assert "not from the paper" in result.stdout
    assert "run/s" in result.stderr

    records = pd.read_json("results/quick/records.jsonl", lines=True)
    assert (records["truth"].map(str).groupby(records["run"]).nunique() == 1).all()
    manifest = json.loads(Path("results/quick/manifest.json").read_text())
    assert manifest["format"] == 2
    assert {"numpy", "numba"} <= set(manifest["environments"][0]["packages"])


def test_numbers_depend_on_neither_jobs_nor_runs_nor_the_order_of_methods(pflsim):
    pflsim("run", "quick", "--runs", 4, *SMALL, "--out", "one")
    pflsim("run", "one/config.yaml", "--jobs", 2, "--out", "two")
    assert_frame_equal(numbers("one"), numbers("two"), check_exact=True)
    reordered = "methods=[PFL-R, PFL-OS, PFL-S, PFL-D, BS]"
    pflsim("run", "quick", "--runs", 2, "--set", reordered, *SMALL, "--out", "three")
    assert_frame_equal(numbers("one").query("run < 2").reset_index(drop=True), numbers("three"), check_exact=True)
    pflsim("run", "quick", "--runs", 2, *SMALL, "--seed", 2, "--out", "four")
    assert not numbers("four")["limit_ospa"].isin(numbers("one")["limit_ospa"]).any()


def test_more_runs_extend_a_folder_and_fewer_take_nothing_away(pflsim):
    pflsim("run", "pfl-r", "--runs", 3)
    before = Path("results/pfl-r/records.jsonl").read_bytes()
    pflsim("run", "pfl-r", "--runs", 6)
    assert Path("results/pfl-r/records.jsonl").read_bytes().startswith(before)
    pflsim("run", "pfl-r", "--runs", 2)
    pflsim("run", "results/pfl-r/config.yaml", "--out", "again")
    assert len(numbers("again")) == 6
    assert_frame_equal(numbers("results/pfl-r"), numbers("again"), check_exact=True)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (["--seed", "2"], "seed is 1 there, 2 here"),
        (["--set", "p_d=0.9"], "scenario.p_d is 0.95 there, 0.9 here"),
        (["--set", "samples=10"], "method.samples is 32 there, 10 here"),
        (["--set", "methods=[PFL-R, PFL-S]"], "here but not there"),
    ],
)
def test_a_different_config_is_refused_and_changes_nothing(pflsim, change, reason):
    pflsim("run", "pfl-r", "--runs", 2)
    before = {path: path.read_bytes() for path in Path("results/pfl-r").iterdir()}
    assert reason in pflsim("run", "pfl-r", "--runs", 3, *change, code=2).stderr
    assert before == {path: path.read_bytes() for path in Path("results/pfl-r").iterdir()}


def test_a_users_own_files_are_never_overwritten(pflsim):
    Path("config.yaml").write_text("method: PFL-R  # mine\n")
    assert "left alone" in pflsim("run", "config.yaml", "--out", ".", code=2).stderr
    assert "not a folder" in pflsim("run", "config.yaml", "--out", "config.yaml", code=2).stderr
    assert "mine" in Path("config.yaml").read_text()


def test_sweep_alpha_is_table_two(pflsim):
    assert "by schedule" in pflsim("sweep", "alpha", "--runs", 1, *SMALL).stdout
    summary = pd.read_csv("results/table2/summary.csv")
    assert summary["method"].value_counts().to_dict() == {"PFL-OS": 9, "PFL-D": 3, "PFL-S": 3}
    assert set(summary["alpha"].dropna()) == {0.01, 0.1, 0.5}
    pflsim("run", "table2", "--runs", 1, *SMALL, "--out", "listed")
    assert_frame_equal(numbers("results/table2"), numbers("listed"), check_exact=True)


@pytest.mark.parametrize(
    ("key", "values", "cases"),
    [
        ("scenario.p_d", "0.8,0.9", 10),
        ("alpha", "0.1,1e-1,0.2", 6),
        ("method.schedule.evaluate_at", "start,end", 9),
        ("scenario.region.z", "[0,0],[-5,5]", 10),
        ("seed", "1,2", 10),
        ("method.name", "bs,pfl-r", 2),
    ],
)
def test_any_key_can_be_swept_and_an_unaffected_method_runs_once(pflsim, key, values, cases):
    pflsim("sweep", key, "quick", "--values", values, "--runs", 1, *SMALL)
    assert pd.read_csv("results/quick/summary.csv")["label"].nunique() == cases
    pflsim("run", "results/quick/config.yaml", "--out", "again")
    assert_frame_equal(numbers("results/quick"), numbers("again"), check_exact=True)


def test_a_stored_folder_of_format_1_opens_whole_and_is_not_extended(pflsim):
    shutil.copytree(ROOT / "tests/data/format-1", "old")
    results = load_results(Path("old"))
    stored = read_exactly("old/runs.csv")
    assert_frame_equal(results.runs.iloc[:, 1 : stored.shape[1]], stored.iloc[:, 1:], check_exact=True)
    assert results.cases[2].label == "=Süd, <1> p_d=0.9"
    assert len(results.first_records[results.cases[2].label]["estimates"]) == 3
    assert len(results.runs) == results.planned == 12
    assert "UNFINISHED" not in pflsim("report", "old").stdout

    manifest = json.loads(Path("old/manifest.json").read_text())
    Path("old/manifest.json").write_text(json.dumps({**manifest, "version": "0.0.1+other"}))
    assert "version 0.0.1+other" in pflsim("run", "old/config.yaml", "--out", "old", code=2).stderr
    Path("old/manifest.json").write_text(json.dumps({**manifest, "format": 99}))
    assert "upgrade pflsim" in pflsim("report", "old", code=2).stderr
    Path("old/manifest.json").write_text("{")
    assert "damaged" in pflsim("report", "old", code=2).stderr


@pytest.mark.parametrize("folder", sorted((ROOT / "tests/data/format-2").iterdir()), ids=lambda folder: folder.name)
def test_a_stored_folder_of_format_2_opens_whole(folder):
    results = load_results(folder)
    assert (len(results.runs), results.damaged) == (results.planned, [])
    stored = pd.read_csv(folder / "summary.csv")
    assert list(results.summary()["error_mean"]) == pytest.approx(list(stored["error_mean"]))
    assert set(pd.read_csv(folder / "runs.csv")) <= set(results.runs)
    assert build_section(results, "stored").tables


@pytest.mark.parametrize(
    "arguments",
    [
        ["--help"],
        ["run", "quick", "--set", "p_d=2"],
        ["sweep", "p_d", "--values", "2"],
        *(["run", name, "--runs", "0"] for name in ("acoustic", "moving", "arrivals")),
    ],
)
def test_help_and_config_errors_load_nothing_heavy(arguments):
    loaded = python(
        "import contextlib, sys; from pfl_sim.cli.main import cli\n"
        f"with contextlib.suppress(SystemExit): cli({arguments})\n"
        "print({'numba', 'matplotlib', 'scipy', 'pandas'} & set(sys.modules))"
    )
    assert loaded.splitlines()[-1] == "set()"


def test_with_no_writable_cache_the_kernels_compile_and_give_the_same_numbers(pflsim):
    pflsim("run", "quick", "--runs", 2, *SMALL, "--jobs", 2, "--out", "cached")
    # Permissions do not bind root, so every place that Numba tries is made to fail instead.
    compiled = python(
        "import sys; sys.stderr = sys.stdout\n"
        "import numba.core.caching as caching\n"
        "def refuse(self): raise PermissionError\n"
        "caching._CacheLocator.ensure_cache_path = refuse\n"
        "from pfl_sim.cli.main import cli\n"
        "cli(['run', 'cached/config.yaml', '--jobs', '1', '--out', 'fresh'], standalone_mode=False)\n"
        "from pfl_sim.inference.association import associate\n"
        "print(associate.stats.cache_path)"
    )
    assert compiled.count("set NUMBA_CACHE_DIR") == 1
    assert "once" not in compiled
    assert compiled.splitlines()[-1] == "None"
    assert_frame_equal(numbers("cached"), numbers("fresh"), check_exact=True)

"""Against the authors' own program, through their supplement's figure; and against the committed results."""

import itertools

import numpy as np
import pytest

from benchmarks import reproduction, supplement_figure
from pfl_sim.experiment.cases import expand
from pfl_sim.experiment.results import load_results
from pfl_sim.experiment.trial import run_trial
from pfl_sim.problems.tdoa.published import FIGURE, NEAREST, published, readings_of
from pfl_sim.problems.tdoa.supplement import CURVES, curves
from tests.helpers import ROOT, shipped

REFERENCE = ROOT / "results/reference"


def first_sensor(alpha, *settings):
    config = shipped("table2", "reading=supplement", "sensors=[[east, west]]", "samples=1", *settings)
    return np.array(curves(config.scenario, config.all_methods[-1], alpha, 7, 100))[:, 0]


def misses_in_tolerances(alpha, *settings):
    """The values that no scene decides: both at the first step, and PFL-OS's at the last."""
    ours = first_sensor(alpha, *settings)[:, [0, -1]]
    theirs = np.array(FIGURE[alpha])[:, :2]
    # Four standard errors of the difference of two means of 100 runs, each with 100 random birth kernels.
    tolerances = np.array([[0.1, 0.015], [0.006, 0.02]])
    return (np.abs(ours - theirs) / tolerances)[:, : 2 if alpha else 1]


@pytest.mark.parametrize("alpha", CURVES.values())
def test_the_supplements_values_that_no_scene_decides(alpha):
    assert misses_in_tolerances(alpha).max() < 1


@pytest.mark.parametrize(
    "setting", ["evaluate_at=end", "diffusion_scale=2", "birth_width=1.7", "birth_spread=0.45", "noise_std=0.52e-3"]
)
def test_those_values_rule_out_other_readings(setting):
    assert misses_in_tolerances(0.1, setting).max() > 1


@pytest.mark.skipif(not supplement_figure.POINTS.exists(), reason="the figure's points are absent; see PFLSIM_DATA")
def test_the_whole_curves_follow_the_supplements():
    for alpha, quoted in FIGURE.items():
        theirs = supplement_figure.published_curves(alpha)
        np.testing.assert_array_equal(theirs[:, [0, 0, -1], [0, -1, -1]], quoted)
        assert np.abs(first_sensor(alpha) - theirs[:, 0]).mean() < (0.03 if alpha else 0.5)
    assert supplement_figure.distances("supplement", 0.1, 20).mean() < 0.12


@pytest.mark.parametrize("table", ["table1", "table2"])
def test_the_supplements_configs_have_the_papers_rows(table):
    default, supplement = expand(shipped(table)), expand(shipped(f"supplement-{table}"))
    assert [case.label for case in supplement] == [f"{case.label} supplement" for case in default]
    assert all(readings_of(case) == ["supplement-table"] for case in supplement)
    assert all(map(published, supplement))
    assert [*map(published, supplement)] == [*map(published, default)]
    for setting in ("birth_rate=constant", "region={}", "order=2"):
        assert not any(map(published, expand(shipped(f"supplement-{table}", setting))))


@pytest.mark.parametrize("config", ["supplement-table1", "table1 --reading supplement"])
def test_the_report_redraws_the_supplements_figure(pflsim, tmp_path, config):
    pflsim("run", *config.split(), "--runs", 1, "--set", "methods.1.samples=1e4", "--out", "out")
    pflsim("report", "out")
    assert (tmp_path / "out/figures/supplement.png").exists()
    assert "25.89" in (tmp_path / "out/report.md").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("reading", "row"), [("printed", 5), *itertools.product(["default", "supplement"], [0, 2, 3, 5])]
)
def test_reference_runs_are_recomputed(reading, row):
    case = expand(shipped("table1", f"reading={reading}"))[row]
    stored = load_results(REFERENCE / reproduction.folder_names(reading)[0]).records_of(case)
    # Another processor rounds differently. Coarse steps amplify that, and now and then it changes a whole run.
    alike, tolerance = 0, 0.02 if row == 5 else 2e-4
    for run in range(5):
        new, old = run_trial(case, run), stored[run]
        np.testing.assert_allclose(new["truth"], old["truth"], rtol=1e-12)
        assert new["limit_ospa"] == pytest.approx(old["limit_ospa"], rel=1e-4)
        alike += new["ospa"] == pytest.approx(old["ospa"], rel=tolerance)
    assert alike >= 3


def test_the_page_quotes_the_committed_readings_and_the_nearest_is_the_nearest():
    page, tables = (ROOT / "docs/reproduction.md").read_text(encoding="utf-8"), reproduction.entries()
    assert min(tables, key=lambda name: reproduction.distance(tables[name])) == NEAREST
    for name, table in tables.items():
        assert len(table) == 21
        assert " | ".join(reproduction.summary(table)) in page, name
        for entry in table:
            cell = f"{entry.ours.value:.2f} ± {entry.ours.standard_error:.2f}"
            assert (f"**{cell}**" if entry.agrees else f"| {cell} |") in page, name


def test_a_trial_that_changes_nothing_is_the_default():
    trial, default = reproduction.trials()["default"], reproduction.entries()["default"]
    # The two may come from different processors, whose rounding can lose one of 300 sources on coarse steps.
    assert [entry.ours.value for entry in trial] == pytest.approx([entry.ours.value for entry in default], abs=30 / 300)

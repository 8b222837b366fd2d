"""The `reading` switch, `source_region`, and what is said beside the paper's values."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pfl_sim
from pfl_sim import paper
from pfl_sim.experiment.cases import expand
from pfl_sim.experiment.loading import load_config
from pfl_sim.problems.tdoa.published import published, readings_of
from pfl_sim.problems.tdoa.readings import READINGS
from pfl_sim.problems.tdoa.trial import draw_scene
from tests.helpers import shipped


@pytest.mark.parametrize("table", ["table1", "table2", "pfl-os"])
@pytest.mark.parametrize("reading", paper.READINGS)
def test_each_reading_is_recognised_and_has_the_papers_rows(reading, table):
    cases = expand(shipped(table, f"reading={reading}"))
    assert all(readings_of(case)[0] == reading for case in cases)
    assert [*map(published, cases)] == [*map(published, expand(shipped(table)))]
    assert tuple(READINGS) == paper.READINGS


def test_what_the_readings_set():
    printed, supplement = (shipped("quick", f"reading={name}") for name in ("printed", "Supplement"))
    bs, _, _, flow, refined = printed.methods
    assert (flow.schedule.evaluate_at, flow.schedule.beta, flow.diffusion_scale) == ("end", 2, 1)
    assert printed.scenario.pairs == supplement.scenario.pairs
    assert printed.scenario.pairs[:4] == (("up", "down"), ("north", "south"), ("east", "west"), ("up", "north"))
    assert set(map(frozenset, printed.scenario.pairs)) == set(map(frozenset, shipped("quick").scenario.pairs))
    assert supplement.scenario.build().region.upper.tolist() == [1000] * 3
    assert supplement.scenario.source_box().upper.tolist() == [500] * 3
    default = shipped("quick").methods
    assert (bs, refined) == (supplement.methods[0], supplement.methods[4]) == (default[0], default[4])


def test_the_supplements_flows_are_those_of_the_configs_that_spell_them_out():
    sensors, few = [list(pair) for pair in shipped("quick").scenario.pairs], {"samples": 100, "kernels": 20}
    old = pfl_sim.run("supplement-table1", runs=2, settings=few).runs
    new = pfl_sim.run("table1", runs=2, settings={"reading": "supplement", "sensors": sensors, **few}).runs
    assert new["n_estimated"].any()
    np.testing.assert_allclose(new["ospa"][4:], old["ospa"][4:], rtol=1e-6)


@pytest.mark.parametrize("order", [1, -1])
def test_a_key_given_by_hand_wins(order):
    settings = ["reading=supplement", "evidence=unbiased", "sensors=all", "source_region={z: [0, 0]}"][::order]
    config = shipped("pfl-s", *settings)
    assert (config.method.evidence, config.method.kernel_covariance) == ("unbiased", "samples")
    assert (config.scenario.sensors, config.scenario.source_box().sides.tolist()) == ("all", [2000, 2000, 0])
    assert published(expand(config)[0]) is None
    assert shipped("pfl-s", "reading=printed", "evaluate_at=start").method.schedule.evaluate_at == "start"


def test_another_array_keeps_its_sensors_and_its_sources():
    own, read = shipped("room").scenario, shipped("room", "reading=supplement").scenario
    assert read.pairs == own.pairs
    np.testing.assert_array_equal(draw_scene(read, 1, 0).sources, draw_scene(own, 1, 0).sources)
    assert shipped("pfl-s", "reading=supplement", "sources=[[900, 0, 0]]").scenario.source_count == 1


def test_a_swept_name_brings_its_own_part_of_the_reading():
    sweep = "sweep={key: name, values: [BS, PFL-D]}"
    cases = expand(shipped("pfl-s", "reading=supplement", "samples=2e6", sweep))
    assert [case.method.expected_sources for case in cases] == [3, 3e-4]
    assert readings_of(cases[0]) == ["supplement"]


def test_readings_have_folders_of_their_own_and_a_report_that_compares_them(pflsim):
    means = {}
    for reading, folder in (("default", "pfl-s"), ("supplement", "pfl-s-supplement")):
        done = pflsim("run", "pfl-s", "--runs", 2, "--reading", reading)
        means[reading] = pd.read_csv(f"results/{folder}/summary.csv")["ospa_mean"][0]
        distance = abs(means[reading] - 8.36)
        assert re.search(rf"Reading: {reading} .* {distance:.1f} m, over 1 entry", done.stdout)
        assert done.stdout.rstrip().endswith("pflsim run table1 --reading supplement")
        assert "Warning" not in done.stderr
        stored = load_config(Path(f"results/{folder}/config.yaml"))
        assert stored.resolved() == shipped("pfl-s", "runs=2", f"reading={reading}").resolved()
    lead = pflsim("report").stdout.partition("==")[0]
    assert re.search(rf"PFL-S \(1.5, 1e-7\) +8.36 +{means['default']:.2f} ± \S+ +{means['supplement']:.2f} ±", lead)
    for name in ("report.md", "report.html", "tables.tex"):
        page = Path("results", name).read_text(encoding="utf-8")
        assert page.index("Entries that agree") < page.index("Reading: default") < page.index("Reading: supplement")


def test_a_config_that_overrules_the_reading_is_warned_of(pflsim):
    Path("c.yaml").write_text("method: {name: PFL-OS, samples: 20, diffusion_scale: 2}\nruns: 1")
    done = pflsim("run", "c.yaml", "--reading", "printed", "--set", "evaluate_at=start")
    assert "c.yaml gives its own method.diffusion_scale, so the reading printed" in done.stderr
    assert "Reading:" not in done.stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run table1 --reading suplement", "--reading: unknown reading 'suplement'; did you mean 'supplement'"),
        ("run arrivals --reading printed", "--reading: the problem arrivals has only the default reading"),
        ("sweep reading --values printed,default", "run with each --reading"),
        ("run bs --set source_region.x=[0,1] --set sources=[[5,0,0]]", "outside the region of the sources"),
        ("run bs --set source_region.x=[1,0]", "scenario.source_region.x: the lower bound 1 is above"),
    ],
)
def test_a_bad_reading_or_source_region_is_refused(pflsim, arguments, message):
    assert message in pflsim(*arguments.split(), code=2).stderr
    assert not Path("results").exists()


def test_sources_outside_the_prior_are_missed_but_not_by_the_limit():
    settings = {"region.x": [-1000, 0], "source_region": {"x": [300, 400]}, "p_d": 1, "samples": 100}
    records = pfl_sim.run("pfl-s", runs=3, settings=settings).records
    truth = np.concatenate(records["truth"])
    assert ((truth[:, 0] >= 300) & (truth[:, 0] <= 400)).all()
    assert np.ptp(truth[:, 1]) > 500
    assert records["missed"].tolist() == [3] * 3
    assert records["limit_ospa"].max() < 3

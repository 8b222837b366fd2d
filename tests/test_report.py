import csv
import json
import re
import shutil
import subprocess
from html.parser import HTMLParser
from pathlib import Path

import pandas as pd
import pytest
from scipy import stats

from pfl_sim.experiment.results import load_results
from pfl_sim.report.markup import latex, markdown
from pfl_sim.report.statistics import mean_of, paired_difference
from tests.helpers import ROOT

LABELS = ["=1+1", "<script>a&b</script>", "_x_ 50% $\\frac$ #1 | {y}", "[é α 水] --"]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.texts = set(), [], []
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


@pytest.fixture
def labelled(pflsim):
    methods = [{"name": "PFL-OS", "samples": 100, "label": label} for label in LABELS]
    Path("c.yaml").write_text(json.dumps({"methods": methods, "runs": 3}, ensure_ascii=False), encoding="utf-8")
    pflsim("sweep", "p_d", "c.yaml", "--values", "0.9,1")
    pflsim("report", "results/c")
    return Path("results/c")


def test_a_report_has_every_figure_and_keeps_labels_as_text(labelled):
    for name in ("ospa-time", "sweep", "errors", "scene", "belief", "stiffness"):
        assert (labelled / f"figures/{name}.png").read_bytes().startswith(b"\x89PNG")
        assert (labelled / f"figures/{name}.pdf").read_bytes().startswith(b"%PDF")
    page = Page(labelled / "report.html")
    assert "script" not in page.tags
    assert {f"{label} p_d=0.9" for label in LABELS} <= set(page.texts)
    assert all(link.startswith(("data:", "#")) for link in page.links)
    assert "Paper OSPA" not in page.texts
    for name in ("runs.csv", "summary.csv"):
        assert list(csv.reader((labelled / name).read_text(encoding="utf-8").splitlines()))[1][0] == "'=1+1 p_d=0.9"
    assert "<script>" not in (labelled / "report.md").read_text(encoding="utf-8")
    assert (labelled / "tables.tex").read_bytes().isascii()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_the_latex_compiles(labelled):
    done = subprocess.run(["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "tables.tex"], cwd=labelled)
    assert done.returncode == 0


def test_escapes():
    assert latex("a_b & 5% <c>") == r"a\_b \& 5\% \textless{}c\textgreater{}"
    assert latex("é α 水") == r"\'{e} $\alpha$ {[U+6C34]}"
    assert markdown("a|b <i> *c*") == r"a\|b &lt;i&gt; \*c\*"


def test_intervals_and_paired_differences_equal_scipys():
    results = load_results(ROOT / "results/reference/table1")
    first, second = results.cases[2:4]
    a, b = (results.runs_of(case)["ospa"].to_numpy() for case in (first, second))
    for mean, test in [
        (mean_of(results, first), stats.ttest_1samp(a, 0)),
        (paired_difference(results, first, second), stats.ttest_rel(a, b)),
    ]:
        assert (mean.value - mean.margin, mean.value + mean.margin) == pytest.approx(test.confidence_interval())


def test_report_alone_covers_every_folder_and_a_clone_still_computes(pflsim):
    shutil.copytree(ROOT / "results/reference/table2", "results/reference/table2")
    assert "15/15" in pflsim("sweep", "alpha", "--runs", 1, "--set", "samples=50").stderr
    printed = pflsim("report").stdout
    assert re.findall("== (.*) ==", printed) == ["table2", "reference/table2"]
    assert printed.count("Paper OSPA") == 1
    assert "nan" not in printed.lower()
    assert Path("results/figures/reference-table2-sweep.pdf").exists()
    assert not Path("results/reference/table2/report.md").exists()


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(
    "arguments",
    [
        "bs --set samples=1e4 --set sources=0 --set clutter_mean=0",
        "pfl-d --set beta=2 --set first_step=1e-4",
        "flat",
        "pfl-r --set y=[0,0] --set z=[0,0]",
    ],
)
def test_unusual_results_still_make_a_report(pflsim, arguments):
    pflsim("run", *arguments.split(), "--runs", 1, "--out", "out")
    assert "Warning" not in pflsim("report", "out").stderr
    assert f"{pd.read_csv('out/runs.csv')['ospa'][0]:.2f}" in Path("out/report.md").read_text(encoding="utf-8")


def test_a_folder_with_no_finished_run(pflsim):
    pflsim("run", "pfl-r", "--runs", 2, "--out", "out")
    Path("out/records.jsonl").write_bytes(b"")
    assert "UNFINISHED: 0 of 2" in pflsim("report", "out").stdout

import csv
import json
import re
import shutil
import subprocess
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner
from matplotlib.text import Text
from pandas.testing import assert_frame_equal
from scipy import stats

from benchmarks.reference import pack
from pfl_sim.cli.main import cli
from pfl_sim.experiment.folder import find_folders
from pfl_sim.experiment.results import load_results
from pfl_sim.problems.tdoa.figures.scene import one_scene
from pfl_sim.report.figures.accuracy import error_against_time
from pfl_sim.report.figures.labelling import name_lines, without_shared_ending
from pfl_sim.report.figures.style import METHOD_COLOURS, new_figure
from pfl_sim.report.markup import latex, markdown
from pfl_sim.report.statistics import column, mean_of, paired_difference
from pfl_sim.report.tables import findings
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


@pytest.fixture(scope="module")
def labelled(tmp_path_factory):
    config = tmp_path_factory.mktemp("labelled") / "c.yaml"
    methods = [{"name": "PFL-OS", "samples": 100, "label": label} for label in LABELS]
    config.write_text(json.dumps({"methods": methods, "runs": 3}, ensure_ascii=False), encoding="utf-8")
    folder = config.with_suffix("")
    for command in (("sweep", "p_d", config, "--values", "0.9,1", "--jobs", 1, "--out", folder), ("report", folder)):
        result = CliRunner().invoke(cli, list(map(str, command)), catch_exceptions=False)
        assert result.exit_code == 0, result.output
    return folder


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


def test_a_page_leads_with_the_findings_and_a_figure(labelled):
    summary = pd.read_csv(labelled / "summary.csv")
    lowest = summary.groupby("sweep_value")["error_mean"].min()
    for name, picture, table in (("report.md", "![", "| Method"), ("report.html", "<img", "<table")):
        page = (labelled / name).read_text(encoding="utf-8")
        found = re.search(r"d = 0\.9 \(([\d.]+) ±", page)
        assert float(found[1]) == pytest.approx(lowest[0.9], rel=0.01)
        assert found.start() < page.index(picture) < page.index(table)
    assert re.search(r"figures/(\w+)", (labelled / "report.md").read_text(encoding="utf-8"))[1] == "sweep"


def test_the_findings_say_whether_a_lead_is_clear():
    results = load_results(ROOT / "tests/data/format-1")
    first, second = (case for case in results.cases[:4] if case.sweep_value == "0.9")
    for errors, words in (
        ([9.0, 9.1, 1.0, 1.1], "the gap is clear"),
        ([9.0, 1.0, 1.0, 2.0], "do not tell the two apart"),
    ):
        runs = pd.DataFrame({"label": [first.label] * 2 + [second.label] * 2, "run": [0, 1] * 2, "ospa": errors})
        sentence = findings(replace(results, cases=[first, second], runs=runs.assign(seconds=1.0)))
        assert sentence.startswith(second.label)
        assert words in sentence


def test_a_column_has_one_precision():
    assert column([123.456, 0.0123, None, 0]) == ["123.456", "0.012", "-", "0.000"]
    assert column([1234.5, 100.0]) == ["1234", "100"]
    assert column([3.0, 1e-9]) == ["3.00e+00", "1.00e-09"]


@pytest.mark.parametrize("table", ["table2", "table2-supplement"])
def test_fifteen_points_have_labels_that_do_not_overlap_in_their_methods_colours(table):
    results = load_results(ROOT / "results/reference" / table)
    chart = error_against_time(results).figure
    chart.draw_without_rendering()
    labels = {text.get_text(): text for text in chart.axes[0].texts}
    assert {label: text.get_color() for label, text in labels.items()} == {
        case.label.removesuffix(" reading=supplement"): METHOD_COLOURS[case.method.name] for case in results.cases
    }
    boxes = [Text.get_window_extent(text) for text in labels.values()]
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * 15


def test_only_whole_shared_words_are_left_out_of_labels():
    assert without_shared_ending(["a (1, 2) x y", "b x y"]) == (["a (1, 2)", "b"], "x y")
    assert without_shared_ending(["a (1, 2)", "b (3, 2)"]) == (["a (1, 2)", "b (3, 2)"], "")
    assert without_shared_ending(["x", "b x"]) == (["x", "b x"], "")


@pytest.mark.parametrize(("count", "in_legend"), [(3, 3), (15, 0)])
def test_many_lines_are_named_at_their_ends(count, in_legend):
    chart = new_figure(6, 4)
    axes = chart.subplots()
    name_lines(axes, {f"line {n}": axes.plot([0, 1], [0, n])[0] for n in range(count)})
    assert sum(len(legend.texts) for legend in chart.legends) == in_legend
    assert [text.xy for text in axes.texts] == [(1, n) for n in range(count - in_legend)]


def test_a_scene_is_drawn_in_its_methods_colour_and_no_others():
    results = load_results(ROOT / "tests/data/format-1")
    cases = [case for case in results.cases if results.first_records[case.label]["estimates"]]
    assert len({case.method.name for case in cases}) > 1
    for case in cases:
        lines = one_scene(replace(results, cases=[case])).figure.axes[0].lines
        assert {line.get_color() for line in lines} & {*METHOD_COLOURS.values()} == {METHOD_COLOURS[case.method.name]}


def test_a_packed_folder_keeps_its_runs_and_its_pages_links(labelled, tmp_path):
    folder = shutil.copytree(labelled, tmp_path / "packed")
    pack(folder)
    assert_frame_equal(load_results(folder).runs, load_results(labelled).runs)
    links = re.findall(r"\]\((figures/\S+?)\)", (folder / "report.md").read_text(encoding="utf-8"))
    assert {folder / link for link in links} == set((folder / "figures").iterdir())
    assert find_folders(tmp_path) == [folder]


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

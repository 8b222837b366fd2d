"""Runs the manual: `sh` blocks are commands, `yaml` blocks configs, and a page's `python` blocks one script.

A block whose first line is a comment with a file's name is saved as that file.
"""

import re
import shutil
from pathlib import Path

import pandas as pd
import pytest

from benchmarks.manual import blocks
from pfl_sim.experiment.keys import keys_of
from pfl_sim.experiment.problem import find_problem, problem_names
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", ROOT / "results/README.md", *sorted((ROOT / "docs").glob("*.md"))]


def text(page):
    return (ROOT / page).read_text(encoding="utf-8")


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_the_examples_run(pflsim, page):
    shutil.copytree(ROOT / "examples", "examples")
    names = {"__name__": "__main__"}
    for number, block in enumerate(blocks(page)):
        if block.file:
            block.file.write_text(block.text, encoding="utf-8")
        elif block.language == "python":
            exec(block.text, names)
        elif block.language == "yaml":
            Path("example.yaml").write_text(block.text, encoding="utf-8")
            pflsim("run", "example.yaml", "--runs", 1, "--out", f"results/example-{number}")
        else:
            for program, *arguments in block.commands:
                assert program == "pflsim"
                pflsim(*arguments, *(["--runs", 1] if arguments[0] in ("run", "sweep") else []))
    # A picture that a page says its commands make.
    for made in re.findall(r"`(results/[\w/-]+\.png)`", text(page)) if page.name == "tutorial.md" else ():
        assert Path(made).read_bytes().startswith(b"\x89PNG")


def test_the_tutorial_asks_for_under_40_lines():
    typed = [block.text for block in blocks(ROOT / "docs/tutorial.md") if block.language != "sh"]
    assert 0 < "".join(typed).count("\n") < 40


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text(page)):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", text(path), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("problem", problem_names())
def test_every_config_key_is_documented(problem):
    manual = "".join(map(text, PAGES))
    for key in keys_of(find_problem(problem)):
        assert re.search(rf"[`.]{key.rpartition('.')[2]}[`.]", manual), key


@pytest.mark.parametrize("table", ["table1", "table2"])
def test_the_reproduction_page_quotes_the_committed_results(table):
    for row in pd.read_csv(ROOT / f"results/reference/{table}/summary.csv").itertuples():
        assert f"{row.ospa_mean:.2f} ± {row.ospa_se:.2f}" in text("docs/reproduction.md"), row.label

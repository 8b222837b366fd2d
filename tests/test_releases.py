"""What earlier releases offered is still there, and programs written against them still run."""

import json
import runpy
import shutil

import pytest

from tests.helpers import ROOT
from tests.released import promises

RELEASES = ROOT / "tests/data/releases"


def test_every_released_name_option_key_label_and_column_remains(monkeypatch):
    monkeypatch.chdir(ROOT)
    now, releases = promises(), sorted(RELEASES.glob("*.json"))
    assert releases
    for release in releases:
        for part, promised in json.loads(release.read_text(encoding="utf-8")).items():
            assert sorted(set(promised) - set(now[part])) == [], release.stem


@pytest.mark.parametrize("program", sorted(RELEASES.glob("*.py.txt")), ids=lambda path: path.name)
def test_the_examples_of_each_releases_manual_run(program, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    names = runpy.run_path(str(program), run_name="__main__")
    assert names["sources"][["x", "y", "z"]].to_numpy()[0] == pytest.approx([1, 2, 1.5], abs=1e-3)

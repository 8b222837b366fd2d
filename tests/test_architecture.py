import ast
import re
import shutil

import pytest

import pfl_sim
from pfl_sim.experiment.problem import find_problem, problem_names
from pfl_sim.version import source_files
from tests.helpers import ROOT, python

LAYERS = [
    "cli", "problems", "report", "recordings", "experiment", "parallel", "audio", "files", "tracking", "filtering",
    "inference", "flow", "model", "compiling",
]  # fmt: skip


def test_imports_point_only_down_the_layers():
    for place, layer in enumerate(LAYERS):
        for path in (ROOT / "pfl_sim" / layer).rglob("*.py"):
            imported = set(re.findall(r"from pfl_sim\.(\w+)", path.read_text(encoding="utf-8")))
            assert not imported & set(LAYERS[:place]), path


def test_nothing_below_files_prints_or_opens_a_file():
    for layer in LAYERS[LAYERS.index("files") + 1 :]:
        for path in (ROOT / "pfl_sim" / layer).rglob("*.py"):
            calls = [node for node in ast.walk(ast.parse(path.read_bytes())) if isinstance(node, ast.Call)]
            assert not {ast.unparse(call.func).rpartition(".")[2] for call in calls} & {"print", "open", "echo"}, path


def test_inference_cannot_reach_the_truth():
    # The warm-up makes a toy scene to have something to compile with.
    for path in set((ROOT / "pfl_sim/inference").rglob("*.py")) - {ROOT / "pfl_sim/inference/warm_up.py"}:
        assert not re.search(r"model\.(simulator|bounds|metric)", path.read_text(encoding="utf-8")), path


def test_every_public_name_loads_and_is_documented():
    manual = (ROOT / "docs/python.md").read_text(encoding="utf-8")
    for name in pfl_sim.__all__:
        assert getattr(pfl_sim, name)
        assert f"`{name}" in manual


def test_the_runner_and_the_store_import_no_estimator():
    for path in (ROOT / "pfl_sim/experiment").rglob("*.py"):
        assert not re.search(r"pfl_sim\.(model|inference|filtering|tracking)", path.read_text(encoding="utf-8")), path


def test_the_digest_follows_every_import_that_python_would():
    for path in set((ROOT / "pfl_sim").rglob("*.py")) - {ROOT / "pfl_sim/__init__.py"}:
        covered = source_files(".".join(path.relative_to(ROOT).with_suffix("").parts))
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), path
                parent = getattr(node, "module", "")
                for name in [parent, *(f"{parent}.{alias.name}".strip(".") for alias in node.names)]:
                    file = ROOT / f"{name.replace('.', '/')}.py"
                    assert not (name.startswith("pfl_sim") and file.is_file()) or file in covered, (path, name)


@pytest.mark.parametrize("name", problem_names())
def test_a_problems_version_covers_all_that_a_run_loads_and_no_report(name):
    loaded = python(
        "import sys, pfl_sim.experiment.trial as trial, pfl_sim.experiment.problem as problem\n"
        f"problem.find_problem({name!r}).trial\n"
        "print(*(module.__file__ for name, module in sys.modules.items() if name.startswith('pfl_sim.')), sep='\\n')"
    )
    covered = set(map(str, source_files(*find_problem(name).numerical_modules)))
    assert set(loaded.splitlines()) <= covered
    assert not [path for path in covered if "/pfl_sim/report/" in path]


def test_an_edit_changes_only_the_digests_that_it_can_affect(tmp_path):
    package = shutil.copytree(ROOT / "pfl_sim", tmp_path / "pfl_sim", ignore=shutil.ignore_patterns("__pycache__"))

    def digests():
        return python(
            f"import pathlib, pfl_sim.version as version; version._PACKAGE = pathlib.Path({str(package)!r})\n"
            f"print(version.code_digest(*{find_problem().numerical_modules}))\n"
            "print(version.code_digest('pfl_sim.flow.compiled.weighting'))"
        ).split()

    def changed_by(name):
        before = digests()
        (package / name).parent.mkdir(exist_ok=True)
        with (package / name).open("a") as file:
            file.write("x = 1\n")
        return [old != new for old, new in zip(before, digests(), strict=True)]

    (package / "flow/.#migration.py").symlink_to("an editor's lock")
    assert changed_by("flow/.ipynb_checkpoints/migration-checkpoint.py") == [False, False]
    assert changed_by("problems/tdoa/tables.py") == [False, False]
    assert changed_by("problems/tdoa/scenario.py") == changed_by("inference/paper/delays/mixture.py") == [True, False]
    assert changed_by("model/compiled/algebra.py") == [True, True]
    assert changed_by("limits.py")[0]

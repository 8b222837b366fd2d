import ast
import re

import pfl_sim
from pfl_sim.version import code_digest
from tests.helpers import ROOT

LAYERS = ["cli", "report", "recordings", "experiment", "parallel", "files", "inference", "flow", "model"]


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


def test_the_digest_sees_an_edit_in_a_subpackage(tmp_path, monkeypatch):
    monkeypatch.setattr("pfl_sim.version._PACKAGE", tmp_path)
    (tmp_path / "flow/compiled").mkdir(parents=True)
    before = code_digest.__wrapped__()
    (tmp_path / "flow/compiled/kernel.py").write_text("x = 1")
    assert code_digest.__wrapped__() != before

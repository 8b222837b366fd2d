import codecs
import re
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pfl_sim import InputError, InputWarning
from pfl_sim.experiment.cases import expand
from pfl_sim.experiment.keys import keys_of
from pfl_sim.experiment.loading import Draft, load_config, parse_override, shipped_configs
from pfl_sim.experiment.problem import find_problem, problem_names
from pfl_sim.files.yaml_reader import to_yaml
from pfl_sim.problems.tdoa.published import published
from tests.helpers import shipped


def load(tmp_path, content):
    path = tmp_path / "config.yaml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_config(path)


@pytest.mark.parametrize("name", shipped_configs())
def test_init_writes_each_shipped_config(pflsim, name):
    pflsim("init", name)
    assert load_config(Path(f"{name}.yaml")) == shipped(name)
    assert "already exists" in pflsim("init", name, code=2).stderr


def test_the_commented_config_shows_the_defaults(tmp_path):
    assert load(tmp_path, "method: {name: pfl-os}").resolved() == shipped("pfl-os").resolved()


def test_numbers_that_yaml_reads_as_text(tmp_path):
    text = "scenario: {speed: 3.0e8, noise_std: 1e-7}\nmethod: {name: pFl-s, samples: 5e3}\nseed: 12345678901234567891"
    for config in (load(tmp_path, text), shipped("pfl-s", "speed=3.0e8", "noise_std=1e-7", "method.samples=5e3")):
        assert (config.scenario.speed, config.scenario.noise_std) == (3e8, 1e-7)
        assert (config.method.name, config.method.samples) == ("PFL-S", 5000)
    assert load(tmp_path, text).seed == 12345678901234567891


def test_receivers_keep_their_names_through_a_results_folder(pflsim):
    Path("c.yaml").write_text(
        "scenario:\n  receivers: {no: [0, 0, 0], on: [900, 0, 0], 01: [0, 900, 0], 1e3: [0, 0, 900], null: [9, 9, 9]}\n"
        "  sensors: [[no, on], [01, no], [1e3, null]]\nmethod: pfl-r\nruns: 1"
    )
    pflsim("run", "c.yaml")
    scenario = load_config(Path("results/c/config.yaml")).scenario
    assert scenario.sensors == (("no", "on"), ("01", "no"), ("1e3", "null"))
    assert scenario == load_config(Path("c.yaml")).scenario


@pytest.mark.filterwarnings("ignore:.*not UTF-8")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, newline):
    text = f"method:{newline}  name: BS{newline}  label: Süd – 1{newline}"
    assert load(tmp_path, text.encode(encoding)).method.label == "Süd – 1"


def test_receivers_from_a_file_beside_the_config(tmp_path):
    (tmp_path / "array.csv").write_text("Receiver;X;Y;Z\na;0,5;0;0\nb;1;2;3\nc;4;5;6\n")
    scenario = load(tmp_path, "scenario: {receivers: array.csv}\nmethod: BS").scenario
    assert scenario.receivers["a"] == (0.5, 0, 0)
    assert scenario.pairs == (("a", "b"), ("a", "c"), ("b", "c"))


def test_anchors_and_merges(tmp_path):
    config = load(tmp_path, "methods:\n- &first {name: PFL-OS, samples: 7}\n- {<<: *first, alpha: 0.5}")
    assert [(method.samples, method.alpha) for method in config.methods] == [(7, 0.1), (7, 0.5)]


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{i}: &a{i} [*a{i - 1}, *a{i - 1}, *a{i - 1}, *a{i - 1}]\n" for i in range(1, 30))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("method:\n  name: BS\n  sampels: 4", "line 3: method.sampels: unknown key; did you mean 'samples'"),
        ("method: {nmae: BS}", "method.nmae: unknown key; did you mean 'name'"),
        ("method: BS\nruns: 1\nruns: 2", "line 3: runs: the key is repeated from line 2"),
        ("method: BS\nscenario:\n  p_d: 1.5", "line 3: scenario.p_d: should be at most 1"),
        ("method: BS\nscenario: {noise_std: nan}", "scenario.noise_std: should be a finite number"),
        ("method: BS\nscenario: {noise_std: 1e-15}", "scenario.noise_std: .* too fine"),
        ("method: BS\nscenario: {sensors: [[east, wets]]}", "scenario.sensors.0: unknown receiver 'wets'; did you"),
        ("method: BS\nscenario: {sensors: [[up, down], [down, up]]}", "scenario.sensors.1: .* repeated"),
        ("method: BS\nscenario: {receivers: {a: [1, 2, 3], b: [1, 2, 3]}}", "scenario.receivers.b: .* coincide"),
        ("method: BS\nscenario: {receivers: {a: [1, 2], b: [1, 2, 3]}}", "scenario.receivers.a: should be three"),
        ("method: BS\nscenario: {receivers: absent.csv}", "scenario.receivers: absent.csv: cannot be read"),
        ("method: BS\nscenario: {region: {x: [5, 1]}}", "scenario.region.x: the lower bound 5 is above"),
        ("method: BS\nscenario: {sources: [[0, 0, 5000]]}", "scenario.sources.0: .* outside the region"),
        ("method: BS\nscenario: {sources: 2.5}", "scenario.sources: should be a whole number"),
        ("method: PFL-S\nscenario: {sources: 400}", "scenario: .* limit"),
        ("method: {name: PFL-X}", "method.name: unknown method"),
        ("method: {name: BS, samples: 1e15}", "method.samples: should be at most"),
        ("method: {name: BS, samples: 1e999999999}", "method.samples: should be at most"),
        ("method: {name: PFL-S, samples: 1e9}", "method.samples: should be at most"),
        ("method: {name: PFL-S, schedule: {beta: 1, first_step: 1e-10}}", "method.schedule: .* 100,000 steps"),
        ("methods: [BS, {name: PFL-OS, alpha: -1}]", "methods.1.alpha: should be at least"),
        ("methods: [{name: BS, label: a}, {name: PFL-S, label: a}]", "two different methods have the label 'a'"),
        ("scenario: {model: counts}\nmethod: EKF", "scenario.model: unknown key.* add `problem: filtering`"),
        ("runs: 5", "method: give either"),
        ("", "method: give either"),
        ("- 1", "a config is a mapping"),
        ("method: !!python/object/apply:os.getcwd []", "tag .* is not allowed"),
        ("method:\n\tname: BS", "line 2: not valid YAML.*tabs"),
        ("method: BS\n---\nruns: 2", "second YAML document"),
        ("method: &a [*a]", "alias"),
        pytest.param(BOMB, "limit of 100,000 values", id="aliases"),
        pytest.param(f"a: &a {'x' * 400_000}\nruns: [{'*a, ' * 90_000}]", "line 2: .* characters", id="long value"),
        pytest.param(f"a: &a {{? {'x' * 400_000} : 1}}\nruns: [{'*a, ' * 40_000}]", "characters", id="long key"),
        ("problem: tdao\nmethod: BS", "line 1: problem: unknown problem 'tdao'; did you mean 'tdoa'"),
        pytest.param("a: " + "[" * 100_000, "line 1: .*nest", id="deep"),
        pytest.param("#" * 2_000_000, "larger than the limit", id="huge"),
        (b"method: BS\n\x00\x01", "line 2: holds a zero byte"),
        (codecs.BOM_UTF8 + b"method: \xff", "not valid utf-8"),
    ],
)
def test_a_bad_config_is_refused_before_any_work(pflsim, content, message):
    Path("c.yaml").write_bytes(content if isinstance(content, bytes) else content.encode())
    assert re.search(message, pflsim("run", "c.yaml", code=2).stderr)
    assert not Path("results").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run tabel1", "did you mean 'table1'"),
        ("run quick --set scenario.pd=1", "did you mean 'scenario.p_d'"),
        ("run quick --set alpha", "write KEY=VALUE"),
        ("run quick --set method.samples=0", "--set method.samples: should be at least 1"),
        ("run quick --set methods.9.alpha=1", "no entry 9"),
        ("run quick --set problem=absent", "--set problem: unknown problem"),
        ("run quick --runs 0", "--runs: should be at least 1"),
        ("run quick --seed -1", "--seed: should be at least 0"),
        ("sweep scenario.p_d", "--values"),
        ("sweep scenario.p_d --values 0.5,2", "scenario.p_d: should be at most 1"),
        ("sweep alhpa", "did you mean 'alpha'"),
        ("run quick --scheduler nonsense://", "not an address"),
        ("run quick --scheduler 127.0.0.1:99999", "not an address"),
        ("report", "holds no results"),
    ],
)
def test_bad_arguments_are_refused_before_any_work(pflsim, arguments, message):
    assert message in pflsim(*arguments.split(), code=2).stderr
    assert not Path("results").exists()


@pytest.mark.parametrize("problem", problem_names())
def test_no_value_of_any_key_gives_a_traceback(problem):
    for key in keys_of(find_problem(problem)):
        for value in ["", "0", "-1", "1e400", "x", "[]", "{}", "[1]", "[[1]]", "{a: 1}", "[a, b]", "true", "'"]:
            draft = Draft({"problem": problem, "methods": ["BS", "PFL-OS"]}, "config")
            try:
                assert expand(draft.override(parse_override(f"{key}={value}")).validated())
            except InputError as error:
                assert key.rpartition(".")[2].rstrip("s") in str(error), (key, value)


@pytest.mark.parametrize(
    ("written", "label"),
    [
        ("“a, b: c”", "a, b: c"),
        ("the “best” one", "the “best” one"),
        ('"the “best”, “a”: b"', "the “best”, “a”: b"),
        ("'“a”'", "“a”"),
        ("“a” or “b”", "“a” or “b”"),
        ("5” disc", "5” disc"),
    ],
)
def test_curly_quotes_are_quotes_only_around_a_whole_value(tmp_path, written, label):
    assert load(tmp_path, f"method: {{name: BS, label: {written}}}").method.label == label
    assert load(tmp_path, f"method:\n  name: BS\n  label: {written}  # it's “x”").method.label == label


@given(st.text(st.sampled_from("a“”\"' ,:#-\u00a0\u2212\u0301e\\~\ufeff"), min_size=1, max_size=8))
def test_any_label_comes_back_from_a_folders_config(tmp_path_factory, label):
    config = shipped("bs", f"label={label}")
    assert load(tmp_path_factory.getbasetemp(), to_yaml(config.resolved())).method.label == label


def test_an_override_goes_to_every_method_or_to_one():
    assert {method.samples for method in shipped("quick", "method.samples=9").methods} == {9}
    assert [method.samples for method in shipped("table1", "methods.1.samples=9").methods][:3] == [2e6, 9, 5e3]


def test_a_key_that_only_a_swept_value_brings_to_life_is_kept(tmp_path):
    config = shipped("pfl-s", "alpha=0.5", "sweep={key: name, values: [PFL-S, PFL-OS]}")
    for each in (config, load(tmp_path, to_yaml(config.resolved()))):
        assert expand(each)[1].method.alpha == 0.5
    cases = expand(shipped("bs", "birth_width=2", "sweep={key: region_edge, values: [cut, open]}"))
    assert cases[1].stored()["method"]["birth_width"] == 2


def test_an_open_region_leaves_the_trackers_keys_in_force():
    (case,) = expand(shipped("moving", "method={name: BS, region_edge: open, causal: true}"))
    assert case.stored()["method"]["causal"]


@pytest.mark.parametrize("config", [("bs",), ("pfl-s", "schedule=auto")])
def test_a_sweep_that_changes_nothing_says_so(config):
    with pytest.warns(InputWarning, match="changes nothing"):
        assert len(expand(shipped(*config, "sweep={key: beta, values: [2, 3]}"))) == 1


def test_the_papers_values_appear_only_beside_the_papers_settings():
    assert [published(case).ospa for case in expand(shipped("table1"))] == [25.89, 14.73, 11.1, 8.36, 6.33, 6.70]
    assert all(map(published, expand(shipped("table2"))))
    assert all(map(published, expand(shipped("table2", "evaluate_at=end", "diffusion_scale=1"))))
    assert not any(map(published, expand(shipped("quick"))))
    for setting in "p_d=0.9 kernels=99 samples=4e3 order=2 alpha=0.2 sensors=all birth_width=2 evaluate_at=end".split():  # noqa: SIM905
        assert published(expand(shipped("pfl-os", setting))[0]) is None

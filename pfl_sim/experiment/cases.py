"""Expands a config, with its list of methods and its sweep, into cases."""

from collections.abc import Iterator
from typing import Any

from pydantic import ValidationError

from pfl_sim import limits
from pfl_sim.errors import InputError, quoted, warn
from pfl_sim.experiment.config import Config
from pfl_sim.experiment.keys import default_parameters, full_key, with_value
from pfl_sim.experiment.labels import compact
from pfl_sim.experiment.problem import Case, find_problem
from pfl_sim.files.yaml_reader import dotted
from pfl_sim.validation import KeyPath, explain

_LONGEST_VALUE = 40  # characters in a label


def expand(config: Config) -> list[Case]:
    """The distinct cases, method by method. A method that the swept key does not affect appears once."""
    plain = (config.case(method, _label(config, method)) for method in config.all_methods)
    cases: dict[str, Case] = {}
    for case in _swept(config) if config.sweep else plain:
        first = cases.setdefault(case.label, case)
        if first is not case and (first.identity(), first.runs) != (case.identity(), case.runs):
            raise InputError(f"methods: two different methods have the label {quoted(case.label)}")
    if config.sweep and len(config.sweep.values) > 1 and _nothing_varies(config, list(cases.values())):
        warn(f"sweep: {config.sweep.key} changes nothing in these methods, so each runs once")
    return list(cases.values())


def _nothing_varies(config: Config, cases: list[Case]) -> bool:
    return [case.identity() for case in cases] == [config.case(method, "").identity() for method in config.all_methods]


def _label(config: Config, method: Any, without: frozenset[str] = frozenset()) -> str:
    return find_problem(config.problem).case.label_of(method, without)


def _swept(config: Config) -> Iterator[Case]:
    assert config.sweep is not None
    problem, resolved = find_problem(config.problem), config.resolved()
    path, values = full_key(config.sweep.key, problem, resolved), config.sweep.values
    if path[0] in ("sweep", "methods", "problem"):
        raise InputError(f"sweep: {dotted(path)} cannot be swept; sweep a key such as method.name or method.alpha")
    if path == ("reading",):
        raise InputError("sweep: reading cannot be swept; run with each --reading, and `pflsim report` compares them")
    if len(values) * len(config.all_methods) > limits.CASES:
        raise InputError(f"sweep: the methods times the values are more than the limit of {limits.CASES} cases")
    base = {key: value for key, value in resolved.items() if key not in ("sweep", "method", "methods")}
    if path == ("scenario", "model"):
        # One model's defaults are not to become another's settings.
        defaults, given = default_parameters(problem, base), base["scenario"]["parameters"]
        base["scenario"]["parameters"] = {key: value for key, value in given.items() if value != defaults[key]}
    for method in config.all_methods:
        # Only what the config gave goes with a method into the sweep, so a new name brings its own defaults.
        own = _non_default_settings(config, method) if path == ("method", "name") else method.effective_settings()
        numbers: dict[str, int] = {}
        for value in values:
            variant = _variant(type(config), {**base, "method": own | method.idle_settings()}, path, value)
            if not _affects(path, variant.all_methods[0]):
                yield variant.case(variant.all_methods[0], _label(variant, variant.all_methods[0]))
                continue
            text = _value_text(variant, path)
            if len(text) > _LONGEST_VALUE:
                text = f"#{numbers.setdefault(text, len(numbers) + 1)}"
            yield _swept_case(variant, path, text)


def _affects(path: KeyPath, method: Any) -> bool:
    if path[0] != "method" or path[1:] in ((), ("name",), ("label",), ("max_runs",)):
        return True
    settings = method.effective_settings()
    return path[1] in settings and (path[1] != "parameters" or set(path[2:]) <= set(settings["parameters"]))


def _non_default_settings(config: Config, method: Any) -> dict[str, Any]:
    """Those that come neither from its name nor from the reading."""
    defaults, reading = method.kind.defaults, find_problem(config.problem).readings[config.reading]
    if reading.method({"name": method.name}):
        defaults = type(method).model_validate(reading.applied_to_method(method.name)).effective_settings()
    return {key: value for key, value in method.effective_settings().items() if defaults.get(key) != value}


def _variant(schema: type[Config], data: dict[str, Any], path: KeyPath, value: Any) -> Config:
    try:
        return schema.model_validate(with_value(data, path, value))
    except ValidationError as error:
        where = f"sweep of {dotted(path)} at {quoted(compact(value))}"
        raise InputError(explain(error, lambda key: f"{where}: {dotted(key)}")) from None


def _value_text(variant: Config, path: KeyPath) -> str:
    if path == ("method",):
        return _label(variant, variant.all_methods[0])
    value: Any = variant.model_dump()
    for part in path:
        value = value[part]
    return str(value) if path == ("seed",) else compact(value)


def _swept_case(variant: Config, path: KeyPath, text: str) -> Case:
    (method,) = variant.all_methods
    label = series = _label(variant, method)
    if path[0] == "method":
        group = method.effective_settings().get(path[-1])
        swept = {str(path[-1]), *(group if isinstance(group, dict) else ())}
        series = "all" if path[-1] in ("method", "name") else _label(variant, method, frozenset(swept))
    # An automatic label already shows a method's own settings.
    if path[0] != "method" or (method.label and path[-1] != "label"):
        label = f"{label} {path[-1]}={text}"
    return variant.case(method, label, series=series, sweep_value=text)

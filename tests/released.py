"""Describes all that a release promises to keep. At a release, run

python -m tests.released > tests/data/releases/VERSION.json
"""

import dataclasses
import inspect
import json
import warnings
from importlib import import_module

import click

import pfl_sim
from pfl_sim.cli.main import cli
from pfl_sim.experiment import keys
from pfl_sim.experiment.cases import expand
from pfl_sim.experiment.loading import load_config, shipped_configs


def _arguments(name, function):
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        return
    for place, parameter in enumerate(parameters):
        yield f"{name}({parameter.name}=)"
        if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
            yield f"{name}({parameter.name} at {place})"
        if parameter.default is not parameter.empty:
            yield f"{name}({parameter.name} is optional)"


def _members(thing):
    fields = [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
    fields += vars(thing).get("__annotations__", {})
    owners = [owner for owner in thing.__mro__ if owner.__module__.startswith("pfl_sim")]
    return {name for name in (*fields, *(name for owner in owners for name in vars(owner))) if name[0] != "_"}


def _api():
    for name in pfl_sim.__all__:
        yield name
        thing = getattr(pfl_sim, name)
        if callable(thing):
            yield from _arguments(name, thing)
        if inspect.isclass(thing):
            yield from (f"{name}.{member}" for member in _members(thing) if not member.startswith("model_"))
            # A named tuple is unpacked, so a further field would break its users.
            if hasattr(thing, "_fields"):
                yield f"{name} unpacks to {len(thing._fields)}"


def _options(command, words="pflsim"):
    for parameter in command.params:
        if isinstance(parameter, click.Option):
            yield from (f"{words} {flag}" for flag in (*parameter.opts, *parameter.secondary_opts))
    for name, below in getattr(command, "commands", {}).items():
        yield from _options(below, f"{words} {name}")


def _config_keys():
    """With the key that each short form stands for, since a new key could take it over."""
    if hasattr(keys, "KEYS"):  # the first release had one problem
        problems = {"tdoa": (keys.KEYS, ())}
    else:
        module = import_module("pfl_sim.experiment.problem")
        found = {name: module.find_problem(name) for name in module.problem_names()}
        problems = {name: (keys.keys_of(problem), (problem,)) for name, problem in found.items()}
    for name, (known, problem) in problems.items():
        for key in known:
            for form in (key, key.rpartition(".")[2]):
                yield f"{name}: {form} sets {'.'.join(keys.full_key(form, *problem))}"


def _columns():
    room = {"speed": 343, "noise_std": 5e-5, "region": (0, 6, 0, 4, 0, 3), "truth": "examples/room/truth.csv"}
    park = {"speed": 340, "truth": "examples/park/truth.csv"}
    calls = [("locate", "examples/room/tdoas.csv", "examples/room/receivers.csv", room)]
    if hasattr(pfl_sim, "track"):
        calls += [
            (name, "examples/park/calls.csv", "examples/park/recorders.csv", park) for name in ("locate", "track")
        ]
    for name, file, receivers, options in calls:
        with warnings.catch_warnings(action="ignore", category=pfl_sim.InputWarning):
            result = getattr(pfl_sim, name)(file, receivers, **options)
        for member in ("sources", "tracks", "assignments", "scores", "receivers", "settings"):
            table = getattr(result, member, None)
            yield from (f"{name} of {file}: {member}[{column}]" for column in (() if table is None else table))


def promises():
    parts = {"api": _api(), "options": _options(cli), "keys": _config_keys(), "columns": _columns()}
    parts["labels"] = (
        f"{name}: {case.label}" for name, path in shipped_configs().items() for case in expand(load_config(path))
    )
    return {name: sorted(set(part)) for name, part in parts.items()}


if __name__ == "__main__":
    print(json.dumps(promises(), indent=0))

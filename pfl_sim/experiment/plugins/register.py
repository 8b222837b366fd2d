"""`pfl_sim.register`: the decorators that give a user's functions their names in a config."""

import inspect
import re
from collections.abc import Callable
from typing import Any, TypeVar

from pydantic import ValidationError

from pfl_sim import registry
from pfl_sim.errors import InputError, quoted
from pfl_sim.experiment.plugins.files import running
from pfl_sim.experiment.problem import find_problem, problem_names

Function = TypeVar("Function", bound=Callable[..., Any])

_ARGUMENTS = {"model": (), "diffusion": ("state",), "method": ("model", "measurements", "rng")}


class Register:
    """Adds your own functions to what a config can name. docs/python.md has the details.

    A keyword whose default is a number, a truth value or text can be set and swept, under `parameters`.
    """

    def model(self, name: str) -> Callable[[Function], Function]:
        """For a function that returns a `StateSpaceModel`. A config chooses it by `scenario.model`."""
        return _decorator("model", name)

    def diffusion(self, name: str) -> Callable[[Function], Function]:
        """For a function from a `FlowState` to Q. It becomes a method that is otherwise PFL-S."""
        return _decorator("diffusion", name)

    def method(self, name: str) -> Callable[[Function], Function]:
        """For a whole filter: a function of (model, measurements, rng) that returns the mean at each step."""
        return _decorator("method", name)


register = Register()


def _decorator(role: registry.Role, given: str) -> Callable[[Function], Function]:
    if not isinstance(given, str):
        raise InputError(f'give the {role} a name, as in @pfl_sim.register.{role}("mine")')
    if not re.fullmatch(r"[A-Za-z][\w+-]{0,39}", given, re.ASCII):
        raise InputError(f"the name {quoted(given)} should be a letter, then up to 39 letters, digits and hyphens")
    name = (given.lower() if role == "model" else given.upper()).replace("_", "-")
    if _is_built_in(role, name):
        raise InputError(f"the name {name} is one of pflsim's own; give your {role} another")

    def add(function: Function) -> Function:
        try:
            inspect.signature(function).bind(*_ARGUMENTS[role])
        except (TypeError, ValueError):
            form = ", ".join([*_ARGUMENTS[role], "keyword=default", "..."])
            raise InputError(f"the {role} {name} should be a function of ({form})") from None
        entry = registry.Entry.of(name, function, role, running.get())
        before = registry.add(entry)
        # In a notebook, a cell that is run again replaces what it registered.
        if before and before.origin and entry.origin:
            raise InputError(f"the name {name} is already registered, by {before.origin.name}")
        return function

    return add


def _is_built_in(role: registry.Role, name: str) -> bool:
    """Whether some problem knows the name with nothing registered."""
    section, given = ("scenario", {"model": name}) if role == "model" else ("method", {"name": name})
    with registry.using([]):
        for problem in map(find_problem, problem_names()):
            schema: Any = problem.case.model_fields[section].annotation
            try:
                return bool(schema.model_validate(given))
            except ValidationError:
                continue
    return False

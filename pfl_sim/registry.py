"""The models, diffusions and methods that a user has added, by name. Plugins fill it, and problems read it."""

import inspect
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial, update_wrapper
from typing import Any, Literal, NamedTuple

from pydantic import TypeAdapter, ValidationError

from pfl_sim import limits
from pfl_sim.errors import InputError, printable, quoted, suggestion
from pfl_sim.flow.checking import checked_diffusion
from pfl_sim.validation import invalid

Role = Literal["model", "diffusion", "method"]
Parameter = bool | int | float | str

ABSENT = "if it is your own, give its --plugin"  # ends the message about an unknown name


class PluginAbsent(InputError):
    """A stand-in was asked to compute."""


class Key(NamedTuple):
    """Models have names of their own. Diffusions and methods share theirs, since a config lists both as methods."""

    is_model: bool
    name: str

    @classmethod
    def of(cls, role: Role, name: str) -> "Key":
        return cls(role == "model", name)


@dataclass(frozen=True)
class Entry:
    """A function whose keywords, where they default to a number, a truth value or text, can be set by a config."""

    name: str
    function: Callable[..., Any] | None  # None in a stand-in, which lets a folder be read without its plugin
    defaults: dict[str, Parameter]
    role: Role = "model"
    origin: Any = None  # the plugin file that it came from, if any

    @classmethod
    def of(cls, name: str, function: Callable[..., Any], role: Role = "model", origin: Any = None) -> "Entry":
        keywords = inspect.signature(function).parameters.values()
        defaults = {each.name: _plain(each.default) for each in keywords if each.kind != each.POSITIONAL_ONLY}
        return cls(name, function, {key: value for key, value in defaults.items() if value is not None}, role, origin)

    @property
    def key(self) -> Key:
        return Key.of(self.role, self.name)

    def parameters(self, given: Any) -> dict[str, Parameter]:
        """For a validator of the group that has the key `parameters`: every one, of its default's type."""
        if given is not None and not isinstance(given, dict):
            raise invalid("should be a mapping of keys to values", "parameters")
        chosen = dict(self.defaults)
        for key, value in (given or {}).items():
            if key not in chosen:
                hint = suggestion(str(key), chosen) if chosen else "it has none"
                raise invalid(f"not a parameter of {self.name}; {hint}", "parameters", key)
            chosen[key] = self.defaults[key] if value is None else _like(self.defaults[key], value, key)
        return chosen

    def bound(self, parameters: dict[str, Parameter]) -> Callable[..., Any]:
        if self.function is None:
            raise PluginAbsent(f"the {self.role} {self.name} cannot be computed without its plugin")
        function = update_wrapper(partial(self.function, **parameters), self.function)
        return checked_diffusion(function, self.name) if self.role == "diffusion" else function


def _plain(default: Any) -> Parameter | None:
    if isinstance(default, float):
        return float(default) if math.isfinite(default) else None
    return default if type(default) in (bool, int, str) else None


def _like(default: Parameter, value: Any, key: str) -> Parameter:
    wanted = type(default) if isinstance(default, bool | str) else float
    try:
        found: Any = TypeAdapter(wanted).validate_python(value)
        if wanted is float and math.isfinite(found):
            # A default of 5 may stand for a count or for a real number.
            return int(found) if isinstance(default, int) and found.is_integer() and abs(found) < 2**53 else found
        if wanted is bool or (wanted is str and printable(found) == found and len(found) <= limits.NAME_LENGTH):
            return found
    except ValidationError:
        pass
    words = {bool: "true or false", str: "one short line of text", float: "a finite number"}[wanted]
    raise invalid(f"should be {words}, got {quoted(value)}", "parameters", key)


_session: dict[Key, Entry] = {}
# Not a plain global, since the threads of one Dask worker may serve different plugins.
_current = ContextVar("registry", default=_session)


def add(entry: Entry) -> Entry | None:
    """Returns the entry that had the name before."""
    before = _current.get().get(entry.key)
    _current.get()[entry.key] = entry
    return before


def entries(*roles: Role) -> dict[str, Entry]:
    """Look these up at each use: they differ from one folder, and one task of a worker, to the next."""
    return {entry.name: entry for entry in _current.get().values() if entry.role in roles}


def everything() -> list[Entry]:
    return list(_current.get().values())


@contextmanager
def using(only: Iterable[Entry]) -> Iterator[None]:
    """Within the block there are just these entries, and what is added there is gone after it."""
    token = _current.set({entry.key: entry for entry in only})
    try:
        yield
    finally:
        _current.reset(token)

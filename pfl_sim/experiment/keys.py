"""Dotted keys, as `--set` and `sweep` name them."""

import copy
from collections.abc import Iterator
from typing import Any

from pydantic import BaseModel

from pfl_sim.errors import InputError, quoted, suggestion
from pfl_sim.experiment.config import Config
from pfl_sim.experiment.scenario import PAPER_RECEIVERS
from pfl_sim.inference.methods import Method
from pfl_sim.validation import KeyPath


def _keys_below(model: type[BaseModel], prefix: str = "") -> Iterator[str]:
    for name, field in model.model_fields.items():
        yield prefix + name
        section = Method if name == "method" else field.annotation
        if isinstance(section, type) and issubclass(section, BaseModel):
            yield from _keys_below(section, f"{prefix}{name}.")


KEYS = tuple(_keys_below(Config))


def full_key(key: str) -> KeyPath:
    """The path that a key stands for. Any ending of a key will do: `alpha` is `method.alpha`."""
    parts = key.strip().split(".")
    if parts[0] == "methods" and len(parts) > 1:
        if not (parts[1].isdecimal() and len(parts[1]) < 9):
            return full_key(".".join(["method", *parts[1:]]))
        return ("methods", int(parts[1]), *full_key(".".join(["method", *parts[2:]]))[1:])
    if parts[:2] == ["scenario", "receivers"] and len(parts) > 2:
        return ("scenario", "receivers", ".".join(parts[2:]))
    for known in KEYS:
        if f".{known}".endswith(f".{key.strip()}"):
            return tuple(known.split("."))
    names = KEYS if len(parts) > 1 else [known.rpartition(".")[2] for known in KEYS]
    raise InputError(f"unknown key {quoted(key)}; {suggestion(key, names)}")


def with_value(data: dict[str, Any], path: KeyPath, value: Any) -> dict[str, Any]:
    """A copy of a config's data with one value changed. A `method` key goes to every method of a list."""
    data = copy.deepcopy(data)
    head, rest = path[0], path[1:]
    if head in ("method", "methods") and not rest:
        data.pop("method", None)
        data.pop("methods", None)
    if head == "method" and rest and isinstance(data.get("methods"), list):
        for index in range(len(data["methods"])):
            _assign(data, ("methods", index, *rest), copy.deepcopy(value))
    elif head == "methods" and rest:
        if not isinstance(data.get("methods"), list) or int(rest[0]) >= len(data["methods"]):
            raise InputError(f"the config's list of methods has no entry {rest[0]}; they count from 0")
        _assign(data, path, value)
    else:
        _assign(data, path, value)
    return data


def _assign(data: Any, path: KeyPath, value: Any) -> None:
    for depth, part in enumerate(path[:-1]):
        below = data[part] if isinstance(part, int) else data.get(part)
        if isinstance(below, str) and (part == "method" or isinstance(part, int)):
            below = {"name": below}
        elif below is None:
            below = dict(PAPER_RECEIVERS) if part == "receivers" else {}
        if not isinstance(below, list if isinstance(path[depth + 1], int) else dict):
            raise InputError(f"{part} in the config should be a mapping of keys to values")
        data[part] = below
        data = below
    data[path[-1]] = value

"""From a config's name or path, and overrides, to a validated config."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from pfl_sim import limits
from pfl_sim.errors import InputError, quoted, suggestion
from pfl_sim.experiment.config import Config
from pfl_sim.experiment.keys import full_key, with_value
from pfl_sim.files.csv_reader import read_table
from pfl_sim.files.measurements import RECEIVERS, parse_receivers
from pfl_sim.files.text import read_text
from pfl_sim.files.yaml_reader import dotted, parse_yaml
from pfl_sim.validation import KeyPath, explain


@dataclass(frozen=True)
class Override:
    """A value given on the command line. `origin` is the option, for messages."""

    path: KeyPath
    value: Any
    origin: str


def shipped_configs() -> dict[str, Path]:
    package = Path(__file__).parents[1]
    # A wheel has the configs inside the package; a checkout has them beside it.
    folder = next(path for path in (package / "configs", package.parent / "configs") if path.is_dir())
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def shipped_config(name: str) -> Path | None:
    return shipped_configs().get(name.lower().replace("_", "-"))


def find_config(name: str) -> Path:
    """A file of that name, or else the shipped config."""
    path = Path(name)
    try:
        if path.exists() and not path.is_dir():
            return path
    except OSError as error:
        raise InputError(f"{quoted(name)}: cannot be read: {error.strerror}") from None
    if shipped := shipped_config(name):
        return shipped
    raise InputError(f"{name}: no such file, and no shipped config; {suggestion(name, shipped_configs())}")


def parse_override(text: str) -> Override:
    """From `KEY=VALUE`. The value is YAML, but a label is taken as it is."""
    key, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"--set {quoted(text)}: write KEY=VALUE, as in --set method.alpha=0.5")
    try:
        path = full_key(key)
    except InputError as error:
        raise InputError(f"--set: {error}") from None
    return Override(path, value if path[-1] == "label" else parse_yaml(value, f"--set {key}").data, "--set")


def load_config(path: Path, overrides: Sequence[Override] = ()) -> Config:
    document = parse_yaml(read_text(path, limits.CONFIG_BYTES), str(path))
    data = {} if document.data is None else document.data
    if not isinstance(data, dict):
        raise InputError(f"{path}, line {document.lines[()]}: a config is a mapping, as in `method: {{name: PFL-OS}}`")
    _read_receiver_files(data, path.parent)
    for override in overrides:
        try:
            data = with_value(data, override.path, override.value)
        except InputError as error:
            raise InputError(f"{override.origin} {dotted(override.path)}: {error}") from None
        _read_receiver_files(data, Path())

    def place(key: KeyPath) -> str:
        in_any_method = ("method", *key[2:]) if key[:1] == ("methods",) else key
        for override in reversed(overrides):
            for spelling in (key, in_any_method):
                if spelling[: len(override.path)] == override.path:
                    return f"{override.origin} {dotted(spelling)}" if override.origin == "--set" else override.origin
        lines = (document.lines[key[:length]] for length in range(len(key), 0, -1) if key[:length] in document.lines)
        line = next(lines, None)
        return f"{path}{f', line {line}' if line else ''}: {dotted(key)}"

    try:
        return Config.model_validate(data)
    except ValidationError as error:
        raise InputError(explain(error, place)) from None


def _read_receiver_files(data: dict[str, Any], folder: Path) -> None:
    """Put the receivers in place of any file's name, so that a resolved config stands alone."""

    def read(receivers: Any) -> Any:
        if not isinstance(receivers, str):
            return receivers
        try:
            table = read_table(folder / receivers.replace("\\", "/"), RECEIVERS)
            return {name: list(point) for name, point in parse_receivers(table).items()}
        except InputError as error:
            raise InputError(f"scenario.receivers: {error}") from None

    scenario, sweep = data.get("scenario"), data.get("sweep")
    if isinstance(scenario, dict) and "receivers" in scenario:
        scenario["receivers"] = read(scenario["receivers"])
    if (
        isinstance(sweep, dict)
        and str(sweep.get("key")).endswith("receivers")
        and isinstance(sweep.get("values"), list)
    ):
        sweep["values"] = [read(value) for value in sweep["values"]]

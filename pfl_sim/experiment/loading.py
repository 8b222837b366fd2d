"""From a config's name or path, and overrides, to a validated config."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from pfl_sim import limits
from pfl_sim.errors import InputError, quoted, suggestion, warn
from pfl_sim.experiment.config import Config, config_type
from pfl_sim.experiment.keys import full_key, keys_of, with_value
from pfl_sim.experiment.problem import Problem, find_problem, problem_names
from pfl_sim.files.text import read_text
from pfl_sim.files.yaml_reader import dotted, parse_yaml
from pfl_sim.validation import KeyPath, explain


@dataclass(frozen=True)
class Override:
    """A value given on the command line. `origin` is the option, for messages."""

    key: str
    value: Any
    origin: str

    @property
    def path(self) -> KeyPath:
        """In a config that names no problem."""
        return self.path_in(find_problem(), {})

    def path_in(self, problem: Problem, data: dict[str, Any]) -> KeyPath:
        try:
            return full_key(self.key, problem, data)
        except InputError as error:
            raise InputError(f"{self.origin}: {error}") from None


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
    is_label = key.strip().rpartition(".")[2] == "label"
    return Override(key, value if is_label else parse_yaml(value, f"--set {key}").data, "--set")


@dataclass
class Draft:
    """A config that is not yet validated, and where each of its values came from."""

    data: dict[str, Any]
    source: str
    lines: dict[KeyPath, int] = field(default_factory=dict)
    origins: list[tuple[KeyPath, str]] = field(default_factory=list)

    @classmethod
    def read(cls, path: Path) -> "Draft":
        if path.suffix == ".py":
            raise InputError(f"{path}: a config is a YAML file, and a plugin goes beside it: CONFIG --plugin {path}")
        document = parse_yaml(read_text(path, limits.CONFIG_BYTES), str(path))
        data = {} if document.data is None else document.data
        if not isinstance(data, dict):
            line = document.lines[()]
            raise InputError(f"{path}, line {line}: a config is a mapping, as in `method: {{name: PFL-OS}}`")
        return cls.of(data, str(path), path.parent, document.lines)

    @classmethod
    def of(cls, data: dict[str, Any], source: str, folder: Path, lines: dict[KeyPath, int] | None = None) -> "Draft":
        """`folder` is where the files that it names are looked for."""
        draft = cls(data, source, lines or {})
        draft.problem.case.read_files(data, folder)
        return draft

    @property
    def problem(self) -> Problem:
        try:
            return find_problem(self.data.get("problem"))
        except InputError as error:
            raise InputError(f"{self._place(('problem',))}: {error}") from None

    def override(self, *overrides: Override) -> "Draft":
        for override in overrides:
            problem = self.problem
            path = override.path_in(problem, self.data)
            try:
                self.data = with_value(self.data, path, override.value)
            except InputError as error:
                raise InputError(f"{override.origin} {dotted(path)}: {error}") from None
            self.origins.append((path, override.origin))
            problem.case.read_files(self.data, Path())
        return self

    def validated(self) -> Config:
        try:
            config = config_type(self.problem).model_validate(self.data)
        except ValidationError as error:
            raise InputError(explain(error, self._place) + self._forgotten_problem()) from None
        self._warn_of_overruled_reading(config)
        return config

    def _warn_of_overruled_reading(self, config: Config) -> None:
        """Whoever asks for a reading from outside the config may not know which keys the config spells out."""
        overridden = [("method", *path[2:]) if path[0] == "methods" else path for path, _ in self.origins]
        if ("reading",) not in overridden:
            return
        overruled = self.problem.readings[config.reading].overruled(config.resolved())
        if keys := [key for key in overruled if not any(key[: len(path)] == path for path in overridden)]:
            warn(
                f"{self.source} gives its own {', '.join(map(dotted, keys))}, so the reading {config.reading} "
                "does not set them; remove them there to follow it"
            )

    def _forgotten_problem(self) -> str:
        """The end of a message about a config that names no problem, and has the keys of another."""
        scenario = self.data.get("scenario")
        given = set(scenario) if isinstance(scenario, dict) else set()
        if self.data.get("problem") is not None or given <= _scenario_keys(self.problem):
            return ""
        fitting = (name for name in problem_names() if given <= _scenario_keys(find_problem(name)))
        return next((f". These are the keys of another problem: add `problem: {name}`" for name in fitting), "")

    def _place(self, key: KeyPath) -> str:
        in_any_method = ("method", *key[2:]) if key[:1] == ("methods",) else key
        for path, origin in reversed(self.origins):
            for spelling in (key, in_any_method):
                if spelling[: len(path)] == path:
                    return f"{origin} {dotted(spelling)}" if origin in ("--set", "settings") else origin
        lines = (self.lines[key[:length]] for length in range(len(key), 0, -1) if key[:length] in self.lines)
        line = next(lines, None)
        return f"{self.source}{f', line {line}' if line else ''}: {dotted(key)}"


def _scenario_keys(problem: Problem) -> set[str]:
    return {key.removeprefix("scenario.") for key in keys_of(problem) if key.startswith("scenario.")}


def load_config(path: Path, overrides: Sequence[Override] = ()) -> Config:
    return Draft.read(path).override(*overrides).validated()

"""What the methods of every problem have in common: a name that brings defaults, and a label."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import Field, field_validator, model_validator

from pfl_sim import limits, registry
from pfl_sim.errors import printable, quoted, suggestion
from pfl_sim.validation import Count, Settings, invalid


def method_name(given: str) -> str:
    return given.strip().upper().replace("_", "-")


def _own_parameters(name: str, given: Any) -> dict[str, Any]:
    """Those of the method `name`. Another method's are passed over, like any setting that does not affect it."""
    added = registry.entries("diffusion", "method")
    entry = added.get(name) or registry.Entry(name, None, {})
    if isinstance(given, dict):
        others = {key for other in added.values() for key in other.defaults} - set(entry.defaults)
        given = {key: value for key, value in given.items() if key not in others}
    return entry.parameters(given)


class MethodSettings(Settings):
    """A method with its settings. A problem's subclass adds the settings, and says in `kinds` what names there are.

    A setting that does not affect the method is checked and then ignored, so that one override can go
    to a whole list of methods.
    """

    name: str
    label: str | None = Field(default=None, min_length=1, max_length=limits.NAME_LENGTH)
    max_runs: Annotated[Count, Field(ge=1, le=limits.RUNS)] | None = None  # for a costly method among cheap ones
    parameters: dict[str, Any] = Field(default={})  # the keywords of a user's own diffusion or method

    def __hash__(self) -> int:
        return hash(self.name)

    @classmethod
    def kinds(cls) -> Mapping[str, Any]:
        """What each name stands for. A config may write it in any letter case.

        A kind has `defaults`, with every setting that affects it, and `from_paper`, which is false where tables
        must say that the method is not from the paper.
        """
        raise NotImplementedError

    @model_validator(mode="before")
    @classmethod
    def _fill_defaults(cls, given: Any) -> Any:
        if isinstance(given, str):
            given = {"name": given}
        if not isinstance(given, dict):
            return given
        kinds = cls.kinds()
        if not isinstance(given.get("name"), str):
            cls._refuse_unknown_keys(given)  # type: ignore[operator]
            raise invalid(f"give one of {', '.join(kinds)}", "name")
        name = method_name(given["name"])
        name = next((known for known in kinds if known.upper() == name), name)
        if name not in kinds:
            hint = suggestion(name, kinds)
            raise invalid(f"unknown method {quoted(given['name'])}; {hint} ({registry.ABSENT})", "name")
        filled = {**given, "name": name}
        for key, default in kinds[name].defaults.items():
            if given.get(key) is None:
                filled[key] = default
            elif isinstance(default, dict) and isinstance(given[key], dict):
                filled[key] = {**default, **given[key]}
        filled["parameters"] = _own_parameters(name, given.get("parameters"))
        return filled

    @field_validator("label")
    @classmethod
    def _one_line(cls, label: str | None) -> str | None:
        if label and printable(label) != label:
            raise invalid("should be one line of printable text")
        return label

    @property
    def kind(self) -> Any:
        return self.kinds()[self.name]

    def effective_settings(self) -> dict[str, Any]:
        """The name, any label or cap on the runs, and the settings that affect this method."""
        given = [key for key in ("label", "max_runs") if getattr(self, key)]
        return self.model_dump(mode="json", include={"name", *given, *self.kind.defaults})

    def idle_settings(self) -> dict[str, Any]:
        """Those that were given and do not affect this method. A sweep may turn it into one that they do affect."""
        return self.model_dump(mode="json", include=self.model_fields_set - {"parameters", *self.effective_settings()})

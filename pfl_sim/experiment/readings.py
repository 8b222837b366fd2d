"""A reading: one named choice of all that a paper leaves open. It fills in the keys that a config does not give."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from pfl_sim.validation import KeyPath

Data = dict[str, Any]


def _nothing(_: Data) -> Data:
    return {}


class Reading(NamedTuple):
    """For each section, a function from what the config gives to the values that the reading chooses."""

    scenario: Callable[[Data], Data] = _nothing
    method: Callable[[Data], Data] = _nothing

    def applied(self, config: Data) -> Data:
        """A config's raw data with the choices filled in. What is malformed is left for validation to report."""
        config = dict(config)
        if isinstance(scenario := config.get("scenario"), dict):
            config["scenario"] = _filled(scenario, self.scenario(scenario))
        if config.get("method") is not None:
            config["method"] = self.applied_to_method(config["method"])
        if isinstance(config.get("methods"), list):
            config["methods"] = [self.applied_to_method(method) for method in config["methods"]]
        return config

    def applied_to_method(self, given: Any) -> Any:
        method = {"name": given} if isinstance(given, str) else given
        return _filled(method, self.method(method)) if isinstance(method, dict) else given

    def overruled(self, resolved: Data) -> list[KeyPath]:
        """The keys of a resolved config whose values are not the reading's."""
        paths = [*_differing(resolved["scenario"], self.scenario(resolved["scenario"]), "scenario")]
        for method in resolved.get("methods") or [resolved["method"]]:
            paths += _differing(method, self.method(method), "method")
        return list(dict.fromkeys(paths))


def _filled(given: Data, choices: Data) -> Data:
    filled = dict(given)
    for key, choice in choices.items():
        if given.get(key) is None:
            filled[key] = choice
        elif key == "schedule" and isinstance(given[key], dict):  # any other mapping is one value
            filled[key] = _filled(given[key], choice)
    return filled


def _differing(resolved: Data, choices: Data, *path: str) -> Iterator[KeyPath]:
    for key, choice in choices.items():
        if isinstance(choice, dict) and isinstance(resolved.get(key), dict):
            yield from _differing(resolved[key], choice, *path, key)
        elif resolved.get(key, choice) != choice:
            yield (*path, key)

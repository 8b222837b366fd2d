"""Refuses to add runs to a folder whose runs came from another config, version or plugin, and says what differs."""

from pathlib import Path
from typing import Any

from pfl_sim.errors import InputError, printable, quoted
from pfl_sim.experiment.folder import Manifest, PluginStamp
from pfl_sim.experiment.labels import compact
from pfl_sim.experiment.problem import Case, Problem

ELSEWHERE = "choose another --out, or remove the folder"
_READ_ONLY = f"`pflsim report` still reads them; to compute, {ELSEWHERE}"


def check_same_plugins(folder: Path, stored: Manifest, plugins: list[PluginStamp], done: dict[str, set[int]]) -> None:
    """A function may be mended for as long as no finished run has used it."""
    used = {key for case in stored.cases if done.get(case.label) for key in case.plugin_keys}
    digests = {each.key: each.digest for each in plugins}
    for before in stored.plugins:
        if before.key in used and digests.get(before.key, before.digest) != before.digest:
            raise InputError(
                f"{folder}: holds results of the {before.role} {quoted(before.name)}, and its plugin "
                f"({printable(before.source)}) has changed since. {_READ_ONLY}"
            )


def check_same_experiment(folder: Path, stored: Manifest, problem: Problem, cases: list[Case]) -> None:
    if stored.problem != problem:
        difference = f"problem is {stored.problem.name} there, {problem.name} here"
        raise InputError(f"{folder}: holds results of a different config ({difference}); {ELSEWHERE}")
    if stored.version != problem.version:
        raise InputError(
            f"{folder}: holds results of pflsim version {stored.version}, and this is {problem.version}. {_READ_ONLY}"
        )
    with stored.stand_ins():
        before = {case.label: case.identity() for case in stored.cases}
    now = {case.label: case.identity() for case in cases}
    if before != now:
        raise InputError(f"{folder}: holds results of a different config ({_difference(before, now)}); {ELSEWHERE}")


def _difference(before: dict[str, Any], now: dict[str, Any]) -> str:
    gone, new = ([label for label in before if label not in now], [label for label in now if label not in before])
    if bool(gone) != bool(new):
        return f"the method {quoted((gone or new)[0])} is {'there but not here' if gone else 'here but not there'}"
    changed = next((label for label in before if label in now and before[label] != now[label]), None)
    old, current = (before[gone[0]], now[new[0]]) if changed is None else (before[changed], now[changed])
    if old == current:
        return f"the label is {quoted(gone[0])} there, {quoted(new[0])} here"
    path = []
    while isinstance(old, dict) and isinstance(current, dict):
        path.append(next(key for key in {**old, **current} if old.get(key) != current.get(key)))
        old, current = old.get(path[-1]), current.get(path[-1])
    return f"{'.'.join(path)} is {compact(old)[:60]} there, {compact(current)[:60]} here"

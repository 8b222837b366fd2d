"""What a worker does with one task, whether it is this process, another on this machine, or on a cluster."""

import gc
import json
from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache
from typing import Any, NamedTuple, TypedDict

from pfl_sim import limits, registry
from pfl_sim.errors import InputError, RunError
from pfl_sim.experiment.machine import environment
from pfl_sim.experiment.plugins.faults import blaming
from pfl_sim.experiment.plugins.objects import package_of
from pfl_sim.experiment.plugins.use import unpack, used_entries
from pfl_sim.experiment.problem import Case, find_problem, problem_of
from pfl_sim.experiment.trial import run_trial


class Task(TypedDict):
    """One run. It is plain data, so that a worker with another version can at least say so."""

    problem: str
    version: str
    plugins: bytes | None  # from `plugins.use.pack`
    case: str  # JSON
    run: int


class Outcome(NamedTuple):
    record: dict[str, Any]
    environment: dict[str, Any]


def work(task: Task) -> Outcome:
    try:
        own = find_problem(task["problem"]).version
    except InputError:
        own = f"without the problem {task['problem']}"
    if task["version"] != own:
        raise RunError(f"a worker has pflsim version {own}, not {task['version']}; install the same on all")
    with registry.using(unpack(task["plugins"])) if task["plugins"] else nullcontext():
        case = _ready_case(task["problem"], task["case"])
        with _blaming_plugins(case, f"in run {task['run']}"):
            return Outcome(run_trial(case, task["run"]), environment())


@lru_cache(limits.CASES)
def _ready_case(problem: str, description: str) -> Case:
    case = find_problem(problem).case.model_validate(json.loads(description))
    warm_up(case)
    # A garbage collection that walked all of Numba's objects would cost a timed run tens of milliseconds.
    gc.freeze()
    return case


def warm_up(case: Case) -> None:
    with _blaming_plugins(case, "before run 0"):
        problem_of(case).trial.warm_up(case)


def _blaming_plugins(case: Case, when: str) -> AbstractContextManager[None]:
    """In a case that uses a plugin, an exception is reported as a fault of the user's code."""
    packages = [package_of(entry.function) for entry in used_entries([case])]
    return blaming(f"{when} of {case.label}", packages) if packages else nullcontext()

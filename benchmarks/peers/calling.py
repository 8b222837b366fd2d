"""Runs a peer's method in an interpreter that has its package, and times it there."""

import importlib
import json
import os
import subprocess
import sys
import time
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

_VERSION = "import sys, importlib.metadata as m; print(m.version(sys.argv[1]))"


class Peer(NamedTuple):
    package: str  # as pip knows it
    function: str  # as module.function, within this folder
    variant: str = ""

    @property
    def installed(self) -> bool:
        return _installation(self.package) is not None

    @property
    def label(self) -> str:
        found = _installation(self.package)
        name = f"{self.package} {found.version}" if found else self.package
        return f"{name}, {self.variant}" if self.variant else name


class Timed(NamedTuple):
    answers: list[Any]  # one for each run
    seconds: list[float]  # of processor time
    first: float  # the seconds of an earlier call on the first run, with any compilation


class _Installation(NamedTuple):
    python: str
    version: str


@cache
def _installation(package: str) -> _Installation | None:
    for python in [*filter(None, os.environ.get("PEER_PYTHON", "").split(os.pathsep)), sys.executable]:
        try:
            asked = subprocess.run([python, "-c", _VERSION, package], capture_output=True, text=True, check=False)
        except OSError as error:
            sys.exit(f"PEER_PYTHON: {python} cannot be run ({error.strerror})")
        if not asked.returncode:
            return _Installation(python, asked.stdout.strip())
    return None


def missing(peers: list[Peer]) -> str:
    """A note on those that are not installed, or nothing."""
    names = " and ".join(sorted({peer.package for peer in peers if not peer.installed}))
    return names and f"NOT INSTALLED, and so not compared: {names}. Name their environments' Pythons in PEER_PYTHON."


def timed_runs(function: Any, runs: list[Any]) -> Timed:
    answers, seconds = [], []
    for run in [runs[0], *runs]:
        started = time.process_time()
        answers.append(function(run))
        seconds.append(time.process_time() - started)
    return Timed(answers[1:], seconds[1:], seconds[0])


def call(peer: Peer, task: dict[str, Any], runs: list[Any]) -> Timed:
    found = _installation(peer.package)
    assert found is not None
    request = json.dumps({"task": task, "runs": runs}, default=lambda array: array.tolist())
    command, root = [found.python, "-m", __name__, peer.function], Path(__file__).parents[2]
    answer = subprocess.run(command, input=request, stdout=subprocess.PIPE, text=True, check=True, cwd=root)
    return Timed(*json.loads(answer.stdout))


def _serve(name: str) -> None:
    import numpy as np

    def as_arrays(entries: dict[str, Any]) -> dict[str, Any]:
        return {key: np.array(value) if isinstance(value, list) else value for key, value in entries.items()}

    if hasattr(os, "sched_setaffinity"):  # one core, as pflsim has, whatever threads the peer would start
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    np.empty(30 * 2**20, np.uint8)  # as pflsim's filters do, so that the allocator serves both alike
    module, function = name.split(".")
    request = json.load(sys.stdin, object_hook=as_arrays)
    method = getattr(importlib.import_module(f"benchmarks.peers.{module}"), function)(request["task"])
    json.dump(timed_runs(method, request["runs"]), sys.stdout, default=lambda array: array.tolist())


if __name__ == "__main__":
    _serve(sys.argv[1])

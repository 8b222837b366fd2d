"""PFL-R against the known-association limit, on each kind of geometry."""

import pandas as pd

from benchmarks.common import shipped, show, show_hardware
from pfl_sim.experiment.cases import expand
from pfl_sim.experiment.trial import run_trial
from pfl_sim.inference.methods import Method
from pfl_sim.inference.warm_up import warm_up

_TETRAHEDRON = "{a: [700, 700, 700], b: [700, -700, -700], c: [-700, 700, -700], d: [-700, -700, 700]}"
SCENARIOS = {
    "the paper's": ["pfl-r"],
    "dense": ["dense", "runs=1000"],
    "room": ["room", "runs=1000"],
    "radio, in map coordinates": ["radio", "runs=1000"],
    "outside the array": ["pfl-r", "x=[1500, 4000]", "noise_std=1e-4"],
    "two 1 m arrays, bearings only": ["two-arrays", "runs=1000"],
    "two 1 m arrays, all pairs": ["two-arrays", "sensors=all", "runs=1000"],
    "flat, at a fixed depth": ["flat", "runs=1000"],
    "only four receivers": ["pfl-r", f"receivers={_TETRAHEDRON}"],
}
EMPTY = {"the paper's": ["pfl-r", "sources=0"], "dense": ["dense", "sources=0", "runs=1000"]}


def trials(arguments: list[str]) -> pd.DataFrame:
    (case,) = expand(shipped(*arguments))
    return pd.DataFrame([run_trial(case, run) for run in range(case.runs)])


def against_the_limit(name: str) -> list[str]:
    runs = trials(SCENARIOS[name])
    ospa, limit = runs["ospa"].mean(), runs["limit_ospa"].mean()
    accuracy = f"{ospa:.3g}", f"{runs['ospa'].sem():.2g}", f"{limit:.3g}", f"{ospa / limit:.2f}"
    coverage = runs["covered"].sum() / runs["intervals"].sum()
    return [name, str(len(runs)), *accuracy, f"{coverage:.1%}", f"{1e3 * runs['seconds'].mean():.1f}"]


def false_alarms(name: str) -> list[str]:
    runs = trials(EMPTY[name])
    return [name, str(len(runs)), str((runs["n_estimated"] > 0).sum())]


if __name__ == "__main__":
    show_hardware()
    warm_up([Method(name="PFL-R")])
    header = ["Scenario", "Runs", "OSPA", "SE", "Limit", "Ratio", "Coverage", "ms a run"]
    show("PFL-R, mean OSPA in metres", header, [against_the_limit(name) for name in SCENARIOS])
    show("With no sources", ["Scenario", "Runs", "Runs with a false one"], [false_alarms(name) for name in EMPTY])

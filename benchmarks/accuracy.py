"""PFL-R against the known-association limit, on each kind of geometry."""

import itertools

import numpy as np
import pandas as pd

from benchmarks.common import shipped, show, show_hardware
from pfl_sim.experiment.cases import expand
from pfl_sim.experiment.trial import run_trial
from pfl_sim.inference.estimator import estimate
from pfl_sim.inference.methods import Method
from pfl_sim.inference.warm_up import warm_up
from pfl_sim.model import metric
from pfl_sim.model.geometry import Region, Setup
from pfl_sim.model.propagation import Propagation
from pfl_sim.model.simulator import Scene, simulate
from pfl_sim.streams import generator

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


def random_scene(rng: np.random.Generator) -> tuple[Setup, Scene]:
    """An array of any size, flat or not, anywhere in the region, with one of its sources close by."""
    count, size = rng.integers(5, 13), 10 ** rng.uniform(1.5, 3)
    receivers = size * rng.uniform(-1, 1, (count, 3)) * (1, 1, rng.choice([1, 0.1]))
    receivers += rng.uniform(-1, 1, 3) * (1000 - size)
    pairs = rng.permutation(list(itertools.combinations(range(count), 2)))[: rng.integers(9, 67)]
    noise, p_d, clutter = size * 10 ** rng.uniform(-5, -2.5), rng.uniform(0.6, 1), 10 ** rng.uniform(-1, 0.5)
    setup = Setup(receivers, pairs, Region(np.full(3, -1e3), np.full(3, 1e3)), Propagation(1.0), noise, p_d, clutter)
    sources = rng.uniform(-1000, 1000, (rng.integers(1, 6), 3))
    sources[0] = (receivers[0] + size * rng.normal(0, 0.3, 3)).clip(-1000, 1000)
    return setup, simulate(setup, sources, rng)


def on_random_arrays(runs: int, seed: int) -> tuple[float, float]:
    """The share of scenes with the right number of sources, and the coverage."""
    right, covered = 0, []
    for run in range(runs):
        setup, scene = random_scene(generator(seed, run))
        found = estimate(setup, scene.delays, Method(name="PFL-R"), generator(seed))
        matches = metric.score(scene.sources, found.positions, 300, 1).matches
        right += len(found.positions) == len(scene.sources)
        covered.append(metric.coverage(scene.sources, found.positions, found.covariances, matches))
    return right / runs, float(np.concatenate(covered).mean())


if __name__ == "__main__":
    show_hardware()
    warm_up([Method(name="PFL-R")])
    header = ["Scenario", "Runs", "OSPA", "SE", "Limit", "Ratio", "Coverage", "ms a run"]
    show("PFL-R, mean OSPA in metres", header, [against_the_limit(name) for name in SCENARIOS])
    show("With no sources", ["Scenario", "Runs", "Runs with a false one"], [false_alarms(name) for name in EMPTY])
    show("1000 random arrays", ["Right number", "Coverage"], [[f"{share:.1%}" for share in on_random_arrays(1000, 8)]])

"""PFL-R against sample consensus at equal OSPA, on one core.

Each rival runs at several efforts on the same scenes, and its cheapest one that is about as accurate as PFL-R
counts. Choosing after seeing the scores favours the rival.
"""

import time
from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks.common import shipped, show, show_hardware
from benchmarks.consensus import consensus
from pfl_sim.experiment.config import Config
from pfl_sim.inference.estimator import estimate
from pfl_sim.inference.methods import Method
from pfl_sim.inference.warm_up import warm_up
from pfl_sim.model.geometry import Delays, Floats, Setup
from pfl_sim.model.metric import ospa
from pfl_sim.problems.tdoa.trial import draw_scene
from pfl_sim.streams import estimator_generator

Locator = Callable[[Setup, Delays, np.random.Generator], Floats]
_METHOD, _WITH_FLOW = Method(name="PFL-R"), Method(name="PFL-R", proposer="flow")


def pfl_r(setup: Setup, delays: Delays, rng: np.random.Generator) -> Floats:
    return estimate(setup, delays, _METHOD, rng).positions


def with_flow(setup: Setup, delays: Delays, rng: np.random.Generator) -> Floats:
    return estimate(setup, delays, _WITH_FLOW, rng).positions


def measure(config: Config, *locators: Locator) -> tuple[Floats, Floats]:
    """OSPA and seconds, (locators, runs). The locators take turns on each scene."""
    seed, runs = config.seed, config.runs
    setup, scores, seconds = config.scenario.build(), *np.zeros((2, len(locators), runs))
    for run in range(runs):
        scene = draw_scene(config.scenario, seed, run)
        for row, locator in enumerate(locators):
            rng, started = estimator_generator(seed, run), time.perf_counter()
            positions = locator(setup, scene.delays, rng)
            seconds[row, run] = time.perf_counter() - started
            scores[row, run] = ospa(scene.sources, positions, config.ospa.cutoff)
    return scores, seconds


def compare(name: str, slack: float, efforts: list[tuple[int, int]]) -> None:
    config = shipped(name)
    ladders: list[dict[str, Locator]] = [
        {"PFL-R": pfl_r},
        {
            f"consensus, {count} triples, patience {patience}": partial(consensus, triples=count, patience=patience)
            for count, patience in efforts
        },
        {"PFL-R, proposer=flow": with_flow},
    ]
    locators = {label: locator for ladder in ladders for label, locator in ladder.items()}
    scores, seconds = (dict(zip(locators, table, strict=True)) for table in measure(config, *locators.values()))
    rows = []
    for ladder in ladders:
        equal = [label for label in ladder if scores[label].mean() <= slack * scores["PFL-R"].mean()]
        cheapest = min(equal, key=lambda label: seconds[label].mean(), default=None)
        for label in ladder:
            own, spent = scores[label], seconds[label].mean()
            accuracy = f"{own.mean():.3f}", f"{own.std(ddof=1) / config.runs**0.5:.3f}"
            cost = f"{1e3 * spent:.1f}", f"{spent / seconds['PFL-R'].mean():.1f}"
            rows.append([label, *accuracy, *cost, "<-" if label == cheapest else ""])
    note = f"The arrow marks each method's cheapest effort within {slack - 1:.0%} of PFL-R's OSPA, if it has one."
    show(f"(c) `{name}`, {config.runs} runs", ["Method", "OSPA", "SE", "ms a run", "Ratio", "Equal"], rows, note)


if __name__ == "__main__":
    show_hardware()
    warm_up([_METHOD, _WITH_FLOW])
    compare("pfl-r", 1.02, [(300, 1), (300, 2), (600, 1), (1000, 1), (3000, 2)])
    compare("dense", 1.02, [(3000, 4), (10_000, 4), (30_000, 4), (100_000, 3)])

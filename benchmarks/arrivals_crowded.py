"""PFL-R on crowded frames of arrival times: how near it comes to a search that is given the truth, and whether its
existence probabilities can be believed.

A source counts as real if most of the arrivals that it rests on came from one true source.
"""

import itertools
import time
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.common import shipped, show, show_hardware
from pfl_sim import ospa
from pfl_sim.inference.search.arrivals.confirming import confirmed_search
from pfl_sim.inference.search.arrivals.found import Found, Guesses
from pfl_sim.inference.search.arrivals.search import Plan, search
from pfl_sim.model.arrival_simulator import ArrivalScene
from pfl_sim.model.geometry import Indices, Mask
from pfl_sim.problems.arrivals.trial import draw, with_source_rate
from pfl_sim.streams import scene_generator

_SEED = 2025
# The config whose array is used, the sources, the false pulses at a receiver, and the frames.
_CASES = [
    ("arrivals", 3, 1, 200),
    ("arrivals", 10, 5, 12),
    ("arrivals", 20, 5, 4),
    ("arrivals", 40, 5, 3),
    ("pfl-r", 3, 1, 300),
    ("pfl-r", 10, 1, 12),
]
_BINS = (0.5, 0.65, 0.8, 0.95, 0.99, 1.01)


def true_picks(scene: ArrivalScene) -> Indices:
    """(sources, receivers): the place of each right peak among the pulses, or -1."""
    pulses, picks = scene.pulses, np.full(scene.detected.shape, -1)
    own = (scene.source_times[:, pulses.receiver_of] == pulses.times) & scene.detected[:, pulses.receiver_of]
    sources, places = np.nonzero(own)
    picks[sources, pulses.receiver_of[places]] = places
    return picks


def is_real(found: Found, scene: ArrivalScene) -> Mask:
    shared = ((found.arrivals[:, None] == true_picks(scene)) & found.firm[:, None]).sum(axis=2)
    return 2 * shared.max(axis=1) > found.firm.sum(axis=1)


def _measure(name: str, sources: int, clutter: float, frames: int) -> tuple[list[str], pd.DataFrame]:
    settings = f"sources={sources}", f"clutter_mean={clutter}", "p_d=0.8", "method=PFL-R"
    config = shipped(name, "problem=arrivals", *settings)
    scores, seconds, listed = [], 0.0, []
    for run in range(frames):
        scene: Any = draw(config.scenario, scene_generator(_SEED, run))
        truth, pulses = scene.truth, scene.measurements.pulses
        setup = with_source_rate(scene.measurements, None)
        once = search(setup, pulses, run)
        given = search(setup, pulses, run, Plan(Guesses(truth.sources, true_picks(truth), truth.detected)))
        started = time.process_time()
        found = confirmed_search(setup, pulses, run).found
        seconds += time.process_time() - started
        scores.append([ospa(truth.sources, each.positions, config.ospa.cutoff) for each in (once, found, given)])
        listed.append(
            pd.DataFrame({"existence": found.existence, "real": is_real(found, truth), "flag": found.crowded})
        )
    table = pd.concat(listed)
    sizes = len(config.scenario.receivers), sources, clutter, frames
    figures = [f"{mean:.1f}" for mean in np.mean(scores, axis=0)] + [f"{seconds / frames:.2g}"]
    groups = [_reliability(table[table["flag"] == flag]) for flag in (False, True)]
    return [*map(str, sizes), *figures, *groups], table


def _reliability(sources: pd.DataFrame) -> str:
    if sources.empty:
        return ""
    return f"{len(sources)}: {sources['existence'].mean():.2f}, {sources['real'].mean():.2f}"


if __name__ == "__main__":
    show_hardware()
    rows, tables = zip(*(_measure(*case) for case in _CASES), strict=True)
    header = ["Receivers", "Sources", "Clutter", "Frames", "One search", "PFL-R", "Given the truth", "s a frame"]
    note = "The last two columns count the sources, and give their mean existence and the share that are real."
    show("Mean OSPA in metres", [*header, "Not flagged", "Flagged crowded"], list(rows), note)
    every = pd.concat(tables)
    bins = [(low, high, every["existence"].between(low, high, "left")) for low, high in itertools.pairwise(_BINS)]
    rows = [
        [
            f"{low:g} to {min(high, 1):g}",
            *(_reliability(every[own & (every["flag"] == flag)]) for flag in (False, True)),
        ]
        for low, high, own in bins
    ]
    show("All cases together", ["Existence", "Not flagged", "Flagged crowded"], rows)

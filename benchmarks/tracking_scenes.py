"""The tracker on scenes that break its assumptions, cheaply enough to judge a change to one of its rules.

    python -m benchmarks.tracking_scenes [REGEX [SEED]]

A seed gives the same scenes whatever the tracker does, so two versions can be compared run by run.
"""

import re
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.common import shipped
from pfl_sim.model.geometry import Floats, Setup
from pfl_sim.model.metric import coverage
from pfl_sim.model.track_metric import Paths, score_tracks
from pfl_sim.problems.moving import trial
from pfl_sim.problems.moving.case import TrackingMethod
from pfl_sim.problems.moving.simulator import MovingScene, Traffic, draw_paths, observe
from pfl_sim.streams import generator
from pfl_sim.tracking.motion import Stated

MOVING, FAINT = (shipped(name).scenario.build() for name in ("moving", "faint"))
TRAFFIC, KNOWN = Traffic(5, 1, 120, 1.0, 2.0, 0.2), Stated(0.2, 2.0)
SHORT = replace(TRAFFIC, sources=4, frames=60)
Rng = np.random.Generator


def _usual(traffic: Traffic, rng: Rng) -> Floats:
    return draw_paths(MOVING.region, traffic, rng)


def _turning(rng: Rng) -> Floats:
    """Straight legs of 15 frames, each at a new velocity."""
    velocities = rng.normal(0, 5, (4, 3, 3)).repeat(15, axis=0)
    return rng.uniform(-500, 500, (3, 3)) + velocities.cumsum(axis=0)


def _resting(rng: Rng) -> Floats:
    """Two that stand still for some frames, and then make off."""
    moving = (np.arange(60)[:, None] > rng.uniform(3, 40, 2)).cumsum(axis=0)
    return rng.uniform(-300, 300, (2, 3)) + moving[..., None] * rng.normal(0, 10, (2, 3))


def _mixed(rng: Rng) -> Floats:
    """Two that stand still, a usual one, and one that is fast and wild."""
    kinds = (2, 1e-9, 0), (1, 2, 0.2), (1, 15, 2)
    return np.hstack([_usual(Traffic(count, 0, 60, 1.0, *motion), rng) for count, *motion in kinds])


def _side_by_side(rng: Rng) -> Floats:
    return _usual(replace(SHORT, sources=1, crossings=0), rng) + np.array([[0.0], [3.0]])


def _in_turn(rng: Rng) -> Floats:
    """Four sources within 200 m or so, of which each frame has one."""
    paths = rng.normal(0, 100, (4, 3)) + np.arange(80)[:, None, None] * rng.normal(0, 2, (4, 3))
    return np.where((np.arange(80)[:, None] % 4 == np.arange(4))[..., None], paths, np.nan)


def _now_and_then(rng: Rng) -> Floats:
    paths = _usual(TRAFFIC, rng)
    return np.where(rng.random((*paths.shape[:2], 1)) < 0.25, paths, np.nan)


def _once_each(rng: Rng) -> Floats:
    return np.where(np.eye(30, dtype=bool)[..., None], rng.uniform(-900, 900, (30, 3)), np.nan)


class Kind(NamedTuple):
    paths: Callable[[Rng], Floats]
    runs: int
    setup: Setup = MOVING
    stated: Stated = Stated()
    told: Setup | None = None  # where the tracker is told other conditions than the true ones
    causal: bool = False  # whether the causal tracker is run as well


KINDS = {
    "moving": Kind(partial(_usual, TRAFFIC), 4, stated=KNOWN, causal=True),
    "moving, fitted": Kind(partial(_usual, TRAFFIC), 3, causal=True),
    "faint": Kind(partial(_usual, TRAFFIC), 12, FAINT, KNOWN, causal=True),
    "faint, fitted": Kind(partial(_usual, TRAFFIC), 4, FAINT),
    "crossings": Kind(partial(_usual, replace(SHORT, sources=6, crossings=3)), 4, replace(MOVING, p_d=0.6), KNOWN),
    "no clutter": Kind(partial(_usual, SHORT), 3, replace(MOVING, p_d=0.7, clutter_mean=0.01)),
    "fainter than told": Kind(partial(_usual, SHORT), 3, replace(MOVING, p_d=0.5), told=replace(MOVING, p_d=0.8)),
    "noisier than told": Kind(partial(_usual, SHORT), 3, replace(MOVING, noise_std=1e-3), told=MOVING),
    "turning": Kind(_turning, 3, causal=True),
    "resting": Kind(_resting, 4, causal=True),
    "faint, now and then": Kind(_now_and_then, 4, replace(MOVING, p_d=0.5)),
    "mixed": Kind(_mixed, 4),
    "side by side": Kind(_side_by_side, 3),
    "in turn": Kind(_in_turn, 4, causal=True),
    "now and then": Kind(_now_and_then, 4),
    "once each": Kind(_once_each, 2),
    "clutter": Kind(lambda _: np.empty((300, 0, 3)), 1, FAINT, KNOWN, causal=True),
}


def draw(kind: Kind, seed: int, run: int) -> MovingScene:
    moving, measuring = generator(seed, run).spawn(2)
    paths = kind.paths(moving)
    return observe(kind.setup, np.arange(float(len(paths))), paths, measuring)


def measure(kind: Kind, scene: MovingScene, causal: bool) -> dict[str, float]:
    recording = trial.Recording(kind.told or kind.setup, scene.times, [f.delays for f in scene.frames], kind.stated)
    started = time.process_time()
    found = trial.estimate(recording, TrackingMethod(name="PFL-R", causal=causal), generator(1))
    seconds = time.process_time() - started
    score = score_tracks(scene.truth, Paths(found.track, found.frame, found.positions), len(scene.times), 5, 1)
    covered = coverage(scene.truth.positions, found.positions, found.spreads, score.matches)
    return {
        "ospa": score.ospa.mean(),
        "sources": len(np.unique(scene.truth.labels)),
        "followed": score.followed,
        "tracks": len(np.unique(found.track)),
        "false": score.false_tracks,
        "coverage": covered.mean() if covered.size else np.nan,
        "seconds": seconds,
    }


def runs(pattern: str = "", seed: int = 1, times: int = 1) -> Iterator[dict[str, float | str]]:
    for name, kind in KINDS.items():
        for causal in (False, True)[: 1 + kind.causal]:
            if re.search(pattern, label := name + ", causal" * causal):
                for run in range(kind.runs * times):
                    yield {"scene": label, "run": run, **measure(kind, draw(kind, seed, run), causal)}


if __name__ == "__main__":
    table = pd.DataFrame(runs(*sys.argv[1:2], *map(int, sys.argv[2:3])))
    print(table.drop(columns="run").groupby("scene", sort=False).mean().round(3).to_string())

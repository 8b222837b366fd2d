"""Compiles, or loads from the cache, the tracker's kernels, so that no timed run pays for it."""

import itertools
from functools import cache

import numpy as np

from pfl_sim.inference import warm_up as estimator
from pfl_sim.inference.methods import Method
from pfl_sim.model.geometry import Region, Setup
from pfl_sim.model.propagation import Propagation
from pfl_sim.tracking.delays import DelayScans
from pfl_sim.tracking.tracker import Tracker


@cache
def warm_up(name: str) -> None:
    estimator.warm_up([Method(name=name)])
    receivers = np.vstack([np.eye(3), -np.eye(3)])
    pairs = np.array(list(itertools.combinations(range(6), 2)), np.int64)
    setup = Setup(receivers, pairs, Region(-np.ones(3), np.ones(3)), Propagation(1.0), 0.05, 0.95, 0.1)
    delays = list(setup.range_differences(np.full(3, 0.2))[:, None])
    frames = DelayScans(setup, lambda _: delays, Method(name=name, samples=4096, kernels=8), 0)
    Tracker(frames, np.arange(3.0), setup.region).whole()

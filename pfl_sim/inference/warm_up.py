"""Compiles, or loads from the cache, every kernel, so that no timed run pays for it."""

import itertools
import threading
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba.core import event

from pfl_sim.inference.estimator import estimate, generator
from pfl_sim.inference.methods import METHODS, Method
from pfl_sim.model.geometry import Region, Setup
from pfl_sim.model.simulator import simulate

_lock = threading.Lock()


class _FirstCompilation(event.Listener):
    def __init__(self, announce: Callable[[], None]) -> None:
        self._announce = cache(announce)

    def on_start(self, _: Any) -> None:
        self._announce()

    def on_end(self, _: Any) -> None:
        pass


def warm_up(announce_compilation: Callable[[], None] = lambda: None) -> None:
    """Quick after the first call in a process. The callback is called once if the cache does not serve."""
    with _lock, event.install_listener("numba:compile", _FirstCompilation(announce_compilation)):
        _run_every_kernel()


@cache
def _run_every_kernel() -> None:
    receivers = np.vstack([np.eye(3), -np.eye(3)])[:5]
    pairs = np.array(list(itertools.combinations(range(5), 2)), np.int64)
    # The second noise level is too fine for float32.
    for noise_std in (0.05, 1e-5):
        setup = Setup(receivers, pairs, Region(-np.ones(3), np.ones(3)), 1.0, noise_std, 0.95, 0.5)
        delays = simulate(setup, 2, generator(0)).delays
        for name in METHODS:
            estimate(setup, delays, Method(name=name, samples=256, kernels=8), generator(0))

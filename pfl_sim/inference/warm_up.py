"""Compiles, or loads from the cache, the kernels of some methods, so that no timed run pays for it."""

import itertools
import threading
from collections.abc import Iterable
from functools import cache

import numpy as np

from pfl_sim.flow.compiled.update import sample_precision
from pfl_sim.inference.estimator import estimate, generator
from pfl_sim.inference.methods import METHODS, Method
from pfl_sim.model.geometry import Region, Setup
from pfl_sim.model.propagation import Propagation
from pfl_sim.model.simulator import simulate

_NOISE = {np.float32: 0.05, np.float64: 1e-5}  # at which the small scene below is weighted in that precision
_lock = threading.Lock()


def warm_up(methods: Iterable[Method] | None = None, setup: Setup | None = None) -> None:
    """What these methods use on this setup; by default, what any uses on any. Quick after the first call."""
    with _lock:
        for method in methods or [Method(name=name) for name in METHODS]:
            for precision in _NOISE if setup is None else [sample_precision(setup)]:
                _run_kernels(tuple(_small_version(method).items()), _NOISE[precision])


def _small_version(method: Method) -> dict[str, str | int]:
    """Only the settings that have kernels of their own."""
    own = {"reduction": method.reduction, "region_edge": method.region_edge}
    proposer = "flow" if method.proposes_by_flow else "sieve"
    name = method.name if method.name in METHODS else "PFL-S"  # a user's diffusion needs the same
    return {"name": name, "samples": 256, "kernels": 8, "proposer": proposer, **own}


@cache
def _run_kernels(settings: tuple[tuple[str, str | int], ...], noise_std: float) -> None:
    receivers = np.vstack([np.eye(3), -np.eye(3)])[:5]
    pairs = np.array(list(itertools.combinations(range(5), 2)), np.int64)
    setup = Setup(receivers, pairs, Region(-np.ones(3), np.ones(3)), Propagation(1.0), noise_std, 0.95, 0.5)
    estimate(setup, simulate(setup, 2, generator(0)).delays, Method.model_validate(dict(settings)), generator(0))

"""Candidates from short passes of the paper's flow and sensor loop, whose kernels are then fitted to the whole frame.

Each pass takes a few sensors in a new random order. What one pass loses a later one finds, in an emptier frame.
"""

import math
from dataclasses import replace

import numpy as np

from pfl_sim import limits
from pfl_sim.flow.compiled.update import FlowUpdate
from pfl_sim.inference.estimate import Diagnostics
from pfl_sim.inference.methods import Method
from pfl_sim.inference.paper.delays.births import tiled_births
from pfl_sim.inference.paper.delays.mixture import MixtureBeliefs
from pfl_sim.inference.paper.delays.sensor_loop import sensor_loop
from pfl_sim.inference.search.delays.gathering import Leftovers
from pfl_sim.inference.search.delays.repeats import contenders
from pfl_sim.inference.search.delays.structures import Fits, FrameFitter
from pfl_sim.inference.search.thresholds import NEGLIGIBLE

_KERNELS_PER_OCTAVE = 32  # of scale, between the shortest baseline and the region
_GATE_WIDTH = 2.5  # standard deviations; narrow, since a later pass makes up for a loss
_SHARPEST = 1e-3  # of a baseline: the least noise that flat kernels can follow
_CATCHES = 0.85  # the chance that a pass finds a source which its first three sensors detect
_PATIENCE = 12  # fruitless passes, which bounds the time where p_d is low


class FlowPasses:
    def __init__(self, frame: FrameFitter, method: Method, rng: np.random.Generator, work: Diagnostics) -> None:
        self._frame, self._rng, self._work = frame, rng, work
        setup, shortest = frame.setup, float(frame.setup.baselines.min())
        self._coarse = frame  # the same measurements, with no less noise than the search can work with
        if setup.range_std < _SHARPEST * shortest:
            noisier = replace(setup, noise_std=_SHARPEST * shortest / setup.speed)
            self._coarse = FrameFitter(noisier, np.split(frame.ranges, frame.starts[1:-1]), frame.expected)
        assert method.kind.diffusion is not None
        diffusion, schedule = method.kind.diffusion(method), method.schedule.build()
        self._flow = FlowUpdate(
            self._coarse.setup, schedule, diffusion, method.samples, _GATE_WIDTH, widen=True, sharpest=_SHARPEST
        )
        octaves = max(1.0, math.log2(setup.region.sides.max() / shortest))
        self._kernels = method.kernels or round(_KERNELS_PER_OCTAVE * octaves)

    def overlooks(self, fruitless: int) -> float:
        return (1 - _CATCHES * self._frame.p_d**3) ** fruitless if fruitless < _PATIENCE else 0.0

    def propose(self, left: Leftovers, fruitless: int) -> Fits:
        frame, setup, open_to_search = self._frame, self._coarse.setup, ~left.taken[:-1]
        counts = np.bincount(frame.sensor_of[open_to_search])
        order = self._rng.permutation(np.flatnonzero(counts))[: setup.unknowns + 1]  # one to spare
        measurements = [
            (s, frame.ranges[open_to_search & (frame.sensor_of == s)] - setup.excess[s]) for s in order.tolist()
        ]
        if not measurements:
            return Fits.none(frame.sensors)

        births = self._kernels
        # Every measurement splits every belief, so a crowded frame needs room for more kernels.
        crowd = sum(len(values) for _, values in measurements) / len(measurements)
        capacity = math.ceil(min(births * max(1.0, crowd / 2), limits.KERNEL_LOAD / crowd**2))
        beliefs = MixtureBeliefs(tiled_births(setup, births), self._flow, capacity, self._rng, self._work, NEGLIGIBLE)
        for _ in sensor_loop(setup, beliefs, measurements, frame.expected, self._work, birth_sensors=1):
            pass

        found = self._coarse.fit(beliefs.kernels[births:])
        if self._coarse is frame:
            return found
        found = contenders(frame, found)
        return frame.fit(found.kernels, found.picks)

"""One short pass of the shared flow and sensor loop, whose kernels are then fitted to the whole frame."""

import math
from dataclasses import replace

import numpy as np

from pfl_sim import limits
from pfl_sim.flow.compiled.update import FlowUpdate
from pfl_sim.inference.births import tiled_births
from pfl_sim.inference.estimate import Diagnostics
from pfl_sim.inference.methods import Method
from pfl_sim.inference.mixture import MixtureBeliefs
from pfl_sim.inference.refinement.frame import Fits, Frame
from pfl_sim.inference.refinement.selection import distinct
from pfl_sim.inference.sensor_loop import sensor_loop
from pfl_sim.model.geometry import Floats, Mask

_KERNELS_PER_OCTAVE = 32  # of scale, between the shortest baseline and the region
_MOST_DOUBLINGS = 1  # of the kernels, as passes find nothing
_GATE_WIDTH = 2.5  # standard deviations; narrow, since a later pass makes up for a loss
_NEGLIGIBLE = 1e-3  # of a belief's mass
_SHARPEST = 1e-3  # of a baseline: the least noise that flat kernels can follow
_EXTRA_SENSORS = 1  # in a pass, beyond those that fix a position


class FlowProposer:
    def __init__(
        self,
        frame: Frame,
        ranges: list[Floats],
        expected: float,
        method: Method,
        rng: np.random.Generator,
        diagnostics: Diagnostics,
    ) -> None:
        self._frame, self._expected, self._rng, self._diagnostics = frame, expected, rng, diagnostics
        setup, shortest = frame.setup, float(frame.setup.baselines.min())
        self._coarse = frame  # the same measurements, with no less noise than the search can work with
        if setup.range_std < _SHARPEST * shortest:
            self._coarse = Frame(replace(setup, noise_std=_SHARPEST * shortest / setup.speed), ranges, expected)
        assert method.kind.diffusion is not None
        diffusion, schedule = method.kind.diffusion(method), method.schedule.build()
        self._flow = FlowUpdate(
            self._coarse.setup, schedule, diffusion, method.samples, _GATE_WIDTH, widen=True, sharpest=_SHARPEST
        )
        octaves = max(1.0, math.log2(setup.region.sides.max() / shortest))
        self._kernels = method.kernels or round(_KERNELS_PER_OCTAVE * octaves)
        self._most_doublings = 0 if method.kernels else _MOST_DOUBLINGS

    def propose(self, open_to_search: Mask, fruitless: int) -> Fits:
        """Candidates from the measurements open to search, after `fruitless` passes that found nothing."""
        frame, setup = self._frame, self._coarse.setup
        counts = np.bincount(frame.sensor_of[open_to_search])
        order = self._rng.permutation(np.flatnonzero(counts))[: setup.region.dimension + _EXTRA_SENSORS]
        measurements = [(s, frame.ranges[open_to_search & (frame.sensor_of == s)]) for s in order.tolist()]

        births = self._kernels * 2 ** min(fruitless // 2, self._most_doublings)
        # Every measurement splits every belief, so a crowded frame needs room for more kernels.
        crowd = sum(len(values) for _, values in measurements) / len(measurements)
        capacity = math.ceil(min(births * max(1.0, crowd / 2), limits.KERNEL_LOAD / crowd**2))
        prior = tiled_births(setup, births)
        beliefs = MixtureBeliefs(prior, self._flow, capacity, self._rng, self._diagnostics, _NEGLIGIBLE)
        for _ in sensor_loop(setup, beliefs, measurements, self._expected, self._diagnostics, birth_sensors=1):
            pass

        found = distinct(self._coarse.fit(beliefs.kernels[births:]))
        if self._coarse is not frame and len(found):
            found = distinct(frame.fit(found.kernels, found.picks))
        return found

"""PFL-R: short passes of the sensor loop propose sources, until no more are likely to be found.

Each pass takes a few sensors in a new random order, and only the measurements that no trusted source
explains. What one pass loses a later one finds, in a frame that has become emptier.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.special import bdtr

from pfl_sim import limits
from pfl_sim.flow.compiled.update import FlowUpdate
from pfl_sim.inference.births import tiled_births
from pfl_sim.inference.estimate import Diagnostics, Estimate
from pfl_sim.inference.methods import Method
from pfl_sim.inference.mixture import MixtureBeliefs
from pfl_sim.inference.refinement.frame import Fits, Frame
from pfl_sim.inference.refinement.selection import challenge, distinct, fill, settle
from pfl_sim.inference.refinement.uncertainty import hedge
from pfl_sim.inference.sensor_loop import detection_probability, sensor_loop
from pfl_sim.model.geometry import Floats, Mask, Setup

_KERNELS_PER_OCTAVE = 32  # of scale, between the shortest baseline and the region
_MOST_DOUBLINGS = 1  # of the kernels, as passes find nothing
_GATE_WIDTH = 2.5
_NEGLIGIBLE = 1e-3
_SHARPEST = 1e-3  # of the shortest baseline: the least noise that flat kernels can follow
_EXTRA_SENSORS = 1

_CATCHES = 0.85  # the chance that a pass finds a source which its first sensors detect
_SURE = 1e-3  # the odds of an overlooked source at which the search ends
_PATIENCE = 12  # fruitless passes at which it ends regardless
_DOUBTFUL = 0.02  # a source may be a ghost if so few detections are less likely than this
_SECOND_LOOKS = 4  # fruitless passes that a doubtful source is given
_PROGRESS = 1.0  # in log evidence
_FEWEST_EXPECTED = 0.3


def search(setup: Setup, ranges: list[Floats], method: Method, rng: np.random.Generator) -> Estimate:
    """`setup` is centred, and each sensor's `ranges` are sorted."""
    surplus = sum(map(len, ranges)) / len(ranges) - setup.clutter_mean
    expected = method.expected_sources or max(surplus / detection_probability(setup), _FEWEST_EXPECTED)
    frame, diagnostics = Frame(setup, ranges, expected), Diagnostics()
    proposer = _Proposer(frame, ranges, expected, method, rng, diagnostics)
    chosen = pool = Fits.none(len(ranges))
    while True:
        fruitless = 0
        while (open_to_search := _worth_searching(frame, chosen, fruitless)) is not None:
            found, before = proposer.propose(open_to_search, fruitless), chosen.total
            if len(found):
                pool += found
                chosen = settle(frame, fill(frame, chosen, found))
            fruitless = 0 if chosen.total > before + _PROGRESS else fruitless + 1
        before = chosen.total
        pool = distinct(pool + _mirror_images(frame, chosen))
        chosen, losers = challenge(frame, chosen, pool)
        if chosen.total <= before + _PROGRESS:
            return hedge(frame, chosen, losers, diagnostics)


def _worth_searching(frame: Frame, chosen: Fits, fruitless: int) -> Mask | None:
    """The measurements for the next pass, or None if it is time to stop."""
    setup, p_d = frame.setup, detection_probability(frame.setup)
    if fruitless < _SECOND_LOOKS:
        trusted = bdtr((chosen.picks >= 0).sum(axis=1), len(setup.pairs), p_d) >= _DOUBTFUL
        if not trusted.all():
            return ~frame.taken_by(chosen[trusted])[:-1]
    left = ~frame.taken_by(chosen)[:-1]
    # Going by their number alone, the odds that the measurements left hold one more source.
    counts = np.bincount(frame.sensor_of[left], minlength=len(setup.pairs))
    log_odds = frame.log_unseen + np.log1p(counts * frame.detection_odds).sum()
    hopeful = log_odds + fruitless * math.log(1 - _CATCHES * p_d**3) > math.log(_SURE)
    return left if hopeful and fruitless < _PATIENCE and left.any() else None


def _mirror_images(frame: Frame, chosen: Fits) -> Fits:
    """A nearly flat array hardly tells a source from its reflection, so both must get a hearing."""
    kernels = chosen.kernels.copy()
    kernels[:, :3] = frame.setup.mirror(kernels[:, :3])
    return frame.fit(kernels, chosen.picks)


class _Proposer:
    """Runs one pass of the shared flow and sensor loop, and fits what it leaves to the whole frame."""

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
        self._coarse = frame
        if setup.range_std < _SHARPEST * shortest:
            self._coarse = Frame(replace(setup, noise_std=_SHARPEST * shortest / setup.speed), ranges, expected)
        assert method.kind.diffusion is not None
        diffusion, schedule = method.kind.diffusion(method), method.schedule.build()
        self._flow = FlowUpdate(self._coarse.setup, schedule, diffusion, method.samples, _GATE_WIDTH, widen=True)
        octaves = max(1.0, math.log2(setup.region.sides.max() / shortest))
        self._kernels = method.kernels or round(_KERNELS_PER_OCTAVE * octaves)
        self._most_doublings = 0 if method.kernels else _MOST_DOUBLINGS

    def propose(self, open_to_search: Mask, fruitless: int) -> Fits:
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

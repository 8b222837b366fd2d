"""Frames of delays, for the tracker. New sources are found by the estimator that `locate` uses."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pfl_sim.flow.compiled.update import pack, unpack
from pfl_sim.inference.estimate import Diagnostics
from pfl_sim.inference.estimator import estimate, to_ranges
from pfl_sim.inference.methods import Method
from pfl_sim.inference.paper.delays.sensor_loop import clutter_intensities, detection_probability
from pfl_sim.inference.search.delays.gathering import gather
from pfl_sim.inference.search.delays.search import choose, proposer_for
from pfl_sim.inference.search.delays.structures import Fits, FrameFitter
from pfl_sim.model.compiled.errors import RangeErrors
from pfl_sim.model.compiled.propagation import medium_of
from pfl_sim.model.geometry import Delays, Floats, Mask, Setup
from pfl_sim.model.listening import receivers_off
from pfl_sim.model.picks import spare_picks
from pfl_sim.model.space import Space
from pfl_sim.streams import generator
from pfl_sim.tracking.gaussian_sum import Measurements, update_sources
from pfl_sim.tracking.kernel import Sensors
from pfl_sim.tracking.sampling import update_by_sampling
from pfl_sim.tracking.scans import Detections, Predicted

_EXPECTED = 2.0  # sources, as PFL-R's search is told; it then keeps fits with odds down to about 1 in 40
_WORTH_A_SEARCH = math.log(1e-2)  # the odds of one more source, going by the number of measurements alone
_MOST_FAINT = 8  # fits that a frame hands on beyond those that it declares


@dataclass(frozen=True, eq=False)
class DelayScans:
    """Picks are places among a frame's delays, sensor by sensor and sorted."""

    setup: Setup
    delays_of: Callable[[int], Delays]  # by the frame's index
    method: Method
    seed: int
    space: Space | None = None  # where it is curved, `setup` has its bounding box, and the tracker its map

    @property
    def sensors(self) -> int:
        return len(self.setup.pairs)

    def __getitem__(self, index: int) -> "DelayScan":
        return (DelayScan if self.method.kind.refined else SampledScan)(self, index)

    @cached_property
    def curved(self) -> Space | None:
        return self.space if self.space and self.space.geography else None

    @cached_property
    def pairs(self) -> Sensors:
        a, b = np.ascontiguousarray(self.setup.sensors.transpose(1, 0, 2))
        medium = medium_of(self.setup.propagation, self.curved or Space(self.setup.region))
        return Sensors(a, b, True, RangeErrors(float(self.setup.range_std**2)), medium)


class DelayScan:
    """PFL-R's."""

    slack = math.inf  # a miss or two is no cause for a search

    def __init__(self, recording: DelayScans, index: int) -> None:
        self._recording, self._index, self._setup = recording, index, recording.setup.centred
        self._ranges = to_ranges(self._setup, recording.delays_of(index))
        counts = [len(values) for values in self._ranges]
        rarity = np.repeat(1 / clutter_intensities(self._setup), counts)
        self._measured = Measurements(np.concatenate(self._ranges), np.cumsum([0, *counts], dtype=np.int64), rarity)
        self.size = len(rarity)
        self._listening: Mask = np.ones(len(counts), np.bool_)
        if self.size and not all(counts):
            off = receivers_off(self._setup, np.flatnonzero(counts))
            self._listening = ~off[self._setup.pairs[:, 0]] & ~off[self._setup.pairs[:, 1]]
        if not self._listening.all():
            self._setup = replace(self._setup, pairs=self._setup.pairs[self._listening])

    def update(self, predicted: Predicted, taken: Mask) -> Detections:
        count = len(predicted.sounding)
        means, covariances = np.zeros((count, 4)), np.zeros((count, 4, 4))
        means[:, :3], covariances[:, :3, :3] = predicted.positions, predicted.covariances
        p_d = np.full((count, len(self._ranges)), detection_probability(self._setup)) * self._listening
        after = update_sources(
            means, covariances, predicted.sounding, p_d, self._recording.pairs, self._measured, taken
        )
        positions, spreads = after.means[:, :3], after.covariances[:, :3, :3]
        return Detections(positions, spreads, after.log_ratios, after.picks, np.zeros(count))

    def find(self, taken: Mask) -> Detections:
        if self.size - taken.sum() < self._setup.region.dimension:
            return Detections.nothing(len(self._ranges))
        fits = self._search(self._left(taken))
        picks = np.full((len(fits), len(self._ranges)), -1)
        picks[:, self._listening] = np.append(np.flatnonzero(~taken[:-1]), -1)[fits.picks]
        log_ratios = fits.log_evidence - math.log(_EXPECTED)
        if self._setup.region.dimension < np.count_nonzero(np.diff(self._measured.starts)):
            # Any few delays fix some position. Where other sensors could have checked it, that proves nothing.
            checked = spare_picks(picks >= 0, self._setup.unknowns) > 0
            log_ratios = np.where(checked, log_ratios, log_ratios.clip(max=0))
        return Detections(*self._on_map(*unpack(fits.kernels)), log_ratios, picks, np.zeros(len(fits)))

    def _search(self, ranges: list[Floats]) -> Fits:
        """The sources that PFL-R declares, and the best of the fits that it passes over."""
        frame, work = FrameFitter(self._setup, ranges, _EXPECTED), Diagnostics()
        if frame.log_odds_of_another(np.ones(len(frame.ranges), np.bool_)) < _WORTH_A_SEARCH:
            return Fits.none(len(ranges))
        candidates = gather(frame, proposer_for(frame, self._recording.method, self._generator(), work), work)
        found, pool = choose(frame, candidates, work), candidates.pool[candidates.pool.best_first]
        assert found.picks is not None and found.log_evidences is not None
        declared = Fits(pack(found.positions, found.covariances), found.picks, found.log_evidences)
        # One frame cannot tell these from clutter, and the next may. They may share picks with each other.
        novel = 2 * frame.taken_by(declared)[pool.picks].sum(axis=1) < (pool.picks >= 0).sum(axis=1)
        return declared + pool[novel & (pool.log_evidence <= 0)][:_MOST_FAINT]

    def _on_map(self, positions: Floats, covariances: Floats) -> tuple[Floats, Floats]:
        space = self._recording.curved
        if space is None or not len(positions):
            return positions, covariances
        region = space.region
        points = np.clip(space.to_map(positions + self._recording.setup.region.centre), region.lower, region.upper)
        inverse = np.linalg.inv(space.jacobian(points)) * region.free[:, None]
        return points - region.centre, inverse @ covariances @ inverse.mT

    def _left(self, taken: Mask) -> list[Floats]:
        """For each sensor that was on."""
        sensors = zip(self._measured.starts.tolist(), self._ranges, self._listening.tolist(), strict=False)
        return [values[~taken[start : start + len(values)]] for start, values, on in sensors if on]

    def _generator(self, *stream: int) -> np.random.Generator:
        return generator(self._recording.seed, self._index, *stream)


class SampledScan(DelayScan):
    """The paper's methods. They commit to no picks, so those are the likeliest at the positions that they give."""

    def update(self, predicted: Predicted, taken: Mask) -> Detections:
        if self._recording.curved:  # their kernels know nothing of the map
            return super().update(predicted, taken)
        method, rng = self._recording.method, self._generator(1)
        return self._with_picks(*update_by_sampling(self._setup, self._left(taken), predicted, method, rng), taken)

    def find(self, taken: Mask) -> Detections:
        method, region = self._recording.method, self._setup.region
        delays = [values / self._setup.speed for values in self._left(taken)]
        found = estimate(self._setup, delays, method, self._generator())
        assert method.expected_sources is not None
        log_ratios = np.log(found.existence / np.maximum(1 - found.existence, 1e-16) / method.expected_sources)
        covariances = found.covariances
        if method.kind.diffusion is None:
            # A particle that is left alone stands for its share of the region, and not for a point.
            alone = np.trace(covariances, axis1=1, axis2=2) < self._least_variance
            spacing = (region.volume / method.samples) ** (1 / region.dimension)
            covariances = covariances + alone[:, None, None] * np.diag(region.free * spacing**2)
        return self._with_picks(*self._on_map(found.positions, covariances), log_ratios, taken)

    @property
    def _least_variance(self) -> float:
        """No position is surer than all the sensors together can make it in one frame."""
        return self._setup.range_std**2 / (4 * len(self._ranges))

    def _with_picks(self, positions: Floats, covariances: Floats, log_ratios: Floats, taken: Mask) -> Detections:
        free, lags = (self._recording.curved or self._setup).region.free, np.zeros(len(positions))
        variances, axes = np.linalg.eigh(covariances)
        covariances = axes * np.maximum(variances, self._least_variance)[:, None] @ axes.mT * np.outer(free, free)
        there = super().update(Predicted(positions, covariances, lags + 0.5, np.zeros_like(positions), lags), taken)
        return there._replace(positions=positions, covariances=covariances, log_ratios=log_ratios)

"""One frame's measurements as the fits need them, and sets of fitted sources."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pfl_sim.compiling.by_reference import by_reference
from pfl_sim.inference.paper.delays.sensor_loop import clutter_intensities, detection_probability
from pfl_sim.inference.search.delays.fitting import Measured, fit
from pfl_sim.model.compiled.algebra import KERNEL_WIDTH
from pfl_sim.model.geometry import Floats, Indices, Mask, Setup


@by_reference
class Rows(NamedTuple):
    """`Fits`, for compiled code."""

    kernels: Floats
    picks: Indices
    log_evidence: Floats


@dataclass(eq=False, slots=True)
class Fits:
    """Sources fitted to a frame, one a row. See `fitting` for picks and evidence."""

    kernels: Floats
    picks: Indices
    log_evidence: Floats

    @staticmethod
    def none(sensors: int) -> "Fits":
        return Fits(np.empty((0, KERNEL_WIDTH)), np.empty((0, sensors), np.int64), np.empty(0))

    def __len__(self) -> int:
        return len(self.log_evidence)

    def __getitem__(self, rows: Indices | Mask | slice) -> "Fits":
        if isinstance(rows, np.ndarray) and rows.dtype.kind == "i":  # `take` costs a third of indexing
            return Fits(self.kernels.take(rows, 0), self.picks.take(rows, 0), self.log_evidence[rows])
        return Fits(self.kernels[rows], self.picks[rows], self.log_evidence[rows])

    def __add__(self, other: "Fits") -> "Fits":
        return Fits(
            np.concatenate([self.kernels, other.kernels]),
            np.concatenate([self.picks, other.picks]),
            np.concatenate([self.log_evidence, other.log_evidence]),
        )

    @property
    def arrays(self) -> Rows:
        return Rows(self.kernels, self.picks, self.log_evidence)

    @property
    def best_first(self) -> Indices:
        return (-self.log_evidence).argsort(kind="stable")

    @property
    def total(self) -> float:
        return sum(self.log_evidence.tolist())


def sources_counted(setup: Setup, ranges: list[Floats]) -> tuple[float, float]:
    """The sources that would give the measurements in excess of the clutter, and the clutter's standard error in it."""
    p_d, surplus = detection_probability(setup), sum(map(len, ranges)) / len(ranges) - setup.clutter_mean
    return surplus / p_d, math.sqrt(setup.clutter_mean / len(ranges)) / p_d


class FrameFitter:
    """All sensors' sorted range differences in one array. `setup` is centred, and `expected` is of sources."""

    def __init__(self, setup: Setup, ranges: list[Floats], expected: float) -> None:
        self.setup, self.expected, self.sensors = setup, expected, len(ranges)
        self.possible = max(sources_counted(setup, ranges))  # heavy clutter can hide a standard error of sources
        counts = [len(values) for values in ranges]
        self.ranges = np.concatenate(ranges)
        self.starts = np.array([0, *counts], np.int64).cumsum()
        self.sensor_of = np.arange(self.sensors).repeat(counts)
        self.p_d, self.clutter = detection_probability(setup), clutter_intensities(setup)
        self.clutter_mean = 2 * self.clutter.item(0) * setup.baselines.item(0)  # the setup's, but never 0
        root_two_pi, region = math.sqrt(2 * math.pi), setup.region
        # What a perfect pick adds to the log evidence, against a miss and one more piece of clutter.
        self.log_gains = np.log(self.p_d / ((1 - self.p_d) * root_two_pi * setup.range_std) / self.clutter)
        self._log_all_miss = self.sensors * math.log(1 - self.p_d)
        x, y, z = region.upper.tolist()
        self.measured = Measured(
            propagation=setup.propagation,
            receivers=np.ascontiguousarray(setup.receivers, np.float64),
            pairs=np.ascontiguousarray(setup.pairs, np.int64),
            log_gains=self.log_gains,
            starts=self.starts,
            ranges=self.ranges,
            half=(x, y, z),
            variance=setup.range_std**2,
            log_prior=self._log_all_miss + math.log(expected * root_two_pi**region.dimension / region.volume),
        )

    def taken_by(self, sources: Fits) -> Mask:
        """Which measurements these sources pick. One more entry, always False, answers for a miss."""
        taken = np.zeros(len(self.ranges) + 1, np.bool_)
        taken[sources.picks] = True
        taken[-1] = False
        return taken

    def log_odds_of_another(self, left: Mask) -> float:
        """Going by their number alone, the log odds that the measurements left hold one more source."""
        counts = np.bincount(self.sensor_of[left])
        detections = np.log1p(counts * (self.p_d / (1 - self.p_d) / self.clutter_mean)).sum()
        # Expecting too few sources would end a search early.
        return math.log(max(self.expected, 2.0)) + self._log_all_miss + float(detections)

    def fit(self, kernels: Floats, picks: Indices | None = None, taken: Mask | None = None) -> Fits:
        """Fit sources independently of each other, starting from these kernels and, if given, picks."""
        picks = np.full((len(kernels), self.sensors), -1, np.int64) if picks is None else picks.copy()
        taken = np.zeros(len(self.ranges) + 1, np.bool_) if taken is None else taken
        fits = Fits(kernels.copy(), picks, np.empty(len(kernels)))
        fit(self.measured, fits.kernels, fits.picks, fits.log_evidence, taken, np.empty(self.sensors, np.int64))
        return fits

"""One frame's measurements as the fits need them, and sets of fitted sources."""

import math
from dataclasses import dataclass

import numpy as np

from pfl_sim.inference.refinement.fitting import Packed, fit
from pfl_sim.inference.sensor_loop import clutter_intensities, detection_probability
from pfl_sim.model.geometry import Floats, Indices, Mask, Setup


@dataclass(eq=False, slots=True)
class Fits:
    """Sources fitted to a frame, one a row. See `fitting` for picks and evidence."""

    kernels: Floats
    picks: Indices
    log_evidence: Floats

    @staticmethod
    def none(sensors: int) -> "Fits":
        return Fits(np.empty((0, 9)), np.empty((0, sensors), np.int64), np.empty(0))

    def __len__(self) -> int:
        return len(self.log_evidence)

    def __getitem__(self, rows: Indices | Mask | slice) -> "Fits":
        return Fits(self.kernels[rows], self.picks[rows], self.log_evidence[rows])

    def __add__(self, other: "Fits") -> "Fits":
        return Fits(
            np.concatenate([self.kernels, other.kernels]),
            np.concatenate([self.picks, other.picks]),
            np.concatenate([self.log_evidence, other.log_evidence]),
        )

    @property
    def arrays(self) -> tuple[Floats, Indices, Floats]:
        return self.kernels, self.picks, self.log_evidence

    @property
    def total(self) -> float:
        return sum(self.log_evidence.tolist())


class Frame:
    """All sensors' sorted range differences in one array. `setup` is centred."""

    def __init__(self, setup: Setup, ranges: list[Floats], expected_sources: float) -> None:
        self.setup = setup
        counts = [len(values) for values in ranges]
        self.ranges = np.concatenate(ranges)
        self.starts = np.cumsum([0, *counts], dtype=np.int64)
        self.sensor_of = np.repeat(np.arange(len(ranges)), counts)
        p_d, region = detection_probability(setup), setup.region
        root_two_pi = math.sqrt(2 * math.pi)
        odds_per_metre = p_d / ((1 - p_d) * clutter_intensities(setup))
        # What a perfect pick adds to the log evidence, against a miss and one more piece of clutter.
        self.log_gains = np.log(odds_per_metre / (root_two_pi * setup.range_std))
        # The same for a pick known only to be somewhere in the sensor's span.
        self.detection_odds = odds_per_metre / (2 * setup.baselines)
        log_all_miss = len(ranges) * math.log(1 - p_d)
        # For deciding when to stop, where expecting too few sources would end the search early.
        self.log_unseen = math.log(max(expected_sources, 2.0)) + log_all_miss
        log_prior = log_all_miss + math.log(expected_sources * root_two_pi**region.dimension / region.volume)
        a, b = np.ascontiguousarray(setup.sensors.transpose(1, 0, 2))
        x, y, z = region.upper.tolist()
        self.packed: Packed = (
            a, b, self.log_gains, self.starts, self.ranges, (x, y, z), setup.range_std**2, log_prior,
        )  # fmt: skip

    def taken_by(self, sources: Fits) -> Mask:
        """Which measurements these sources pick. One more entry, always False, answers for a miss."""
        taken = np.zeros(len(self.ranges) + 1, np.bool_)
        taken[sources.picks] = True
        taken[-1] = False
        return taken

    def fit(self, kernels: Floats, picks: Indices | None = None, taken: Mask | None = None) -> Fits:
        """Fit sources independently of each other, starting from these kernels and, if given, picks."""
        kernels = kernels.copy()
        picks = np.full((len(kernels), len(self.log_gains)), -1, np.int64) if picks is None else picks.copy()
        taken = np.zeros(len(self.ranges) + 1, np.bool_) if taken is None else taken
        return Fits(kernels, picks, fit(self.packed, kernels, picks, taken))

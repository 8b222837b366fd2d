"""A scan that is one sound, which `locate` has already found and placed."""

from dataclasses import dataclass

import numpy as np

from pfl_sim.model.geometry import Floats, Mask
from pfl_sim.tracking.scans import UNHEARD, Detections, Predicted


@dataclass(frozen=True, eq=False)
class Fix:
    """That it is a source is settled. The tracker says only whose it is: a track adopts it, or it starts one."""

    position: Floats  # about the region's centre
    covariance: Floats
    size, slack = 1, 0.0

    def update(self, predicted: Predicted, taken: Mask) -> Detections:
        count = len(predicted.sounding)
        positions, covariances, lags = predicted.positions.copy(), predicted.covariances.copy(), np.zeros(count)
        return Detections(positions, covariances, np.full(count, UNHEARD), np.full((count, 1), -1), lags)

    def find(self, taken: Mask) -> Detections:
        picks, lags = np.zeros((1, 1), np.int64), np.zeros(1)
        return Detections(self.position[None], self.covariance[None], np.array([-UNHEARD]), picks, lags)

"""A frame that is one position, already estimated."""

import math
from dataclasses import dataclass

import numpy as np

from pfl_sim.flow.kernels import Kernels
from pfl_sim.model.geometry import Floats, Mask
from pfl_sim.tracking.gaussians import Axes, fuse, log_density
from pfl_sim.tracking.scans import UNHEARD, Detections, Predicted


def _all_but_each(logs: Floats) -> Floats:
    """log(1 + the sum of the others), as the sum before plus the sum after: subtracting would cancel."""
    before = np.logaddexp.accumulate(np.concatenate([[0.0], logs[:-1]]))
    after = np.logaddexp.accumulate(np.concatenate([[-np.inf], logs[:0:-1]]))
    return np.logaddexp(before, after[::-1])


@dataclass(frozen=True, eq=False)
class Fix:
    axes: Axes
    position: Floats  # about the region's centre
    covariance: Floats
    log_ratio: float  # that it is a source, uniform in the region
    size, slack = 1, 0.0

    def update(self, predicted: Predicted, taken: Mask) -> Detections:
        axes, zeros = self.axes, np.zeros(len(predicted.sounding))
        density = log_density(self.position - predicted.positions, predicted.covariances + self.covariance, axes)
        alone = np.maximum(self.log_ratio + math.log(axes.region.volume) + density, UNHEARD) + UNHEARD * taken[0]
        # With one measurement BP is exact: each source is weighed against the bids of all the others.
        bids = np.log(predicted.sounding / (1 - predicted.sounding)) + alone
        rivals = _all_but_each(bids)
        posterior = fuse(
            Kernels(predicted.positions, predicted.covariances), Kernels(self.position, self.covariance), axes
        )
        return Detections(*posterior, alone - rivals, np.where(alone > rivals, 0, -1)[:, None], zeros, zeros)

    def find(self, taken: Mask) -> Detections:
        picks, zeros = np.zeros((1, 1), np.int64), np.zeros(1)
        found = Detections(self.position[None], self.covariance[None], np.array([self.log_ratio]), picks, zeros, zeros)
        return found.only(~taken[:1])

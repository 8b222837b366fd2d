"""How well moving sources could be followed by someone who is told their lives and which delay came from which.

A Kalman filter and a Rauch-Tung-Striebel smoother, linearized at the true positions. They share no code with the
tracker, so that they can check it.
"""

import numpy as np

from pfl_sim.model.geometry import Floats, Setup
from pfl_sim.model.track_metric import Paths
from pfl_sim.problems.moving.simulator import MovingScene, Traffic

_FILTER, _SMOOTHER = 0, 1


def known_association(setup: Setup, traffic: Traffic, scene: MovingScene, cutoff: float) -> tuple[Paths, Paths]:
    """The filter's tracks and the smoother's. A position is left out while its RMS error is above the cutoff."""
    truth, free = scene.truth, setup.region.free
    detected = np.concatenate([frame.detected for frame in scene.frames])
    measured = np.concatenate([frame.source_delays for frame in scene.frames]) * setup.speed
    H = setup.range_difference_gradients(truth.positions)[..., free] * detected[..., None] / setup.range_std
    errors = (measured - setup.range_differences(truth.positions)) / setup.range_std
    offsets = (truth.positions - setup.region.centre)[:, free]
    precisions = H.mT @ H
    weighted = (H.mT @ errors[..., None] + precisions @ offsets[..., None])[..., 0]

    positions, spreads = np.tile(setup.region.centre, (2, len(offsets), 1)), np.zeros((2, len(offsets)))
    for label in np.unique(truth.labels):
        rows = np.flatnonzero(truth.labels == label)
        means, covariances = _filter_and_smooth(precisions[rows], weighted[rows], setup.region.sides[free], traffic)
        positions[:, rows[:, None], np.flatnonzero(free)] += means
        spreads[:, rows] = np.trace(covariances, axis1=2, axis2=3)
    filtered, smoothed = (
        Paths(truth.labels[sure], truth.frames[sure], points[sure])
        for points, sure in zip(positions, spreads < cutoff**2, strict=True)
    )
    return filtered, smoothed


def _filter_and_smooth(precisions: Floats, weighted: Floats, sides: Floats, traffic: Traffic) -> tuple[Floats, Floats]:
    """The positions' means and covariances, filtered and then smoothed, from each frame's HᵀR⁻¹H and HᵀR⁻¹z."""
    (count, size), T = weighted.shape, traffic.frame_period
    F = np.kron([[1, T], [0, 1]], np.eye(size))
    Q = traffic.acceleration_std**2 * np.kron([[T**3 / 3, T**2 / 2], [T**2 / 2, T]], np.eye(size))
    means, P = np.zeros((2, count, 2 * size)), np.zeros((2, count, 2 * size, 2 * size))
    mean, covariance = np.zeros(2 * size), np.diag([*sides**2 / 12, *[traffic.speed_std**2] * size])
    for k in range(count):
        gain = covariance[:, :size] @ np.linalg.inv(np.eye(size) + precisions[k] @ covariance[:size, :size])
        means[:, k] = mean + gain @ (weighted[k] - precisions[k] @ mean[:size])
        # Joseph's form, since the first prior is a million times as wide as the posterior.
        keep = np.eye(2 * size) - np.pad(gain @ precisions[k], ((0, 0), (0, size)))
        P[:, k] = keep @ covariance @ keep.T + gain @ precisions[k] @ gain.T
        mean, covariance = F @ means[_FILTER, k], F @ P[_FILTER, k] @ F.T + Q
    for k in range(count - 2, -1, -1):
        predicted = F @ P[_FILTER, k] @ F.T + Q
        gain = np.linalg.lstsq(predicted, F @ P[_FILTER, k], rcond=None)[0].T
        means[_SMOOTHER, k] += gain @ (means[_SMOOTHER, k + 1] - F @ means[_FILTER, k])
        P[_SMOOTHER, k] += gain @ (P[_SMOOTHER, k + 1] - predicted) @ gain.T
    return means[..., :size], P[..., :size, :size]

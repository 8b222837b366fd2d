"""An hour's stream from an array that is not as stated. It shares no code with pflsim's model or simulator."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from tests.field import listen

HOUR, SPEED, NOISE, REGION = 3600.0, 343.0, 5e-4, (-110, 110, -110, 110, 0, 0)


class Deployment(NamedTuple):
    arrivals: pd.DataFrame
    receivers: np.ndarray  # as they really stand
    truth: pd.DataFrame

    def located(self, receivers=None, **options):
        stated = self.receivers if receivers is None else receivers
        return listen(self.arrivals, stated, SPEED, **{"region": REGION, "truth": self.truth, "cutoff": 10} | options)


def deploy(seed=0, count=8, sources=80, *, speed=lambda u: SPEED, wind=(0, 0), late=lambda u: 0, points=None):
    """`speed` and each receiver's `late` are functions of the share of the hour that has gone, a column."""
    rng = np.random.default_rng([seed, 3])
    angles, radii = 2 * np.pi * (np.arange(count) + 0.7 * rng.random(count)) / (count - 1), rng.uniform(70, 130, count)
    radii[-1] = 20
    receivers = np.column_stack([radii * np.cos(angles), radii * np.sin(angles), np.zeros(count)])
    points = rng.uniform(-80, 80, (sources, 3)) * (1, 1, 0) if points is None else points
    emitted = (np.arange(len(points)) + rng.random(len(points)))[:, None] * HOUR / len(points)
    travel = np.zeros((len(points), count))
    for _ in range(12):  # the wavefront is a sphere whose centre goes with the wind
        centres = points[:, None] + travel[..., None] * (*wind, 0)
        travel = np.linalg.norm(receivers - centres, axis=-1) / speed(emitted / HOUR)
    times = emitted + travel + late(emitted / HOUR) + NOISE * rng.standard_normal(travel.shape)
    heard, false = rng.random(travel.shape) < 0.95, len(points) // 2
    arrivals = pd.DataFrame({
        "receiver": np.append(np.nonzero(heard)[1], rng.integers(count, size=false)),
        "time": np.append(times[heard], HOUR * rng.random(false)),
    })  # fmt: skip
    truth = pd.DataFrame({"time": emitted[:, 0], **dict(zip("xyz", points.T, strict=True))})
    return Deployment(arrivals.sort_values("time", ignore_index=True), receivers, truth)

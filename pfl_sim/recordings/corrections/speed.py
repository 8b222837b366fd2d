"""The speed is not the stated one, or changes slowly. The curve is the logarithm of its ratio to the stated one."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pfl_sim.model.arrivals import Array
from pfl_sim.model.geometry import Floats
from pfl_sim.recordings.corrections.base import Correction, Description
from pfl_sim.recordings.corrections.curve import Curve
from pfl_sim.recordings.site import Site


@dataclass(frozen=True)
class Speed(Correction):
    name, option, cause, per_receiver, automatic = "speed", "speed", "a wrong speed", False, False

    curve: Curve

    def sizes(self, size: int) -> tuple[int, ...]:
        return self.curve.sizes

    def columns(self, array: Array, points: Floats, times: Floats) -> Floats:
        travel_times = array.propagation.ranges(points, array.receivers) / array.speed
        return -travel_times[..., None] * self.curve.basis(times)[:, None]

    def prior_std(self, array: Array, seconds: float) -> Floats:
        return seconds / array.crossing * self.curve.prior

    def on_array(self, values: Floats, array: Array) -> Array:
        """The array gets the mean speed, and `pace` is the rest."""
        speed = array.speed * math.exp(self._mean(values))
        return replace(array, propagation=array.propagation._replace(speed=speed))

    def pace(self, values: Floats, times: Floats | float) -> Floats | float:
        return np.exp(self.curve.at(values[0], times) - self._mean(values)) if values[0, 1:].any() else 1.0

    def _mean(self, values: Floats) -> float:
        return float(self.curve.at(values[0], self.curve.times).mean())

    def std(self, roots: Floats) -> float:
        """Of the mean speed's logarithm."""
        return float(np.linalg.norm(self.curve.basis(self.curve.times).mean(axis=0) @ roots[0]))

    def settings(self, values: Floats, array: Array) -> dict[str, float]:
        speeds = array.speed * np.exp(self.curve.at(values[0], self.curve.times))
        extremes = {"lowest_speed": float(speeds.min()), "highest_speed": float(speeds.max())}
        return {"speed": self.on_array(values, array).speed} | (extremes if values[0, 1:].any() else {})

    def summary(self, values: Floats, array: Array, site: Site) -> str:
        mean, *extremes = (f"{speed:.4g}" for speed in self.settings(values, array).values())
        return f"{mean} m/s" + f" (varying between {' and '.join(extremes)})" * bool(extremes)

    def describe(self, values: Floats, receiver: int | None, array: Array, site: Site) -> Description:
        finding = f"a speed of about {self.summary(values, array, site)}"
        advice = "check it, or give --fit speed"
        return Description(finding, f"{finding} fits far better than {array.speed:g} m/s, which was used; {advice}")

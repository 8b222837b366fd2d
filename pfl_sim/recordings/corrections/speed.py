"""The speed is not the stated one. The value is the logarithm of their ratio, so that no fit can make it negative."""

import math
from dataclasses import replace

import numpy as np

from pfl_sim.model.arrivals import Array
from pfl_sim.model.geometry import Floats
from pfl_sim.recordings.corrections.base import Correction, Description
from pfl_sim.recordings.site import Site


class Speed(Correction):
    name, per_receiver, automatic = "speed", False, False

    def columns(self, array: Array, points: Floats, times: Floats) -> Floats:
        return -array.propagation.ranges(points, array.receivers)[..., None] / array.speed

    def prior_std(self, array: Array, seconds: float) -> Floats:
        return np.array([seconds / array.crossing])

    def on_array(self, values: Floats, array: Array) -> Array:
        return replace(array, propagation=array.propagation._replace(speed=array.speed * math.exp(values.item())))

    def describe(self, values: Floats, receiver: int | None, array: Array, site: Site) -> Description:
        finding = f"a speed of about {self.on_array(values, array).speed:.4g} m/s"
        return Description(finding, f"{finding} fits far better than {array.speed:g} m/s, which was used; check it")


SPEED = Speed()

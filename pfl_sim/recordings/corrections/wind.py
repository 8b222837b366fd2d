"""A steady, level wind carries the sound. The values are its velocity east and north, over the speed.

To first order it makes each receiver's arrivals early by how far downwind it stands, just as clocks could. So it is
preferred only for being simpler, and where it is mistaken the sources still come out the same.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from pfl_sim.model.arrivals import Array
from pfl_sim.model.geometry import Floats
from pfl_sim.recordings.corrections.base import Correction, Description
from pfl_sim.recordings.site import Site

SOUND_IN_AIR = 290.0, 370.0  # m/s, from -60 to 60 °C
_STRONG = 10.0  # m/s: in more wind than this, little is heard


@dataclass(frozen=True)
class Wind(Correction):
    name, option, cause, per_receiver, automatic = "wind", "wind", "a wind", False, True

    def columns(self, array: Array, points: Floats, times: Floats) -> Floats:
        ranges = array.propagation.ranges(points, array.receivers)[..., None]
        return ranges * array.propagation.range_gradients(points, array.receivers)[..., :2] / array.speed

    def prior_std(self, array: Array, seconds: float) -> Floats:
        return np.full(2, min(seconds / array.crossing, _STRONG / array.speed))

    def on_array(self, values: Floats, array: Array) -> Array:
        east, north = (values[0] / math.hypot(1, *values[0])).tolist()  # so that no fit can make it supersonic
        return replace(array, propagation=array.propagation._replace(mach=(east, north, 0.0)))

    def settings(self, values: Floats, array: Array) -> dict[str, float]:
        return dict(zip(("wind_x", "wind_y"), (values[0] * array.speed).tolist(), strict=True))

    def summary(self, values: Floats, array: Array, site: Site) -> str:
        x, y = values[0] * array.speed
        way = f"({x:.1f} along x, {y:.1f} along y)"
        if site.geography is not None:
            way = f"from {math.degrees(math.atan2(-x, -y)) % 360:.0f}°"
        return f"{math.hypot(x, y):.2g} m/s {way}"

    def describe(self, values: Floats, receiver: int | None, array: Array, site: Site) -> Description:
        finding = f"a wind of {self.summary(values, array, site)}"
        caveat = "Clocks that run later the farther upwind they stand would look the same, and give the same positions"
        return Description(finding, f"the times show {finding}, which was corrected. {caveat}")

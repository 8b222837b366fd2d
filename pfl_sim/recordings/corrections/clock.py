"""A receiver's clock is steadily late, by so many seconds."""

import numpy as np

from pfl_sim.model.arrivals import Array
from pfl_sim.model.geometry import Floats, Indices
from pfl_sim.recordings.corrections.base import Correction, Description
from pfl_sim.recordings.durations import duration
from pfl_sim.recordings.site import Site


class Clock(Correction):
    name, per_receiver, automatic = "clock", True, True

    def columns(self, array: Array, points: Floats, times: Floats) -> Floats:
        return np.ones((len(points), len(array.receivers), 1))

    def prior_std(self, array: Array, seconds: float) -> Floats:
        return np.array([seconds])

    def lateness(self, values: Floats, receivers: Indices, times: Floats | float) -> Floats:
        return values[receivers, 0]

    def describe(self, values: Floats, receiver: int | None, array: Array, site: Site) -> Description:
        if receiver is None:
            finding = f"offsets of up to {duration(np.abs(values).max())}"
            caveat = "Small errors of position can look the same"
            return Description(finding, f"the receivers' times have {finding}, which were corrected. {caveat}")
        late = values[receiver, 0]
        finding = f"a clock that is {duration(abs(late))} {'late' if late > 0 else 'early'}"
        return Description(finding, f"has {finding}, which was corrected")


CLOCK = Clock()

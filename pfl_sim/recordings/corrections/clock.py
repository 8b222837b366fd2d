"""A receiver's clock is late, by so many seconds: steadily, or by a smooth curve if it drifts."""

from dataclasses import dataclass

import numpy as np

from pfl_sim.model.arrivals import Array
from pfl_sim.model.geometry import Floats, Indices
from pfl_sim.recordings.corrections.base import Correction, Description
from pfl_sim.recordings.corrections.curve import Curve
from pfl_sim.recordings.durations import duration
from pfl_sim.recordings.site import Site


@dataclass(frozen=True)
class Clock(Correction):
    name, option, cause, per_receiver, automatic = "clock", "clocks", "a wrong clock", True, True

    curve: Curve

    def sizes(self, size: int) -> tuple[int, ...]:
        return self.curve.sizes

    def columns(self, array: Array, points: Floats, times: Floats) -> Floats:
        return np.repeat(self.curve.basis(times)[:, None], len(array.receivers), axis=1)

    def prior_std(self, array: Array, seconds: float) -> Floats:
        return seconds * self.curve.prior

    def lateness(self, values: Floats, receivers: Indices, times: Floats | float) -> Floats:
        return self.curve.at(values[receivers], times)

    def drift(self, values: Floats) -> Floats:
        """The seconds that each gains in a second, over the whole recording."""
        return (self.curve.at(values, self.curve.stop) - values[..., 0]) / (self.curve.stop - self.curve.start)

    def summary(self, values: Floats, array: Array, site: Site) -> str:
        drift = f", and {1e6 * np.abs(self.drift(values)).max():.3g} ppm" * bool(values[:, 1:].any())
        most = np.abs(values @ self.curve.basis(self.curve.times).T).max()
        return f"{values.any(axis=1).sum()}, by up to {duration(most)}{drift}"

    def describe(self, values: Floats, receiver: int | None, array: Array, site: Site) -> Description:
        late = values @ self.curve.basis(self.curve.times).T
        if receiver is None:
            finding = f"{'drifting ' * bool(values[:, 1:].any())}offsets of up to {duration(np.abs(late).max())}"
            caveat = "Small errors of position, or a wind or a current, can look the same"
            return Description(finding, f"the receivers' times have {finding}, which were corrected. {caveat}")
        own, first, last = values[receiver], _offset(late[receiver, 0]), _offset(late[receiver, -1])
        finding = f"a clock that is {first}"
        if own[2:].any():
            finding = (
                f"a clock that wanders between {_offset(late[receiver].min())} and {_offset(late[receiver].max())}"
            )
        elif own[1:].any():
            finding = f"a clock that drifts by {1e6 * self.drift(own):.3g} ppm, from {first} to {last}"
        return Description(finding, f"has {finding}, which was corrected")


def _offset(late: float) -> str:
    return f"{duration(abs(late))} {'late' if late > 0 else 'early'}"

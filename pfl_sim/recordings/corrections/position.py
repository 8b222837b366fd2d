"""A receiver stands away from its stated position, by so many local metres."""

from dataclasses import dataclass, replace

import numpy as np

from pfl_sim.model.arrivals import Array
from pfl_sim.model.geometry import Floats
from pfl_sim.recordings.corrections.base import Correction, Description
from pfl_sim.recordings.site import Site


@dataclass(frozen=True)
class Position(Correction):
    name, option, cause, per_receiver, automatic = "position", "positions", "a wrong position", True, False

    stds: tuple[float | None, ...] | None = None  # m: how well each was surveyed, where that is stated

    def stated_std(self) -> Floats | float:
        return np.nan if self.stds is None else np.array(self.stds, float)[:, None]

    def columns(self, array: Array, points: Floats, times: Floats) -> Floats:
        return -array.propagation.range_gradients(points, array.receivers) / array.speed

    def prior_std(self, array: Array, seconds: float) -> Floats:
        return np.full(3, seconds * array.speed)

    def on_array(self, values: Floats, array: Array) -> Array:
        return replace(array, receivers=array.receivers + values)

    def summary(self, values: Floats, array: Array, site: Site) -> str:
        return f"{values.any(axis=1).sum()}, by up to {np.linalg.norm(values, axis=1).max():.3g} m"

    def describe(self, values: Floats, receiver: int | None, array: Array, site: Site) -> Description:
        if receiver is None:
            finding = f"positions that are up to {np.linalg.norm(values, axis=1).max():.3g} m off"
            return Description(finding, f"the receivers seem to have {finding}")
        move = values[receiver]
        if site.geography is not None:
            move = site.geography.compass(site.receivers.coordinates[receiver]) @ move
        distance = f"{np.linalg.norm(move):.3g} m"
        return Description(
            f"a position that is {distance} off",
            f"seems to stand {distance} from its stated position, by ({', '.join(f'{v:.2g}' for v in move)}) m. "
            "That is not corrected: survey it again, leave it out, or give --fit positions",
        )

"""A receiver stands away from its stated position, by so many local metres."""

from dataclasses import replace

import numpy as np

from pfl_sim.model.arrivals import Array
from pfl_sim.model.geometry import Floats
from pfl_sim.recordings.corrections.base import Correction, Description
from pfl_sim.recordings.site import Site


class Position(Correction):
    name, per_receiver, automatic = "position", True, False

    def columns(self, array: Array, points: Floats, times: Floats) -> Floats:
        return -array.propagation.range_gradients(points, array.receivers) / array.speed

    def prior_std(self, array: Array, seconds: float) -> Floats:
        return np.full(3, seconds * array.speed)

    def on_array(self, values: Floats, array: Array) -> Array:
        return replace(array, receivers=array.receivers + values)

    def describe(self, values: Floats, receiver: int | None, array: Array, site: Site) -> Description:
        move = values[receiver]
        if site.geography is not None:
            move = site.geography.compass(site.receivers.coordinates[receiver]) @ move
        distance = f"{np.linalg.norm(move):.3g} m"
        return Description(
            f"a position that is {distance} off",
            f"seems to stand {distance} from its stated position, by ({', '.join(f'{v:.2g}' for v in move)}) m. "
            "That is not corrected: survey it again, or leave it out",
        )


POSITION = Position()

"""A flat array cannot tell a track from its mirror image. `track` and the studies both allow for that."""

from dataclasses import replace
from typing import Any

import numpy as np

from pfl_sim.model.geometry import Floats
from pfl_sim.model.picks import same_place
from pfl_sim.recordings.flags import fits_mirrored, spread_between
from pfl_sim.recordings.models.base import Model
from pfl_sim.tracking.gaussians import POSITION
from pfl_sim.tracking.tracker import Tracks

_AT_ONCE = 1_000_000  # rows × sensors, to bound the memory


def with_mirror_images(model: Model[Any], tracks: Tracks) -> tuple[Tracks, Floats]:
    """The tracks with errors that cover any image that all the sensors together fit, and the offset to it, or 0."""
    positions, sensors = tracks.positions, len(model.signs)
    parts = np.array_split(positions, 1 + len(positions) * sensors // _AT_ONCE)
    fits = [fits_mirrored(model, part, np.full((len(part), sensors), model.noise_std**-2)) for part in parts]
    to_image, covariances = model.array.plane.mirror(positions) - positions, tracks.covariances.copy()
    to_image[~np.concatenate(fits) | same_place(to_image, tracks.spreads)] = 0
    covariances[:, POSITION, POSITION] += spread_between(to_image)
    return replace(tracks, covariances=covariances), to_image

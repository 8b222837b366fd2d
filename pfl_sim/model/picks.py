"""Whether a source has picks enough, and whether two sources are one.

A source's *picks* are a row with, for each sensor or receiver, the place of its measurement, or -1 for none.
"""

import numpy as np

from pfl_sim.model.geometry import Floats, Indices, Mask

SAME_PLACE = 3.0  # standard deviations of their gap: two estimates of one point are nearer 97% of the time in 3-D
RIVAL_ODDS = 0.025  # a less likely second position has no bearing on a 95% interval


def spare_picks(picked: Mask, unknowns: int) -> Indices:
    """From (..., sensors). Below 0 a source is not fixed. At 0 any picks would fit, so nothing checks it."""
    return np.asarray(picked.sum(axis=-1) - unknowns)


def shared_picks(picks: Indices, others: Indices) -> Indices:
    """(picks, others): how many measurements each two rows have in common."""
    return ((picks[:, None] == others) & (others >= 0)).sum(axis=2)


def same_picks(picks: Indices, others: Indices) -> Mask:
    """(picks, others): whether the other has at least half of the row's picks. It may still be in another place."""
    return 2 * shared_picks(picks, others) >= (picks >= 0).sum(axis=1).clip(1)[:, None]


def same_place(offsets: Floats, covariances: Floats) -> Mask:
    """Whether gaps (..., 3) are within their errors. `covariances` (..., 3, 3) are the sums of both ends'."""
    # A fixed axis, or a direction that nothing fixes, would leave the matrix singular.
    definite = covariances + 1e-12 * np.einsum("...ii->...", covariances)[..., None, None] * np.eye(3)
    whitened = np.linalg.solve(definite, offsets[..., None])[..., 0]
    return np.asarray((offsets * whitened).sum(axis=-1) < SAME_PLACE**2)

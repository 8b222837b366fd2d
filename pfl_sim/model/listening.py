"""Which receivers were listening in a frame of delays."""

import math

import numpy as np

from pfl_sim.model.geometry import Indices, Mask, Setup

OFFLINE = 0.05  # the prior chance that a receiver is off, or too far to hear, in a frame


def receivers_off(setup: Setup, reporting: Indices | Mask) -> Mask:
    """Those for which that is likelier than all their pairs missing a source. `reporting` pairs have some delay."""
    pairs_of = np.bincount(setup.pairs.ravel(), minlength=len(setup.receivers))
    silent = np.bincount(setup.pairs[reporting].ravel(), minlength=len(pairs_of)) == 0
    return silent & (((1 - setup.p_d) * math.exp(-setup.clutter_mean)) ** pairs_of < OFFLINE**2)

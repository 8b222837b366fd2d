"""What either way of listening finds."""

from typing import NamedTuple

import numpy as np

from pfl_sim.model.geometry import Floats, Mask


class Candidate(NamedTuple):
    """One sound, or a window of a long one."""

    arrivals: Floats  # of its beginning at each receiver, in s after the first sample; NaN where it was not heard
    agreeing: Mask  # the receivers whose arrivals fit one position
    duration: float  # s
    log_rate: float  # of how often in a second noise and stray clicks give one as good
    log_agreement: float  # the log odds that its arrivals come from one position in the region, and are not at random
    tolerance: float  # s, within which they fit
    plain: bool = True  # its arrivals needed no geometry to be told from other peaks, and all of them agree
    leftover: bool = False  # it was found in what a louder sound left, so it may be that one's echo
    steady: bool = False  # it does not stand out from the background, but is part of it
    pitches: tuple[float, float] | None = None  # Hz, if it is a tone
    scatter: Floats = np.zeros(3)  # m² that other choices of its peaks add to its variance on each axis
    detection: int = -1  # the row of the user's table that it was sought for
    existence: float = 1.0

    @property
    def first(self) -> float:
        return float(np.nanmin(self.arrivals))

    @property
    def last(self) -> float:
        """When it had ended at every receiver."""
        return float(np.nanmax(self.arrivals)) + self.duration

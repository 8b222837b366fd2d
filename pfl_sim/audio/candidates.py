"""What either way of listening finds."""

from typing import NamedTuple

import numpy as np

from pfl_sim.model.geometry import Floats, Mask

_MOST = 2 / 3  # of the receivers that two sounds have in common, whose delays must be the same


class Candidate(NamedTuple):
    """One sound, or a window of a long one."""

    arrivals: Floats  # of its beginning at each receiver, in s after the first sample; NaN where it was not heard
    agreeing: Mask  # the receivers whose arrivals fit one position
    duration: float  # s
    log_rate: float  # of how often in a second noise and stray clicks give one as good
    log_agreement: float  # the log odds that its arrivals come from one position in the region, and are not at random
    tolerance: float  # s, within which they fit
    log_help: float = 0.0  # the part of its agreement that it owes to earlier sounds from the same place
    plain: bool = True  # its arrivals needed no geometry to be told from other peaks, and all of them agree
    log_choices: float = 0.0  # of how many distinct delays geometry could choose among, to make it fit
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

    def after(self, other: "Candidate") -> Floats:
        """How much later it began, at each receiver that agrees on both."""
        return (self.arrivals - other.arrivals)[self.agreeing & other.agreeing]

    def overlaps(self, other: "Candidate", slack: float) -> bool:
        return self.first <= other.last + slack and other.first <= self.last + slack

    def has_delays_of(self, other: "Candidate", within: float = 0.0) -> bool:
        """To `within` seconds, or as well as they are known."""
        if len(lags := self.after(other)) < min(3, len(self.arrivals)):
            return False
        within = max(within, 2 * np.hypot(self.tolerance, other.tolerance))
        return bool((np.abs(lags - np.median(lags)) <= within).mean() > _MOST)

"""What a search of arrivals returns."""

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from pfl_sim.model.geometry import Floats, Indices, Mask


class Guesses(NamedTuple):
    """Sources for a search to start from, the first choice first. The fields are as in `Found`."""

    positions: Floats
    picks: Indices
    firm: Mask


@dataclass(frozen=True, eq=False)
class Found:
    """The sources among some pulses, one a row. Arrays with two axes have a column for each receiver."""

    positions: Floats  # map metres
    covariances: Floats
    emissions: Floats  # s
    existence: Floats
    log_evidence: Floats
    rivals: Floats  # a distant position that fits nearly as well, or NaN
    arrivals: Indices  # the receiver's pulse that belongs to the source, or else the nearest free one, or -1
    picked: Mask  # whether it belongs, even as a wrong peak
    weights: Floats  # 1 / its variance in the fit, in 1 / s²; 0 unless it is firm
    residuals: Floats  # s
    errors: Floats  # s, against what the other receivers expect
    spreads: Floats  # s², the variance of that expectation
    prizes: Floats  # s, the odds of hearing the source over the rate of clutter
    chance_evidence: Floats  # the most log evidence of a ghost that wants one of its arrivals, or -inf
    crowded: Mask  # whether the arrivals were too many for the search to be sure of it

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, rows: Indices | Mask) -> "Found":
        return Found(*(getattr(self, field.name)[rows] for field in fields(self)))

    @staticmethod
    def joined(parts: list["Found"]) -> "Found":
        return Found(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(Found)))

    @property
    def firm(self) -> Mask:
        return self.weights > 0

    @property
    def picks(self) -> Indices:
        """The pulses that belong to each source, or -1."""
        return np.where(self.picked, self.arrivals, -1)

    def as_guesses(self) -> Guesses:
        strongest_first = self[np.argsort(-self.log_evidence, kind="stable")]
        return Guesses(strongest_first.positions, strongest_first.picks, strongest_first.firm)

"""What fitting, estimating and checking need of a model, whichever it is."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np

from pfl_sim.inference.methods import Method
from pfl_sim.model.arrivals import Array
from pfl_sim.model.geometry import Floats, Indices, Mask
from pfl_sim.model.picks import spare_picks
from pfl_sim.recordings.corrections.base import Corrections

RANK_TOLERANCE = 1e-9  # a singular value this far below the largest is rounding


@dataclass(frozen=True, eq=False)
class Piece(ABC):
    """Measurements that are solved together: a frame, or a part of one."""

    frame: int
    entries: Indices  # the recording's measurements that it stands for
    start: float = field(default=0.0, kw_only=True)  # s on the recording's clock, if its measurements are on one

    @property
    def own(self) -> Indices:
        """The entries that are not just borrowed from the pieces on either side."""
        return self.entries

    @property
    def stop(self) -> float:
        return self.start

    def times_of(self, solution: "Solution") -> Floats:
        """When each source was heard, on the recording's clock."""
        return np.full(len(solution), self.start)

    @abstractmethod
    def sources_of(self, solution: "Solution") -> Indices:
        """For each entry, its source in the solution, or -1."""

    @abstractmethod
    def negated(self) -> Self:
        """As if the delays had the opposite sign."""


@dataclass(frozen=True, eq=False)
class Solution:
    """A piece's sources, one a row, in map metres. Arrays with two axes have a column for each sensor."""

    positions: Floats
    covariances: Floats
    existence: Floats
    rivals: Floats  # a distant position that fits nearly as well, or NaN
    places: Indices  # in the piece: the sensor's measurement of the source, or else the nearest free one, or -1
    weights: Floats  # 1 / that measurement's variance, in 1 / s², if the position rests on it; else 0
    residuals: Floats  # s; NaN where there is no measurement
    log_evidence: float  # for these sources, against everything being clutter
    crowded: Mask | bool = False  # whether the measurements were too many for the search to be sure of a source
    withheld: int = 0  # sources that are left out for that reason

    def __len__(self) -> int:
        return len(self.positions)

    @staticmethod
    def joined(parts: list["Solution"]) -> "Solution":
        """The sources of several pieces. `places` still count within each source's own piece."""
        columns = ("positions", "covariances", "existence", "rivals", "places", "weights", "residuals")
        return Solution(
            **{name: np.concatenate([getattr(part, name) for part in parts]) for name in columns},
            log_evidence=sum(part.log_evidence for part in parts),
            crowded=np.concatenate([np.broadcast_to(part.crowded, len(part)) for part in parts]),
            withheld=sum(part.withheld for part in parts),
        )

    @property
    def firm(self) -> Mask:
        return self.weights > 0

    def holders(self, places: int) -> Indices:
        """For each of the piece's places, the source that rests on it, or -1. One more entry answers for -1."""
        holders = np.full(places + 1, -1)
        holders[self.places[self.firm]] = np.nonzero(self.firm)[0]
        return holders


class Known(NamedTuple):
    """What learning must leave as it is."""

    noise: bool
    p_d: float | None
    clutter_mean: float | None
    finest: float  # s: the least noise that the measurements' rounding allows

    @property
    def is_complete(self) -> bool:
        return self.noise and self.p_d is not None and self.clutter_mean is not None


class Rates(NamedTuple):
    """For each receiver."""

    p_d: Floats  # of the sources found, on average
    clutter_mean: Floats  # for each frame, or for each second of a stream


PieceType = TypeVar("PieceType", bound=Piece)


@dataclass(frozen=True, eq=False)
class Model(ABC, Generic[PieceType]):
    """A model with a value for every parameter. A *sensor* is a pair of receivers for delays, and one for arrivals."""

    name: ClassVar[str]
    timed: ClassVar[bool]  # whether a source has an unknown emission time

    array: Array  # as corrected
    corrections: Corrections = field(default_factory=Corrections, kw_only=True)

    @property
    def unknowns(self) -> int:
        """Of a source."""
        return self.array.space.region.dimension + self.timed

    @property
    @abstractmethod
    def noise_std(self) -> float:
        """Of one sensor's measurement, in s."""

    @abstractmethod
    def across(self, values: Floats) -> Floats:
        """(n, sensors, ...) from (n, receivers, ...): what the sensors measure of a quantity at each receiver."""

    @cached_property
    def signs(self) -> Floats:
        """(sensors, receivers): how each receiver's arrival enters each sensor's measurement."""
        return self.across(np.eye(len(self.array.receivers))[None])[0]

    @abstractmethod
    def restarted(self, noise_std: float, pieces: list[PieceType], known: Known) -> Self:
        """A first guess with this noise, under which any plausible source is found."""

    @abstractmethod
    def with_noise(self, noise_std: float) -> Self:
        """With plain Gaussian noise of this size."""

    @abstractmethod
    def solve(self, piece: PieceType, method: Method, seed: int) -> Solution:
        """Every piece has the same random numbers, wherever it is in a file."""

    def solve_again(self, piece: PieceType, earlier: Solution, method: Method, seed: int) -> Solution:
        """Which sources of a solution under other parameters still hold. It need not look for new ones."""
        return self.solve(piece, method, seed)

    def solve_thoroughly(self, piece: PieceType, method: Method, seed: int) -> Solution:
        """For the results, with any checks that would take too long while a model is being fitted."""
        return self.solve(piece, method, seed)

    @abstractmethod
    def learnt(self, pieces: list[PieceType], solutions: list[Any], known: Known) -> Self:
        """With the parameters that suit these solutions best. With None for each, those that suit clutter alone."""

    @abstractmethod
    def log_likelihood_of_clutter(self, piece: PieceType) -> float:
        """That the piece has no source. A solution's log evidence adds to it."""

    @abstractmethod
    def most_spare(self, piece: PieceType) -> int:
        """How many measurements a source could have in this piece beyond those that fix it."""

    @abstractmethod
    def rates(self, pieces: list[PieceType], solutions: list[Any]) -> Rates:
        """What `--p-d` and `--clutter-mean` stand for."""

    def spare(self, firm: Mask) -> Indices:
        """For each source, the measurements beyond those that fix it: its degrees of freedom."""
        return spare_picks(firm, self.unknowns).clip(0)

    def details(self) -> dict[str, float]:
        """The parameters that no option sets."""
        return {}

    def sensitivities(self, positions: Floats, weights: Floats) -> Floats:
        """(n, sensors, 3): each measurement's gradient in standard deviations, with any emission time taken out."""
        gradients = self.across(self.array.range_gradients(positions)) * self.array.space.region.free
        return self.whitened(gradients / self.array.speed, weights)

    def whitened(self, values: Floats, weights: Floats) -> Floats:
        """(n, sensors, ...) in s, as standard deviations; with an emission time, from their weighted mean."""
        weights = weights.reshape(weights.shape + (1,) * (values.ndim - 2))
        values = np.where(weights > 0, values, 0)
        if self.timed:
            values = values - (weights * values).sum(axis=1, keepdims=True) / weights.sum(axis=1, keepdims=True).clip(
                1e-300
            )
        return values * np.sqrt(weights)

"""What a correction must provide, and a set of them with their values."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np

from pfl_sim.model.arrivals import Array
from pfl_sim.model.geometry import Floats, Indices
from pfl_sim.recordings.site import Site


class Description(NamedTuple):
    finding: str  # a noun phrase, for where another cause would do as well
    warning: str  # for where none would; of a receiver, the words that follow its name


class Correction(ABC):
    """Its `values` are (receivers, size), or (1, size) if the whole array shares them. Zeros change nothing.

    Sources are at `points` in local metres, and `times` are seconds on the recording's clock.
    """

    name: ClassVar[str]
    per_receiver: ClassVar[bool]
    automatic: ClassVar[bool]  # whether it is applied unasked, or only reported

    @abstractmethod
    def columns(self, array: Array, points: Floats, times: Floats) -> Floats:
        """(sources, receivers, size): the seconds by which one unit of each value delays each arrival."""

    @abstractmethod
    def prior_std(self, array: Array, seconds: float) -> Floats:
        """(size,): of independent values that shift arrivals by about so many seconds."""

    @abstractmethod
    def describe(self, values: Floats, receiver: int | None, array: Array, site: Site) -> Description:
        """Of one receiver, or with None of the array as a whole. `array` is as it was stated."""

    def on_array(self, values: Floats, array: Array) -> Array:
        """One way to be applied: to the receivers or the propagation."""
        return array

    def lateness(self, values: Floats, receivers: Indices, times: Floats | float) -> Floats | float:
        """The other way: as seconds to take off what these receivers measured at these times."""
        return 0.0


@dataclass(frozen=True, eq=False)
class Corrections:
    values: Mapping[Correction, Floats] = field(default_factory=dict)

    def plus(self, correction: Correction, step: Floats) -> "Corrections":
        return Corrections({**self.values, correction: self.values.get(correction, 0.0) + step})

    def on_array(self, stated: Array) -> Array:
        for correction, values in self.values.items():
            stated = correction.on_array(values, stated)
        return stated

    def lateness(self, receivers: Indices, times: Floats | float) -> Floats:
        late = np.zeros(np.broadcast(receivers, times).shape)
        for correction, values in self.values.items():
            late += correction.lateness(values, receivers, times)
        return late

    def lags(self, stated: Array, points: Floats, times: Floats) -> Floats:
        """(sources, receivers): the seconds from each emission to its arrival, as the receiver would time it."""
        array = self.on_array(stated)
        late = self.lateness(np.arange(len(array.receivers)), times[:, None])
        return array.propagation.ranges(points, array.receivers) / array.speed + late


class Term(NamedTuple):
    """One thing that can be wrong: a correction at one receiver, or for the whole array."""

    correction: Correction
    receiver: int | None

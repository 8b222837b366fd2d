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
    option: ClassVar[str]  # its name in `--fit`
    cause: ClassVar[str]  # a noun phrase, for where it would do as well as another
    per_receiver: ClassVar[bool]
    automatic: ClassVar[bool]  # whether it is applied unasked, or only reported

    def sizes(self, size: int) -> tuple[int, ...]:
        """How many of its first values a fault may take, with the rest left at zero."""
        return (size,)

    def stated_std(self) -> Floats | float:
        """(receivers, 1): how far off the user says that each may be, or NaN. At 0 it is held fixed."""
        return np.nan

    @abstractmethod
    def columns(self, array: Array, points: Floats, times: Floats) -> Floats:
        """(sources, receivers, size): the seconds by which one unit of each value delays each arrival."""

    @abstractmethod
    def prior_std(self, array: Array, seconds: float) -> Floats:
        """(size,): of independent values that shift arrivals by about so many seconds."""

    @abstractmethod
    def describe(self, values: Floats, receiver: int | None, array: Array, site: Site) -> Description:
        """Of one receiver, or with None of the array as a whole. `array` is as it was stated."""

    @abstractmethod
    def summary(self, values: Floats, array: Array, site: Site) -> str:
        """For the printed settings."""

    def on_array(self, values: Floats, array: Array) -> Array:
        """One way to be applied: to the receivers or the propagation."""
        return array

    def lateness(self, values: Floats, receivers: Indices, times: Floats | float) -> Floats | float:
        """Another: as seconds to take off what these receivers measured at these times."""
        return 0.0

    def pace(self, values: Floats, times: Floats | float) -> Floats | float:
        """The third: as a factor on the array's speed at these times."""
        return 1.0

    def settings(self, values: Floats, array: Array) -> dict[str, float]:
        """For the result, if the whole array shares its values. `array` is as it was stated."""
        return {}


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

    def pace(self, times: Floats | float) -> Floats:
        pace = np.ones(np.shape(times))
        for correction, values in self.values.items():
            pace *= correction.pace(values, times)
        return pace

    def steadied(self, receivers: Indices, start: float, times: Floats) -> Floats:
        """Times after `start`, as true clocks would have them if the speed were always the array's.

        A faster wave is the same as a slower clock, so each gap between two arrivals is stretched by its pace.
        """
        times = times - self.lateness(receivers, start + times)
        order = np.argsort(times)
        gaps = np.diff(times[order], prepend=0.0)
        times[order] += np.cumsum(gaps * (self.pace(start + times[order]) - 1))
        return times

    def lags(self, stated: Array, points: Floats, times: Floats) -> Floats:
        """(sources, receivers): the seconds from each emission to its arrival, as the receiver would time it."""
        array = self.on_array(stated)
        late = self.lateness(np.arange(len(array.receivers)), times[:, None])
        return array.propagation.ranges(points, array.receivers) / (array.speed * self.pace(times)[:, None]) + late


class Term(NamedTuple):
    """One thing that can be wrong: a correction at one receiver, or for the whole array."""

    correction: Correction
    receiver: int | None
    size: int  # one of the correction's `sizes`

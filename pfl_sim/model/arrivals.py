"""The model of arrival times: a source emits at an unknown time, and each receiver hears it or not.

docs/method.md has the equations.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.special import expit

from pfl_sim.model.geometry import NEVER, Floats, Indices, Plane, best_plane
from pfl_sim.model.propagation import Propagation
from pfl_sim.model.space import Space

ROUGH = 3.0  # how many times the noise a rough arrival has
FAINTER = (0.0, 2.5, 5.0)  # what each class of loudness takes off the log odds of being heard
ECHO_SCALES = (1 / 256, 1 / 32, 1 / 8, 1 / 2, 2.0, 16.0)  # mean lags of an echo, in crossings of the array
_ALWAYS = 40.0  # log odds whose probability rounds to 1
NEAREST = 0.1  # of the receivers' spacing; nearer than that, a source is hardly heard better


@dataclass(frozen=True, eq=False)
class Pulses:
    """The arrivals of one stretch of time, by receiver and then by time."""

    receiver_of: Indices
    times: Floats  # s
    duration: float  # s, over which they were listened for
    reference: int = -1  # the receiver, if any, that delays were measured from: it has a pulse at 0 for every source

    def __len__(self) -> int:
        return len(self.times)


@dataclass(frozen=True, eq=False)
class Errors:
    """An arrival's error is Gaussian, or rough (Gaussian and wider), or a wrong peak (Cauchy)."""

    noise_std: float  # s
    rough_share: float = 0.0  # of the arrivals that are not wrong peaks
    wrong_share: float = 0.0
    wrong_width: float = 1.0  # s, the median size of a wrong peak's error

    @property
    def overall_std(self) -> float:
        """Of the arrivals that are not wrong peaks."""
        return self.noise_std * (1 + (ROUGH**2 - 1) * self.rough_share) ** 0.5

    def densities(self, errors: Floats, spreads: Floats | float = 0.0) -> Floats:
        """(3, ...): of errors as fine, as rough and as wrong peaks, from predictions with the variances `spreads`."""

        def gaussian(std: float) -> Floats:
            variances = std**2 + spreads
            return (1 - self.wrong_share) * np.exp(-0.5 * errors**2 / variances) / np.sqrt(2 * np.pi * variances)

        fine, rough, square = gaussian(self.noise_std), gaussian(ROUGH * self.noise_std), self.wrong_width**2 + spreads
        wrong = self.wrong_share * np.sqrt(square) / (np.pi * (square + errors**2))
        return np.array([(1 - self.rough_share) * fine, self.rough_share * rough, wrong])

    def weights(self, errors: Floats, spreads: Floats | float = 0.0) -> Floats:
        """In 1 / s², what each deserves in a fit, if it is not a wrong peak.

        As in Huber's loss, the weight falls as 1 / the error's size and not its square. That costs little if errors
        are rough one by one, and saves much if a whole event's are.
        """
        fine, rough, _ = self.densities(errors, spreads)
        is_fine = np.divide(fine, fine + rough, out=np.full_like(fine, not self.rough_share), where=fine > 0)
        return (is_fine + (1 - is_fine) / ROUGH) / (self.noise_std**2 * (1 + ROUGH * self.rough_share))


@dataclass(frozen=True, eq=False)
class Hearing:
    """A receiver hears a source with probability ceiling · expit(logit - falloff · ln(range / spacing) - fainter)."""

    ceiling: float
    logits: Floats | float = _ALWAYS  # for each receiver
    falloff: float = 0.0
    loudness: tuple[float, float, float] = (1.0, 0.0, 0.0)  # the share of sources in each class of FAINTER

    @staticmethod
    def everywhere(p_d: float) -> "Hearing":
        return Hearing(min(p_d, 1 - NEVER))

    def chances(self, log_ranges: Floats) -> Floats:
        """(..., receivers, classes) from `Array.log_ranges`."""
        return self.ceiling * expit((self.logits - self.falloff * log_ranges)[..., None] - np.array(FAINTER))


@dataclass(frozen=True, eq=False)
class Clutter:
    """False pulses come at a steady rate, and as echoes that follow any pulse at the same receiver."""

    rate: float  # a second, for one receiver
    echoes: Floats = field(default_factory=lambda: np.zeros(len(ECHO_SCALES)))  # of a pulse, at each of ECHO_SCALES
    factors: Floats | float = 1.0  # for each receiver, on both kinds


@dataclass(frozen=True, eq=False)
class Array:
    """Receivers, in local metres, that listen to a space."""

    receivers: Floats
    space: Space
    propagation: Propagation

    @property
    def speed(self) -> float:
        return self.propagation.speed

    @cached_property
    def baselines(self) -> Floats:
        return self.propagation.baselines(self.receivers)

    @cached_property
    def aperture(self) -> float:
        return float(self.baselines.max())

    @cached_property
    def spacing(self) -> float:
        """The usual distance from a receiver to the next one."""
        nearest = np.where(self.baselines > 0, self.baselines, np.inf).min(axis=1)
        return max(float(np.median(nearest)), self.aperture / len(self.receivers))

    @cached_property
    def on_map(self) -> Floats:
        return self.space.to_map(self.receivers)

    @cached_property
    def plane(self) -> Plane:
        """The plane that fits the receivers best, in map metres."""
        return best_plane(self.on_map, self.space.region.free)

    @property
    def crossing(self) -> float:
        """The longest time between two arrivals from one source, in s."""
        return self.aperture / self.speed

    @property
    def unknowns(self) -> int:
        """Of a source: its free coordinates and its emission time."""
        return self.space.region.dimension + 1

    @property
    def fewest(self) -> int:
        """The arrivals that a source needs: enough to fix it, or all that the array can give."""
        return min(self.unknowns, len(self.receivers))

    def ranges(self, points: Floats) -> Floats:
        """(points, receivers), from points in map metres."""
        return self.propagation.ranges(self.space.to_local(points), self.receivers)

    def travel_times(self, points: Floats) -> Floats:
        """(points, receivers), in s."""
        return self.ranges(points) / self.speed

    def range_gradients(self, points: Floats) -> Floats:
        """(points, receivers, 3), for each map metre."""
        local = self.propagation.range_gradients(self.space.to_local(points), self.receivers)
        return local @ self.space.jacobian(points)

    def log_ranges(self, points: Floats) -> Floats:
        """What hearing falls with. Close to a receiver it levels off."""
        return np.log(NEAREST + self.ranges(points) / self.spacing)


@dataclass(frozen=True, eq=False)
class ArrivalSetup:
    """Everything that an estimator may know before it sees an arrival."""

    array: Array
    errors: Errors
    hearing: Hearing
    clutter: Clutter
    source_rate: float  # emissions a second, in the whole region

"""Frames of arrival times, for the tracker."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from pfl_sim.compiling.by_reference import by_reference
from pfl_sim.compiling.jit import compiled
from pfl_sim.inference.search.arrivals.likelihood import chances_to_hear
from pfl_sim.inference.search.arrivals.structures import Model, pack_model, pack_pulses
from pfl_sim.model.arrivals import FAINTER, ArrivalSetup, Pulses
from pfl_sim.model.compiled.algebra import vector_at
from pfl_sim.model.compiled.projection import place
from pfl_sim.model.compiled.propagation import range_from
from pfl_sim.model.geometry import Floats, Mask
from pfl_sim.tracking.gaussian_sum import NEGLIGIBLE, Measurements, Posteriors, update_sources
from pfl_sim.tracking.gaussians import POSITION, log_sum
from pfl_sim.tracking.kernel import EMISSION, SIZE, Sensors
from pfl_sim.tracking.motion import LOG_SWERVE
from pfl_sim.tracking.scans import Detections, Predicted


class _Window(NamedTuple):
    """When a frame's sources may be heard, as a Gaussian in metres."""

    middle: float
    variance: float
    speed: float
    timed: bool  # as in `ArrivalScan`


@by_reference
class _Priors(NamedTuple):
    """Of each source's position and emission time, and of its being heard."""

    means: Floats
    covariances: Floats
    drifts: Floats  # (sources, SIZE): how the state moves with the emission time
    chances: Floats  # (sources, receivers, classes of loudness)
    p_d: Floats  # (sources, receivers): their mean over the classes

    @classmethod
    def empty(cls, sources: int, receivers: int) -> "_Priors":
        shapes = (SIZE,), (SIZE, SIZE), (SIZE,), (receivers, len(FAINTER)), (receivers,)
        return cls._make(np.empty((sources, *shape)) for shape in shapes)


@lru_cache(maxsize=2)
def _receivers(setup: ArrivalSetup) -> Sensors:
    model = pack_model(setup)
    return Sensors(model.receivers, model.receivers, False, model.errors, model.medium)


class ArrivalScan:
    """Picks are places among the pulses.

    Args:
        timed: whether the pulses' times count from the frame's own. Otherwise they say nothing of when it was.
        search: finds the sources among some pulses, with their odds at the setup's rate, and their emission times.
    """

    slack = -LOG_SWERVE  # a prediction that is off makes right peaks pass for wrong ones, at a few units each

    def __init__(
        self, setup: ArrivalSetup, pulses: Pulses, timed: bool, search: Callable[[Pulses], Detections]
    ) -> None:
        self._setup, self._pulses, self._timed, self._search = setup, pulses, timed, search
        self._array, self.size = setup.array, len(pulses)
        first, last = (pulses.times.min(), pulses.times.max()) if self.size else (0.0, 0.0)
        self._middle, self._window = (first + last) / 2, last - first + self._array.crossing

    @cached_property
    def _measured(self) -> Measurements:
        packed = pack_pulses(self._setup, self._pulses)
        return Measurements(packed.times, packed.starts, packed.rarity)

    def update(self, predicted: Predicted, taken: Mask) -> Detections:
        model, speed = pack_model(self._setup), float(self._array.speed)
        # The emission time is a Gaussian with the window's density at its peak.
        window = _Window(self._middle * speed, (self._window * speed) ** 2 / (2 * math.pi), speed, self._timed)
        priors = _Priors.empty(len(predicted.sounding), len(model.receivers))
        _set_priors(priors, Predicted._make(map(np.ascontiguousarray, predicted)), window, model)
        after = update_sources(
            priors.means,
            priors.covariances,
            predicted.sounding,
            priors.p_d,
            _receivers(self._setup),
            self._measured,
            taken,
        )
        _conclude(after, priors, model)
        positions, spreads = after.means[:, POSITION], after.covariances[:, POSITION, POSITION]
        lags = after.means[:, EMISSION] * (self._timed / speed)
        return Detections(positions, spreads, after.log_ratios, after.picks, lags)

    def find(self, taken: Mask) -> Detections:
        left, pulses = np.flatnonzero(~taken[:-1]), self._pulses
        if len(left) < self._array.fewest:
            return Detections.nothing(len(self._array.receivers))
        found = self._search(replace(pulses, receiver_of=pulses.receiver_of[left], times=pulses.times[left]))
        log_ratios = found.log_ratios - math.log(self._setup.source_rate * self._window)
        return found._replace(
            log_ratios=log_ratios, picks=np.append(left, -1)[found.picks], lags=found.lags * self._timed
        )


@compiled
def _set_priors(priors: _Priors, predicted: Predicted, window: _Window, model: Model) -> None:
    """A source sounded so that it is heard in the window, and it moves while that time is uncertain."""
    for j in range(len(priors.means)):
        there, due, ranges = place(model.medium.projection, vector_at(predicted.positions, j)), 0.0, 0.0
        for r in range(len(model.receivers)):
            distance, _ = range_from(model.medium, there, vector_at(model.receivers, r))
            chances, priors.p_d[j, r] = chances_to_hear(model, r, distance), 0.0
            for c in range(len(chances)):
                priors.chances[j, r, c] = max(chances[c], NEGLIGIBLE)
                priors.p_d[j, r] += model.loudness[c] * priors.chances[j, r, c]
            due, ranges = due + priors.p_d[j, r], ranges + priors.p_d[j, r] * distance

        emission, drift = window.middle - ranges / due, priors.drifts[j]
        priors.means[j, EMISSION], drift[EMISSION] = emission, 1.0
        for a in range(EMISSION):
            drift[a] = predicted.velocities[j, a] * window.timed / window.speed
            priors.means[j, a] = predicted.positions[j, a] + drift[a] * (emission - predicted.lags[j] * window.speed)
        for a in range(SIZE):
            for b in range(SIZE):
                spread = predicted.covariances[j, a, b] if a != EMISSION and b != EMISSION else 0.0
                priors.covariances[j, a, b] = spread + window.variance * drift[a] * drift[b]


@compiled
def _conclude(after: Posteriors, priors: _Priors, model: Model) -> None:
    """Correct the sensor loop's answer in place, in two ways."""
    for j in range(len(after.means)):
        # The covariance is that of the position at the mean emission time, and not at the uncertain one.
        C, drift, t = after.covariances[j], priors.drifts[j], EMISSION
        for a in range(EMISSION):
            for b in range(EMISSION):
                C[a, b] += drift[a] * drift[b] * C[t, t] - (drift[a] * C[t, b] + drift[b] * C[t, a])

        # The loop gives each receiver its mean chance, but a source is equally loud to them all.
        total = -math.inf
        for c in range(len(model.loudness)):
            log_ratio = math.log(model.loudness[c]) if model.loudness[c] > 0.0 else -math.inf
            for r in range(len(model.receivers)):
                own, mean = priors.chances[j, r, c], priors.p_d[j, r]
                log_ratio += math.log(own / mean if after.picks[j, r] >= 0 else (1.0 - own) / (1.0 - mean))
            total = log_sum(total, log_ratio)
        after.log_ratios[j] += total

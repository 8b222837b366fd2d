"""One step's measurement under a model: its exact likelihood, and the Gaussian one that flows follow."""

from typing import NamedTuple

import numpy as np

from pfl_sim.filtering.functions import wrapped
from pfl_sim.filtering.model import Parts
from pfl_sim.filtering.precision import Precision
from pfl_sim.flow.kernels import Linearization
from pfl_sim.model.geometry import Floats

_FAR = 2.0  # standard deviations
_NUDGE = 1e-4  # the share of a residual over which the density's slope is taken


class Observation(NamedTuple):
    model: Parts
    step: int  # counted from 1
    value: Floats  # z

    def residuals(self, centres: Floats) -> Floats:
        return wrapped(self.value - centres, self.model.h.angles)

    def log_likelihood(self, points: Floats) -> Floats:
        """From (..., n) to (...). A state at which the model gives NaN is impossible."""
        centres = self.model.h(points.reshape(-1, points.shape[-1]), self.step)
        return self.log_density(centres).reshape(points.shape[:-1])

    def log_density(self, centres: Floats) -> Floats:
        sensor = self.model.sensor
        if sensor.gaussian:
            logs = sensor.gaussian_log_density(self.residuals(centres))
        else:
            logs = sensor.log_density(centres + self.residuals(centres) if self.model.h.angles else self.value, centres)
        return np.where(logs < np.inf, logs, -np.inf)

    def linearize(self, points: Floats) -> Linearization:
        """At points (K, n). An information that is the same at all of them comes once, as (1, n, n)."""
        centres = self.model.h(points, self.step)
        return self._linearize(points, centres, self.model.sensor.precision(centres))

    def linearize_robustly(self, points: Floats) -> Linearization:
        """The same, but a far-off entry counts only as much as the exact density pulls on it."""
        centres = self.model.h(points, self.step)
        precision = self.model.sensor.precision(centres)
        if not self.model.sensor.gaussian:
            precision = precision.scaled(np.sqrt(self._trust(centres, precision)))
        return self._linearize(points, centres, precision)

    def _trust(self, centres: Floats, precision: Precision) -> Floats:
        """For each far-off entry, the exact log-density's slope over the Gaussian one's; at most 1, and 1 if near."""
        residuals, trust = self.residuals(centres), np.ones_like(centres)
        squares = precision.diagonal * residuals**2
        point, entry = np.nonzero(squares > _FAR**2)
        if len(point):
            nudges = _NUDGE * residuals[point] * (entry[:, None] == np.arange(centres.shape[1]))
            gains = self.log_density(centres[point] + nudges) - self.log_density(centres)[point]
            trust[point, entry] = np.where(gains > 0, np.minimum(gains / (_NUDGE * squares[point, entry]), 1.0), 1.0)
        return trust

    def _linearize(self, points: Floats, centres: Floats, precision: Precision) -> Linearization:
        return precision.linearization(self.residuals(centres), self.model.h.jacobian(points, self.step))

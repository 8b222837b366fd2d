"""One step's measurement under a model: its exact likelihood, and the Gaussian one that flows follow."""

from typing import NamedTuple

import numpy as np

from pfl_sim.filtering.functions import RELATIVE_STEP, wrapped
from pfl_sim.filtering.model import Parts
from pfl_sim.filtering.noise import GaussianLaw
from pfl_sim.filtering.precision import Precision
from pfl_sim.flow.kernels import Linearization
from pfl_sim.model.geometry import Floats

_FAR = 2.0  # standard deviations, beyond which an entry may be an outlier


class Observation(NamedTuple):
    """It has only the entries that were seen, and so has its model. No filter need know of gaps."""

    model: Parts
    value: Floats  # z

    @classmethod
    def of(cls, model: Parts, value: Floats) -> "Observation":
        """NaN is a gap."""
        if not np.isnan(value).any():
            return cls(model, value)
        seen = np.flatnonzero(~np.isnan(value))
        return cls(model.seeing(seen), value[seen])

    def centres(self, points: Floats) -> Floats:
        return self.model.h(points, self.model.step)

    def jacobian(self, points: Floats) -> Floats:
        return self.model.h.jacobian(points, self.model.step)

    def residuals(self, centres: Floats) -> Floats:
        return wrapped(self.value - centres, self.model.h.angles)

    def log_likelihood(self, points: Floats) -> Floats:
        """From (..., n) to (...). A state at which the model gives NaN is impossible."""
        rows = points.reshape(-1, points.shape[-1])
        return self.log_density(self.centres(rows), rows).reshape(points.shape[:-1])

    def log_density(self, centres: Floats, points: Floats) -> Floats:
        sensor = self.model.sensor
        if isinstance(sensor, GaussianLaw):
            logs = sensor.log_density_of(self.residuals(centres))
        else:
            values = centres + self.residuals(centres) if self.model.h.angles else self.value
            logs = sensor.log_density(values, centres, points)
        return np.where(logs < np.inf, logs, -np.inf)

    def linearize(self, points: Floats) -> Linearization:
        """At points (K, n). An information that is the same at all of them comes once, as (1, n, n)."""
        centres = self.centres(points)
        precision = self.model.sensor.precision(centres, points)
        return precision.linearization(self.residuals(centres), self.jacobian(points))

    def linearize_robustly(self, points: Floats) -> Linearization:
        """The same, but a far-off entry counts only as much as the exact density pulls on it."""
        centres = self.centres(points)
        precision = self.robust_precision(centres, points)
        return precision.linearization(self.residuals(centres), self.jacobian(points))

    def robust_precision(self, centres: Floats, points: Floats) -> Precision:
        precision = self.model.sensor.precision(centres, points)
        return precision if self.model.sensor.gaussian else precision.scaled(np.sqrt(self.trust(centres, points)))

    def trust(self, centres: Floats, points: Floats) -> Floats:
        """For each far-off entry, the exact log-density's slope over the Gaussian one's; at most 1, and 1 if near."""
        residuals, trust = self.residuals(centres), np.ones_like(centres)
        squares = self.model.sensor.precision(centres, points).diagonal * residuals**2
        point, entry = np.nonzero(squares > _FAR**2)
        if len(point):
            nudges = RELATIVE_STEP * residuals[point] * (entry[:, None] == np.arange(centres.shape[1]))
            gains = self.log_density(centres[point] + nudges, points[point]) - self.log_density(centres, points)[point]
            ratios = gains / (RELATIVE_STEP * squares[point, entry])
            trust[point, entry] = np.where(gains > 0, np.minimum(ratios, 1.0), 1.0)
        return trust

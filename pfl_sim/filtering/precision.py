"""R⁻¹, the precision of a measurement's noise, which is cheaper to use where its entries are independent."""

from typing import NamedTuple

import numpy as np

from pfl_sim.flow.kernels import Linearization
from pfl_sim.flow.stacks import cholesky, diagonal_matrices, diagonals, inverse, is_diagonal, log_determinants, times
from pfl_sim.model.geometry import Floats


class Independent(NamedTuple):
    diagonal: Floats  # (points, m), or (1, m) if all points share it

    @property
    def covariances(self) -> Floats:
        return diagonal_matrices(1 / self.diagonal)

    def times(self, residuals: Floats) -> Floats:
        return self.diagonal * residuals

    def whitened(self, columns: Floats) -> Floats:
        """R^(-1/2) times a stack of matrices."""
        return np.sqrt(self.diagonal)[..., None] * columns

    def log_densities(self, residuals: Floats) -> Floats:
        """Of each entry."""
        return (np.log(self.diagonal / (2 * np.pi)) - self.diagonal * residuals**2) / 2

    def scaled(self, factors: Floats) -> "Independent":
        """With each entry's standard deviation divided by its factor."""
        return Independent(factors**2 * self.diagonal)

    def linearization(self, residuals: Floats, H: Floats) -> Linearization:
        if _one_sensor_each(H):
            slopes = diagonals(H)
            return Linearization(diagonal_matrices(self.diagonal * slopes**2), slopes * self.times(residuals))
        weighted = (self.diagonal[..., None] * H).mT
        return Linearization(weighted @ H, times(weighted, residuals))


class Correlated(NamedTuple):
    matrices: Floats  # (points, m, m), or (1, m, m) if all points share it

    @property
    def diagonal(self) -> Floats:
        return diagonals(self.matrices)

    @property
    def covariances(self) -> Floats:
        return inverse(self.matrices)

    def times(self, residuals: Floats) -> Floats:
        return times(self.matrices, residuals)

    def whitened(self, columns: Floats) -> Floats:
        return cholesky(self.matrices).mT @ columns

    def log_densities(self, residuals: Floats) -> Floats:
        return (log_determinants(self.matrices / (2 * np.pi)) - np.sum(residuals * self.times(residuals), axis=-1)) / 2

    def scaled(self, factors: Floats) -> "Correlated":
        return Correlated(factors[:, None] * factors[..., None] * self.matrices)

    def linearization(self, residuals: Floats, H: Floats) -> Linearization:
        return Linearization.of(residuals, H, self.matrices)


Precision = Independent | Correlated


def _one_sensor_each(H: Floats) -> bool:
    """Whether each entry of the state has a sensor to itself, as a field has. HᵀR⁻¹H then needs no product."""
    m, n = H.shape[1:]
    return m == n and is_diagonal(H)

"""Smooth functions of time over a recording."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from pfl_sim.model.geometry import Floats


class Curve(NamedTuple):
    """The first coefficient is the value at `start`, and the second a steady change from there to `stop`.

    The rest bend it. They are Chebyshev's polynomials, moved to be 0 at the start and to span 1.
    """

    start: float = 0.0  # s on the recording's clock
    stop: float = 1.0
    size: int = 1  # coefficients; with one it is a constant

    @property
    def sizes(self) -> tuple[int, ...]:
        """The numbers of coefficients that are tried: the degrees 0, 1, 2, 4 and so on, and the highest."""
        return tuple(sorted({1, self.size, *(2**k + 1 for k in range((self.size - 1).bit_length()))}))

    @property
    def prior(self) -> Floats:
        """Each coefficient's likely size, which falls as a random walk's do."""
        return 1 / np.arange(self.size).clip(1)

    @property
    def times(self) -> Floats:
        """Enough of them to draw it."""
        return np.linspace(self.start, self.stop, 20 * self.size)

    def basis(self, times: Floats | float) -> Floats:
        """(..., size). Beyond its ends the curve is level."""
        within = np.clip(2 * (np.asarray(times) - self.start) / (self.stop - self.start) - 1, -1, 1)
        basis = (chebvander(within, self.size - 1) - chebvander(-1, self.size - 1)) / 2
        basis[..., 0] = 1
        return basis.reshape(*within.shape, self.size)

    def at(self, coefficients: Floats, times: Floats | float) -> Floats:
        return (self.basis(times) * coefficients).sum(axis=-1)

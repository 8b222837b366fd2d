"""BS's prior where the region has no edge: what `births.wide_births` becomes with countless kernels.

Each coordinate is a uniform mean plus a normal offset, held as slabs of equal probability.
"""

import numpy as np
from scipy.special import ndtr

from pfl_sim.inference.paper.delays.prior_particles import Part
from pfl_sim.model.geometry import Floats

_SLABS = 128  # on each axis; a power of two, so that picking one rounds nothing
_TAIL = 1e-3  # the probability beyond the outermost edges, which is moved within them
_MANY = 50_000 * _SLABS  # particles; with fewer, the calls for so many parts cost more than they save


def _integral_of_ndtr(t: Floats) -> Floats:
    return t * ndtr(t) + np.exp(-t * t / 2) / np.sqrt(2 * np.pi)


def _probability_below(x: Floats, spread: float, std: float) -> Floats:
    """The distribution function of U(-spread/2, spread/2) + N(0, std²)."""
    return std / spread * (_integral_of_ndtr((x + spread / 2) / std) - _integral_of_ndtr((x - spread / 2) / std))


class WidePrior:
    """About a centred region with these sides. `width` and `spread` are as in `wide_births`."""

    def __init__(self, sides: Floats, width: float, spread: float) -> None:
        std = width / np.sqrt(12)
        x = np.linspace(-1, 1, 32 * _SLABS) * (spread / 2 + 4 * std)
        levels = np.linspace(0, 1, _SLABS + 1).clip(_TAIL, 1 - _TAIL)
        self._edges = np.outer(sides, np.interp(levels, _probability_below(x, spread, std), x))

    def parts(self, samples: int, rng: np.random.Generator) -> list[Part]:
        """Many particles come as a part for each slab of x, which spares a look-up and a quarter of the time."""
        x, y, z = self._edges
        if samples < _MANY:
            return [Part(samples, (x, y, z))]
        counts = rng.multinomial(samples, np.full(_SLABS, 1 / _SLABS))
        return [Part(count, (x[slab : slab + 2], y, z)) for slab, count in enumerate(counts.tolist())]

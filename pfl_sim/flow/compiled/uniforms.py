"""Uniform random numbers inside compiled loops: many SFC64 generators side by side, so that a step vectorises.

SFC64 is Chris Doty-Humphrey's generator, and the one that `streams` takes from NumPy. Each lane gives the bits that
`numpy.random.SFC64` gives from the same state. The number of lanes is fixed, so no number depends on the processor.
"""

from typing import Any

import numpy as np

from pfl_sim.flow.compiled.algebra import Vector
from pfl_sim.flow.compiled.jit import inlined

LANES = 256
Lanes = Any  # a NumPy record whose fields each have an entry for every lane
_CACHE_LINE = 64  # bytes

_ONE, _RIGHT_SHIFT, _LEFT_SHIFT, _ROTATION, _WRAP = (np.uint64(bits) for bits in (1, 11, 3, 24, 64 - 24))
_SIGN_AND_EXPONENT = np.uint64(12)  # bits of a float64
_BITS_OF_ONE = np.float64(1).view(np.uint64)


def new_lanes(**fields: type) -> Lanes:
    """Zeros that start on a cache line, since a vector that straddles two is slower to store."""
    layout = np.dtype([(name, kind, LANES) for name, kind in fields.items()], align=True)
    memory = np.zeros(layout.itemsize + _CACHE_LINE, np.uint8)
    return memory[-memory.ctypes.data % _CACHE_LINE :][: layout.itemsize].view(layout)[0]


def seed_generators(rng: np.random.Generator) -> Lanes:
    """Each lane gets 192 random bits. With equal counters, no lane can run into another's numbers for 2^64 steps."""
    generators = new_lanes(a=np.uint64, b=np.uint64, c=np.uint64, counter=np.uint64)
    generators["a"], generators["b"], generators["c"] = rng.integers(2**64, size=(3, LANES), dtype=np.uint64)
    return generators


@inlined
def _step(a: Any, b: Any, c: Any, counter: Any) -> tuple[float, tuple[Any, Any, Any, Any]]:
    """A number in [0, 1), and the next state."""
    bits = a + b + counter
    rotated = (c << _ROTATION) | (c >> _WRAP)
    # The top 52 bits become the fraction of a number in [1, 2). Converting an integer would vectorise on AVX-512 only.
    uniform = np.uint64((bits >> _SIGN_AND_EXPONENT) | _BITS_OF_ONE).view(np.float64) - 1.0
    return uniform, (b ^ (b >> _RIGHT_SHIFT), c + (c << _LEFT_SHIFT), rotated + bits, counter + _ONE)


@inlined
def next_in_cube(generators: Lanes, lane: int) -> Vector:
    """A lane's next three numbers."""
    a, b, c, counter = generators["a"], generators["b"], generators["c"], generators["counter"]
    x, state = _step(a[lane], b[lane], c[lane], counter[lane])
    y, state = _step(*state)
    z, state = _step(*state)
    a[lane], b[lane], c[lane], counter[lane] = state
    return x, y, z

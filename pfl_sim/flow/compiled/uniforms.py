"""Uniform random points inside compiled loops, from many SFC64 generators side by side, so that a step vectorises.

SFC64 is Chris Doty-Humphrey's generator, and the one that `streams` takes from NumPy. Each lane gives the words that
`numpy.random.SFC64` gives from the same state. The number of lanes is fixed, so no number depends on the processor.

One word is one point of the unit cube. Its bits are the leading 21 of each coordinate, which name a small cell. The
other 32 of each come from SplitMix64 (Steele, Lea and Flood, 2014) seeded with the word, and need not be worked out for
a point whose cell is of no interest.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pfl_sim.compiling.jit import inlined

LANES = 256
_CELL_BITS = 21
CELLS = 2**_CELL_BITS  # along each axis

Lanes = Any  # a NumPy record whose fields each have an entry for every lane
Word = Any  # an np.uint64. Numba would make a float of its sum with a plain integer.
Words = NDArray[np.uint64]
_word = np.uint64


def new_lanes(**fields: type) -> Lanes:
    return np.zeros(1, np.dtype([(name, kind, LANES) for name, kind in fields.items()], align=True))[0]


def seed_generators(rng: np.random.Generator) -> Lanes:
    """Each lane gets 192 random bits. With equal counters, no lane can run into another's numbers for 2^64 steps."""
    generators = new_lanes(a=np.uint64, b=np.uint64, c=np.uint64, counter=np.uint64)
    generators["a"], generators["b"], generators["c"] = rng.integers(2**64, size=(3, LANES), dtype=np.uint64)
    return generators


@inlined
def next_word(generators: Lanes, lane: int) -> Word:
    """One step of SFC64."""
    a, b, c, counter = generators["a"], generators["b"], generators["c"], generators["counter"]
    word, rotated = a[lane] + b[lane] + counter[lane], (c[lane] << _word(24)) | (c[lane] >> _word(64 - 24))
    a[lane], b[lane], c[lane] = b[lane] ^ (b[lane] >> _word(11)), c[lane] + (c[lane] << _word(3)), rotated + word
    counter[lane] += _word(1)
    return word


@inlined
def split_mix(seed: Word, index: int) -> Word:
    """SplitMix64's output number `index`, counted from 0."""
    z = seed + _word(index + 1) * _word(0x9E3779B97F4A7C15)
    z = (z ^ (z >> _word(30))) * _word(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> _word(27))) * _word(0x94D049BB133111EB)
    return z ^ (z >> _word(31))


@inlined
def cell_of(word: Word, axis: int) -> np.int32:
    """Which of the CELLS along an axis holds a word's point."""
    return np.int32((word >> _word(_CELL_BITS * axis)) & _word(CELLS - 1))


@inlined
def coordinate_of(word: Word, axis: int) -> float:
    """In [0, 1), with all of float64's 53 bits."""
    return float(cell_of(word, axis) + np.int64(split_mix(word, axis) >> _word(32)) / 2**32) / CELLS

"""The terms of a source's likelihood at one receiver."""

import math

from pfl_sim.compiling.jit import inlined, subroutine
from pfl_sim.flow.compiled.tdoa import count_below
from pfl_sim.inference.search.arrivals.structures import Heard, Model
from pfl_sim.model.arrivals import FAINTER, NEAREST
from pfl_sim.model.compiled.algebra import Vector
from pfl_sim.model.geometry import Indices


@subroutine
def chances_to_hear(model: Model, receiver: int, distance: float) -> Vector:
    """`Hearing.chances`: one for each class of loudness."""
    against = model.falloff * math.log(NEAREST + distance / model.spacing) - model.logits[receiver]
    odds = math.exp(min(against, 12.0))
    return (
        model.ceiling / (1.0 + odds),
        model.ceiling / (1.0 + odds * math.exp(FAINTER[1])),
        model.ceiling / (1.0 + odds * math.exp(FAINTER[2])),
    )


@inlined
def times_each(product: Vector, log_scale: float, factors: Vector) -> tuple[Vector, float]:
    """One more factor for each class of loudness. The products are kept in range by a common scale."""
    a, b, c = product[0] * factors[0], product[1] * factors[1], product[2] * factors[2]
    total = a + b + c
    if 1e-100 < total < 1e100 or total == 0.0:
        return (a, b, c), log_scale
    return (a / total, b / total, c / total), log_scale + math.log(total)


@subroutine
def nearest_free(heard: Heard, holder: Indices, receiver: int, time: float) -> tuple[int, int]:
    """The receiver's last arrival before a time and its first one after, of those that nobody holds; or -1."""
    first, stop = heard.starts[receiver], heard.starts[receiver + 1]
    after = count_below(heard.times, first, stop, time)
    before = after - 1
    while after < stop and holder[after] >= 0:
        after += 1
    while before >= first and holder[before] >= 0:
        before -= 1
    return before if before >= first else -1, after if after < stop else -1

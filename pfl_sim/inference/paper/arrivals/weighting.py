"""`flow.importance.sample_kernels` for states (x, y, z, u), with no sample ever stored.

As in `flow.compiled.weighting`, a sample is m + Lε, and one block of ε serves every proposal.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pfl_sim.compiling.jit import compiled, hot_loop
from pfl_sim.flow.compiled.intrinsics import exp2, larger
from pfl_sim.flow.compiled.weighting import HALF_LOG2E, LIGHTEST, NO_SAMPLE, UNDERFLOW
from pfl_sim.inference.paper.arrivals.measurement import STATE_SIZE
from pfl_sim.model.geometry import Floats

ONE = STATE_SIZE  # the place of the 1 in (ε, 1)


def terms_of(precision: type) -> np.dtype[Any]:
    """A proposal's terms. All rows but the last are affine functions of ε: its coefficients, then the constant."""
    rows = {
        "prior": (STATE_SIZE, ONE + 1),  # the sample, whitened by its kernel
        "place": (3, ONE + 1),  # its position, in half sides of the region
        "offset": (3, ONE + 1),  # from the receiver to it, in noise deviations like the rest
        "early": (1, ONE + 1),  # u less the measured lag
        "baseline": (3,),  # from the first receiver to this one
    }
    return np.dtype([(name, precision, shape) for name, shape in rows.items()])


class Sums(NamedTuple):
    """For each proposal, sums over its samples of weights in units of 2^shift."""

    shifts: Floats
    squares: Floats  # Σw²
    moments: Floats  # (proposals, 5, 5): the lower triangle of Σw (ε, 1)(ε, 1)ᵀ

    @staticmethod
    def empty(count: int) -> "Sums":
        return Sums(np.full(count, NO_SAMPLE), np.zeros(count), np.zeros((count, ONE + 1, ONE + 1)))


@hot_loop
def _affine(terms: NDArray[Any], row: int, normals: tuple[Any, ...]) -> Any:
    value = terms[row, ONE]
    for column in range(len(normals)):
        value += terms[row, column] * normals[column]
    return value


@hot_loop
def _weigh(normals: NDArray[Any], t: Any, log_weights: NDArray[Any]) -> Any:
    """Fill in the log₂ weights, but for a constant, and return the largest. The factors are lower triangular."""
    real = normals.dtype.type
    peak = nothing = real(NO_SAMPLE)
    for i in range(normals.shape[1]):
        e, f, g, h = normals[0, i], normals[1, i], normals[2, i], normals[3, i]
        # Each term depends on only the first few of ε.
        p, q = _affine(t.prior, 0, (e,)), _affine(t.prior, 1, (e, f))
        r, s = _affine(t.prior, 2, (e, f, g)), _affine(t.prior, 3, (e, f, g, h))
        inside = (abs(_affine(t.place, 0, (e,))) <= real(1)) & (abs(_affine(t.place, 1, (e, f))) <= real(1))
        inside &= abs(_affine(t.place, 2, (e, f, g))) <= real(1)
        x, y = _affine(t.offset, 0, (e, f, g)), _affine(t.offset, 1, (e, f, g))
        z = _affine(t.offset, 2, (e, f, g))
        a, b, c = x + t.baseline[0], y + t.baseline[1], z + t.baseline[2]
        residual = math.sqrt(x * x + y * y + z * z) - math.sqrt(a * a + b * b + c * c)
        residual += _affine(t.early, 0, (e, f, g, h))
        exponent = e * e + f * f + g * g + h * h - p * p - q * q - r * r - s * s - residual * residual
        log_weight = real(HALF_LOG2E) * exponent if inside else nothing
        log_weights[i], peak = log_weight, larger(peak, log_weight)
    return peak


@hot_loop
def _add_moments(normals: NDArray[Any], log_weights: NDArray[Any], shift: Any, moments: Floats) -> float:
    """Return Σw²."""
    real = normals.dtype.type
    sw = sww = se = sf = sg = sh = see = sfe = sff = sge = sgf = sgg = she = shf = shg = shh = real(0)
    for i in range(normals.shape[1]):
        e, f, g, h = normals[0, i], normals[1, i], normals[2, i], normals[3, i]
        w = exp2(larger(log_weights[i] - shift, real(LIGHTEST)))
        we, wf, wg, wh = w * e, w * f, w * g, w * h
        sw, sww, se, sf, sg, sh = sw + w, sww + w * w, se + we, sf + wf, sg + wg, sh + wh
        see, sfe, sff, sge, sgf = see + we * e, sfe + wf * e, sff + wf * f, sge + wg * e, sgf + wg * f
        sgg, she, shf, shg, shh = sgg + wg * g, she + wh * e, shf + wh * f, shg + wh * g, shh + wh * h
    totals, place = (see, sfe, sff, sge, sgf, sgg, she, shf, shg, shh, se, sf, sg, sh, sw), 0
    for row in range(ONE + 1):
        for column in range(row + 1):
            moments[row, column] += totals[place]
            place += 1
    return np.float64(sww)


@compiled
def accumulate(sums: Sums, normals: NDArray[Any], terms: NDArray[Any]) -> None:
    """Add a block of ε, as (4, samples) and zero on fixed axes, to every proposal's sums."""
    log_weights = np.empty(normals.shape[1], normals.dtype)
    for k in range(len(terms)):
        peak = _weigh(normals, terms[k], log_weights)
        if not peak > UNDERFLOW:
            continue
        if peak > sums.shifts[k]:
            older = 2.0 ** (sums.shifts[k] - peak)
            sums.shifts[k], sums.squares[k] = peak, older * older * sums.squares[k]
            for row in range(ONE + 1):
                for column in range(ONE + 1):
                    sums.moments[k, row, column] *= older
        sums.squares[k] += _add_moments(normals, log_weights, normals.dtype.type(sums.shifts[k]), sums.moments[k])

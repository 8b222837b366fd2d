"""`flow.importance.importance_sample` for many pairs, with no sample ever stored.

A sample is x = m + Lε, with (m, LLᵀ) the proposal and ε standard normal. A fused loop weights a block
of ε and keeps eleven running sums: Σw, Σw², Σwε and Σwεεᵀ. The same block serves every pair, which
leaves each pair's estimate unbiased.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pfl_sim.compiling.jit import compiled, hot_loop, inlined
from pfl_sim.flow.compiled.intrinsics import exp2, larger
from pfl_sim.flow.compiled.tdoa import hot_range_difference
from pfl_sim.model.compiled.algebra import (
    KERNEL_WIDTH,
    Symmetric,
    Triangular,
    Vector,
    blend,
    cholesky,
    congruence,
    covariance_at,
    determinant,
    inverse,
    lower_product,
    lower_times,
    plus,
    plus_outer,
    store_kernel,
    vector_at,
)
from pfl_sim.model.geometry import Floats, Indices

# A row of `sums` holds the moments of x - m laid out like a kernel, then these. Weights are in units of 2^SHIFT.
SHIFT, MASS, SQUARES, COLUMNS = range(KERNEL_WIDTH, KERNEL_WIDTH + 4)
# A block of normals has a row for each coordinate of ε, then one for the proposal's term of the log₂ weight.
_PROPOSAL_TERM, NORMAL_ROWS = 3, 4

HALF_LOG2E = 0.5 / math.log(2)  # exp(-t²/2) = 2^-(this · t²)
_ROOT_HALF_LOG2E = math.sqrt(HALF_LOG2E)
LIGHTEST = -62.0  # log₂ of a weight that rounds away beside the heaviest, and whose square still fits float32
UNDERFLOW = -1000.0  # log₂ of a weight that float64 barely holds
NO_SAMPLE = UNDERFLOW + LIGHTEST  # rounds away beside any weight that counts
DIVERGED_AT = 5.0  # diagonals of the region


class Pairs(NamedTuple):
    """One sensor's (kernel, measurement) pairs, after their flows."""

    kernels: Floats
    kernel_of: Indices  # for each pair, as are the next two
    proposals: Floats
    ranges: Floats
    sensor: Floats
    sigma: float
    half: Floats  # samples outside |x| <= half get no weight


class Terms(NamedTuple):
    """What one pair's weights depend on, in the samples' precision, and scaled so that each square is a log₂ density.

    The proposal is N(m, LLᵀ). In terms of ε, the kernel's exponent is -½|c + Bε|².
    """

    m: Vector
    L: Triangular
    c: Vector
    B: Triangular
    receiver_a: Vector
    receiver_b: Vector
    measured: float
    half: Vector


class BlockSums(NamedTuple):
    """Over one block, with weights w relative to the heaviest."""

    peak: float  # log₂ of the heaviest
    mass: float  # Σw
    squares: float  # Σw²
    first: Vector  # Σwε
    second: Symmetric  # Σwεεᵀ


@inlined
def _rounded(like: NDArray[Any], c: float, v: Vector) -> Vector:
    """c v, in an array's precision."""
    real = like.dtype.type
    return real(c * v[0]), real(c * v[1]), real(c * v[2])


@inlined
def terms_of(pairs: Pairs, pair: int, normals: NDArray[Any]) -> tuple[Terms, Triangular, float]:
    """One pair's terms; its L in metres; and the densities' constants, which `weigh_block` leaves out."""
    kernel = pairs.kernel_of[pair]
    m, L = vector_at(pairs.proposals, pair), cholesky(covariance_at(pairs.proposals, pair))
    kernel_factor = cholesky(covariance_at(pairs.kernels, kernel))
    W = inverse(kernel_factor)
    c, B = lower_times(W, plus(m, -1.0, vector_at(pairs.kernels, kernel))), lower_product(W, L)
    whitened, length = _ROOT_HALF_LOG2E, _ROOT_HALF_LOG2E / pairs.sigma
    terms = Terms(
        m=_rounded(normals, length, m),
        L=_rounded(normals, length, L[:3]) + _rounded(normals, length, L[3:]),
        c=_rounded(normals, whitened, c),
        B=_rounded(normals, whitened, B[:3]) + _rounded(normals, whitened, B[3:]),
        receiver_a=_rounded(normals, length, vector_at(pairs.sensor, 0)),
        receiver_b=_rounded(normals, length, vector_at(pairs.sensor, 1)),
        measured=normals.dtype.type(length * pairs.ranges[pair]),
        half=_rounded(normals, length, (pairs.half[0], pairs.half[1], pairs.half[2])),
    )
    return terms, L, determinant(L) / (determinant(kernel_factor) * pairs.sigma * math.sqrt(2 * math.pi))


@hot_loop
def weigh_block(normals: NDArray[Any], terms: Terms, log_weights: NDArray[Any]) -> BlockSums:
    """Fill in each sample's log₂ of kernel × likelihood / proposal, and sum the weights.

    It is two loops because one would need more vector registers than there are.
    """
    real = normals.dtype.type
    (mx, my, mz), (lxx, lyx, lzx, lyy, lzy, lzz) = terms.m, terms.L
    (cx, cy, cz), (bxx, byx, bzx, byy, bzy, bzz) = terms.c, terms.B
    hx, hy, hz = terms.half
    peak = nothing = real(NO_SAMPLE)
    for i in range(normals.shape[1]):
        e, f, g = normals[0, i], normals[1, i], normals[2, i]
        x, y, z = mx + lxx * e, my + lyx * e + lyy * f, mz + lzx * e + lzy * f + lzz * g
        residual = hot_range_difference((x, y, z), terms.receiver_a, terms.receiver_b) - terms.measured
        p, q, r = cx + bxx * e, cy + byx * e + byy * f, cz + bzx * e + bzy * f + bzz * g
        log_weight = normals[_PROPOSAL_TERM, i] - p * p - q * q - r * r - residual * residual
        log_weight = log_weight if (abs(x) <= hx) & (abs(y) <= hy) & (abs(z) <= hz) else nothing
        log_weights[i], peak = log_weight, larger(peak, log_weight)

    sw = sww = sx = sy = sz = sxx = sxy = sxz = syy = syz = szz = real(0)
    for i in range(normals.shape[1]):
        e, f, g = normals[0, i], normals[1, i], normals[2, i]
        w = exp2(larger(log_weights[i] - peak, real(LIGHTEST)))
        we, wf, wg = w * e, w * f, w * g
        sw, sww, sx, sy, sz = sw + w, sww + w * w, sx + we, sy + wf, sz + wg
        sxx, sxy, sxz = sxx + we * e, sxy + we * f, sxz + we * g
        syy, syz, szz = syy + wf * f, syz + wf * g, szz + wg * g
    wide: Any = np.float64
    second = wide(sxx), wide(sxy), wide(sxz), wide(syy), wide(syz), wide(szz)
    return BlockSums(wide(peak), wide(sw), wide(sww), (wide(sx), wide(sy), wide(sz)), second)


@inlined
def has_diverged(proposals: Floats, pair: int, half: Floats) -> bool:
    """Whether a proposal is not finite, has a negative variance, or lies or spreads far past the region."""
    (x, y, z), (xx, xy, xz, yy, yz, zz) = vector_at(proposals, pair), covariance_at(proposals, pair)
    extent = x * x + y * y + z * z + xx + abs(xy) + abs(xz) + yy + abs(yz) + zz
    bounded = extent <= (2 * DIVERGED_AT) ** 2 * (half[0] * half[0] + half[1] * half[1] + half[2] * half[2])
    return not (bounded and xx >= 0.0 and yy >= 0.0 and zz >= 0.0)


@inlined
def _add_block(sums: Floats, pair: int, block: BlockSums, L: Triangular, scale: float) -> None:
    """Turn sums over ε into sums over x - m = Lε, and add them in the larger of the two units of weight."""
    old, new, shift = 0.0, 1.0, block.peak + math.log2(scale)
    if sums[pair, MASS] > 0.0:
        common = max(shift, sums[pair, SHIFT])
        old, new, shift = 2.0 ** (sums[pair, SHIFT] - common), 2.0 ** (shift - common), common
    moments = lower_times(L, block.first) + congruence(L, block.second)
    for entry in range(KERNEL_WIDTH):
        sums[pair, entry] = old * sums[pair, entry] + new * moments[entry]
    sums[pair, MASS] = old * sums[pair, MASS] + new * block.mass
    sums[pair, SQUARES] = old * old * sums[pair, SQUARES] + new * new * block.squares
    sums[pair, SHIFT] = shift


@compiled
def accumulate(sums: Floats, normals: NDArray[Any], pairs: Pairs) -> int:
    """Add one block from `prepare_normals` to every pair's sums; return how many flows had diverged."""
    log_weights, diverged = np.empty(normals.shape[1], normals.dtype), 0
    for pair in range(len(sums)):
        if has_diverged(pairs.proposals, pair, pairs.half):
            diverged += 1
            continue
        terms, L, scale = terms_of(pairs, pair, normals)
        block = weigh_block(normals, terms, log_weights)
        if block.peak > UNDERFLOW:
            _add_block(sums, pair, block, L, scale)
    return diverged


@compiled
def summarize(sums: Floats, proposals: Floats, samples: int, flow_worth: float) -> tuple[Floats, Floats]:
    """Each pair's evidence and ESS. The proposals become the new kernels, in place.

    The flow's covariance counts as `flow_worth` samples beside the weighted ones.
    """
    evidence, ess = np.empty(len(sums)), np.empty(len(sums))
    for pair in range(len(sums)):
        mass = sums[pair, MASS]
        evidence[pair] = ess[pair] = 0.0
        if mass > 0.0:
            evidence[pair] = mass / samples * math.exp(math.log(2) * sums[pair, SHIFT])
            ess[pair] = mass * mass / sums[pair, SQUARES]
            trust = ess[pair] / (ess[pair] + flow_worth)
            # The samples' covariance is second / mass - first firstᵀ / mass².
            first = vector_at(sums, pair)
            C = blend(trust / mass, covariance_at(sums, pair), 1.0 - trust, covariance_at(proposals, pair))
            mean = plus(vector_at(proposals, pair), 1.0 / mass, first)
            store_kernel(proposals, pair, mean, plus_outer(C, -trust / (mass * mass), first, first))
    return evidence, ess


@compiled
def prepare_normals(normals: NDArray[Any], half: Floats) -> None:
    """Turn (NORMAL_ROWS, samples) standard normals into a block, in place. ε is zero on fixed axes."""
    for i in range(normals.shape[1]):
        square = 0.0
        for axis in range(3):
            if half[axis] == 0.0:
                normals[axis, i] = 0.0
            square += normals[axis, i] * normals[axis, i]
        normals[_PROPOSAL_TERM, i] = _ROOT_HALF_LOG2E * _ROOT_HALF_LOG2E * square

"""3-D vectors and matrices as tuples, which stay in registers where arrays would be allocated."""

import math

from pfl_sim.compiling.jit import inlined
from pfl_sim.model.geometry import Floats

Vector = tuple[float, float, float]
Symmetric = tuple[float, float, float, float, float, float]  # xx, xy, xz, yy, yz, zz
Triangular = tuple[float, float, float, float, float, float]  # lower, by columns: the same places
PLACES = ((0, 1, 2), (1, 3, 4), (2, 4, 5))  # of a matrix's entries in a Symmetric

# A kernel is a row with a Vector and then a Symmetric.
KERNEL_WIDTH = 3 + 6
MEAN, COVARIANCE = slice(0, 3), slice(3, KERNEL_WIDTH)
_SMALLEST_PIVOT = 1e-14  # relative to the diagonal: below it a pivot is rounding error


@inlined
def vector_at(rows: Floats, row: int) -> Vector:
    return rows[row, 0], rows[row, 1], rows[row, 2]


@inlined
def covariance_at(kernels: Floats, k: int) -> Symmetric:
    return kernels[k, 3], kernels[k, 4], kernels[k, 5], kernels[k, 6], kernels[k, 7], kernels[k, 8]


@inlined
def store_kernel(kernels: Floats, k: int, mean: Vector, covariance: Symmetric) -> None:
    kernels[k, 0], kernels[k, 1], kernels[k, 2] = mean
    kernels[k, 3], kernels[k, 4], kernels[k, 5], kernels[k, 6], kernels[k, 7], kernels[k, 8] = covariance


@inlined
def dot(u: Vector, v: Vector) -> float:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]


@inlined
def scaled(u: Vector, c: float) -> Vector:
    return c * u[0], c * u[1], c * u[2]


@inlined
def plus(u: Vector, c: float, v: Vector) -> Vector:
    """u + c v"""
    return u[0] + c * v[0], u[1] + c * v[1], u[2] + c * v[2]


@inlined
def times(P: Symmetric, v: Vector) -> Vector:
    """P v"""
    return dot((P[0], P[1], P[2]), v), dot((P[1], P[3], P[4]), v), dot((P[2], P[4], P[5]), v)


@inlined
def blend(a: float, P: Symmetric, b: float, Q: Symmetric) -> Symmetric:
    """a P + b Q"""
    return (
        a * P[0] + b * Q[0], a * P[1] + b * Q[1], a * P[2] + b * Q[2],
        a * P[3] + b * Q[3], a * P[4] + b * Q[4], a * P[5] + b * Q[5],
    )  # fmt: skip


@inlined
def plus_outer(P: Symmetric, c: float, u: Vector, v: Vector) -> Symmetric:
    """P + c (u vᵀ + v uᵀ) / 2"""
    h = 0.5 * c
    return (
        P[0] + c * u[0] * v[0], P[1] + h * (u[0] * v[1] + u[1] * v[0]),
        P[2] + h * (u[0] * v[2] + u[2] * v[0]), P[3] + c * u[1] * v[1],
        P[4] + h * (u[1] * v[2] + u[2] * v[1]), P[5] + c * u[2] * v[2],
    )  # fmt: skip


@inlined
def reciprocal(x: float) -> float:
    """1 / x, and 0 for the zero pivot of a fixed axis."""
    return 1.0 / x if x > 0.0 else 0.0


@inlined
def cholesky(P: Symmetric) -> Triangular:
    """L with L Lᵀ = P. A fixed axis gives a zero row and column."""
    xx = math.sqrt(P[0])
    yx, zx = P[1] * reciprocal(xx), P[2] * reciprocal(xx)
    yy = math.sqrt(max(P[3] - yx * yx, _SMALLEST_PIVOT * P[3]))
    zy = (P[4] - zx * yx) * reciprocal(yy)
    zz = math.sqrt(max(P[5] - zx * zx - zy * zy, _SMALLEST_PIVOT * P[5]))
    return xx, yx, zx, yy, zy, zz


@inlined
def inverse(L: Triangular) -> Triangular:
    """L⁻¹ on the free axes."""
    xx, yy, zz = reciprocal(L[0]), reciprocal(L[3]), reciprocal(L[5])
    yx = -L[1] * xx * yy
    return xx, yx, -(L[2] * xx + L[4] * yx) * zz, yy, -L[4] * yy * zz, zz


@inlined
def determinant(L: Triangular) -> float:
    """det L on the free axes."""
    return (L[0] if L[0] > 0.0 else 1.0) * (L[3] if L[3] > 0.0 else 1.0) * (L[5] if L[5] > 0.0 else 1.0)


@inlined
def lower_times(L: Triangular, v: Vector) -> Vector:
    """L v"""
    return L[0] * v[0], L[1] * v[0] + L[3] * v[1], L[2] * v[0] + L[4] * v[1] + L[5] * v[2]


@inlined
def lower_product(K: Triangular, L: Triangular) -> Triangular:
    """K L"""
    x, y = lower_times(K, (L[0], L[1], L[2])), lower_times(K, (0.0, L[3], L[4]))
    return x[0], x[1], x[2], y[1], y[2], K[5] * L[5]


@inlined
def congruence(L: Triangular, P: Symmetric) -> Symmetric:
    """L P Lᵀ"""
    x, y, z = (L[0], 0.0, 0.0), (L[1], L[3], 0.0), (L[2], L[4], L[5])
    Py, Pz = times(P, y), times(P, z)
    return L[0] * L[0] * P[0], dot(x, Py), dot(x, Pz), dot(y, Py), dot(y, Pz), dot(z, Pz)

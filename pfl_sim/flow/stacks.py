"""Linear algebra on stacks of matrices, in which one bad matrix gives NaN and spoils no other."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from pfl_sim.model.geometry import Floats

_SMALL = 20  # rows, up to which NumPy's general inverse is the quickest
_MANY = 12  # matrices for each row, from which a loop over the rows beats one over the matrices
_CACHED = 65_536  # numbers in each of a step's arrays, with which they all stay in the processor's cache


def blocks(count: int, numbers_each: int, fewest: int = 1) -> Iterator[slice]:
    """`count` items in runs that are small enough to be worked on in the processor's cache."""
    size = max(_CACHED // numbers_each, fewest)
    return (slice(first, first + size) for first in range(0, count, size))


def _each(operation: Callable[..., Any], matrices: Floats) -> Floats:
    try:
        return operation(matrices)
    except np.linalg.LinAlgError:
        results = np.full_like(matrices, np.nan)
        for index in np.ndindex(matrices.shape[:-2]):
            with suppress(np.linalg.LinAlgError):
                results[index] = operation(matrices[index])
        return results


def inverse(matrices: Floats) -> Floats:
    return _each(np.linalg.inv, matrices)


def cholesky(matrices: Floats) -> Floats:
    """Lower factors; NaN for a matrix that is not positive definite."""
    return _each(np.linalg.cholesky, matrices)


def triangular_inverse(roots: Floats) -> Floats:
    """L⁻¹ of lower factors, by halves: [[A, 0], [B, C]]⁻¹ = [[A⁻¹, 0], [-C⁻¹BA⁻¹, C⁻¹]]."""
    if roots.shape[-1] <= _SMALL:
        return inverse(roots)
    first, second = slice(roots.shape[-1] // 2), slice(roots.shape[-1] // 2, None)
    A_inv, C_inv = triangular_inverse(roots[..., first, first]), triangular_inverse(roots[..., second, second])
    result = np.zeros_like(roots)
    result[..., first, first], result[..., second, second] = A_inv, C_inv
    result[..., second, first] = -C_inv @ (roots[..., second, first] @ A_inv)
    return result


def whiteners(covariances: Floats) -> Floats:
    """L⁻¹, which takes N(0, LLᵀ) to N(0, I)."""
    return triangular_inverse(cholesky(covariances))


def symmetric_inverse(matrices: Floats) -> Floats:
    """The inverse of symmetric matrices, which is quickest through the Cholesky factors where there are any."""
    if matrices.shape[-1] > _SMALL:
        with suppress(np.linalg.LinAlgError):
            halves = triangular_inverse(np.asarray(np.linalg.cholesky(matrices), float))
            return halves.mT @ halves
    return symmetric(inverse(matrices))


def diagonals(matrices: Floats) -> Floats:
    return matrices.diagonal(axis1=-2, axis2=-1)


def is_diagonal(matrices: Floats) -> bool:
    return bool(np.count_nonzero(matrices != 0) == np.count_nonzero(diagonals(matrices)))


def diagonal_matrices(rows: Floats) -> Floats:
    matrices = np.zeros((*rows.shape, rows.shape[-1]))
    np.einsum("...ii->...i", matrices)[...] = rows  # a view of the diagonals that can be written to
    return matrices


def times(matrices: Floats, vectors: Floats) -> Floats:
    return (matrices @ vectors[..., None])[..., 0]


def symmetric(matrices: Floats) -> Floats:
    return (matrices + matrices.mT) / 2


def finite(matrices: Floats) -> Floats:
    """The matrices, with zero for each one that is not finite, since eigenvalue routines refuse those."""
    return np.where(np.isfinite(matrices).all(axis=(-2, -1), keepdims=True), matrices, 0.0)


def product_eigenvalues(covariances: Floats, information: Floats) -> Floats:
    """The eigenvalues of CM, ascending, for semi-definite C and M. They are those of LᵀML, which is symmetric."""
    try:
        roots = np.linalg.cholesky(covariances)
    except np.linalg.LinAlgError:
        return np.sort(np.abs(np.linalg.eigvals(finite(covariances @ information))))
    return np.maximum(np.linalg.eigvalsh(finite(roots.mT @ information @ roots)), 0.0)


def log_normal(offsets: Floats, covariances: Floats) -> Floats:
    """log N(offset; 0, C), for offsets of shape (..., samples, n) and covariances of shape (..., n, n)."""
    roots = cholesky(covariances)
    return log_normal_whitened(offsets @ triangular_inverse(roots).mT, roots)


def log_normal_whitened(normals: Floats, roots: Floats) -> Floats:
    """The same, at the offsets Lε, from ε and the Cholesky factors L."""
    log_scale = np.log(np.sqrt(2 * np.pi) * diagonals(roots)).sum(axis=-1)
    return -0.5 * np.einsum("...i,...i->...", normals, normals) - log_scale[..., None]


def solve_factored(roots: Floats, rows: Floats) -> Floats:
    """(LLᵀ)⁻¹ times each of the rows (K, count, n), for Cholesky factors L as (K, n, n) or (1, n, n)."""
    n = rows.shape[-1]
    grouped = rows.reshape(len(roots), -1, n)
    if len(roots) >= _MANY * n:
        return _substituted(roots, grouped).reshape(rows.shape)
    if n > _SMALL and 2 * grouped.shape[1] > n:
        halves = triangular_inverse(roots)
        return (grouped @ halves.mT @ halves).reshape(rows.shape)
    # Imported here, so that a config is read without SciPy.
    from scipy.linalg.lapack import dpotrs

    solved = np.empty_like(grouped)
    # NumPy cannot reuse a factor, and this loop beats its factoring again. Transposed, the arrays need no copy.
    for k, (upper, columns) in enumerate(zip(roots.mT, grouped.mT, strict=True)):
        solved[k] = dpotrs(upper, columns)[0].T
    return solved.reshape(rows.shape)


def _substituted(roots: Floats, rows: Floats) -> Floats:
    """Forward and back substitution in all the matrices at once. They are the last axis, which NumPy's loops like."""
    L, x = roots.transpose(1, 2, 0).copy(), rows.T.copy()
    for i in range(len(L)):
        x[i] = (x[i] - np.einsum("jk,jck->ck", L[i, :i], x[:i])) / L[i, i]
    for i in reversed(range(len(L))):
        x[i] = (x[i] - np.einsum("jk,jck->ck", L[i + 1 :, i], x[i + 1 :])) / L[i, i]
    return x.T


def log_determinants(matrices: Floats, roots: Floats | None = None) -> Floats:
    """log |det| of symmetric matrices, which is quickest through the Cholesky factors where there are any."""
    if roots is None:
        try:
            roots = np.asarray(np.linalg.cholesky(matrices), float)
        except np.linalg.LinAlgError:
            return np.linalg.slogdet(matrices)[1]
    return 2 * np.log(diagonals(roots)).sum(axis=-1)

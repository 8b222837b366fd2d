"""Each shortcut of the stacked linear algebra, at a size that takes it, against NumPy's general routines."""

import numpy as np
import pytest

from pfl_sim.filtering.precision import Correlated, Independent
from pfl_sim.flow.stacks import cholesky, diagonal_matrices, solve_factored, symmetric_inverse, whiteners


def covariances(count, n):
    factors = np.random.default_rng(n).standard_normal((count, n, n))
    return factors @ factors.mT + np.eye(n)


@pytest.mark.parametrize(("count", "rows", "n"), [(3, 2, 5), (100, 2, 5), (3, 2, 45), (2, 60, 45)])
def test_solving_agrees_with_numpy_and_a_bad_matrix_spoils_no_other(count, rows, n):
    matrices, given = covariances(count, n), np.random.default_rng(0).standard_normal((count, rows, n))
    matrices[0] *= -1
    solved = solve_factored(cholesky(matrices), given)
    np.testing.assert_allclose(solved[1:], np.linalg.solve(matrices, given.mT).mT[1:], atol=1e-12)
    assert np.isnan(solved[0]).all()


@pytest.mark.parametrize("n", [5, 45])
def test_inverses_agree_with_numpy(n):
    matrices = covariances(2, n)
    np.testing.assert_allclose(whiteners(matrices), np.linalg.inv(np.linalg.cholesky(matrices)), atol=1e-12)
    for each in (matrices, -matrices):
        np.testing.assert_allclose(symmetric_inverse(each), np.linalg.inv(each), atol=1e-12)


@pytest.mark.parametrize("coupling", [0.0, 0.5])
def test_independent_noise_is_linearized_as_any_other(coupling):
    slopes, precisions, residuals = np.random.default_rng(0).uniform(0.5, 2, (3, 2, 40))
    H = diagonal_matrices(slopes)
    H[1, 3, 7] = coupling
    general = Correlated(diagonal_matrices(precisions)).linearization(residuals, H)
    for found, expected in zip(Independent(precisions).linearization(residuals, H), general, strict=True):
        np.testing.assert_allclose(found, expected)

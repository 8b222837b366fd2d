"""What pflsim changes in Numba's compiler."""

import gc
import sys
from typing import NamedTuple

import numba
import numpy as np

from pfl_sim.compiling.by_reference import by_reference
from pfl_sim.compiling.jit import compiled, subroutine
from tests.helpers import python


@by_reference
class Inner(NamedTuple):
    values: np.ndarray
    factors: np.ndarray


@by_reference
class Outer(NamedTuple):
    inner: Inner
    offset: float
    twice: bool


@subroutine
def _scale(outer):
    inner = outer.inner
    for i in range(len(inner.values)):
        inner.values[i] = inner.values[i] * inner.factors[i] * (1 + outer.twice) + outer.offset


@compiled
def _scaled(outer):
    _scale(outer)
    return outer.inner.values


@subroutine
def _at_least_one(x):
    return max(x, 1.0)


@subroutine
def _twice_at_least_one(x):
    return 2 * _at_least_one(x)


def test_numbas_own_compiler_can_call_a_helper_of_a_helper():
    assert numba.njit(lambda x: _twice_at_least_one(x) + _at_least_one(x))(0.5) == 3


def test_tuples_passed_by_reference_give_their_fields_and_keep_no_array_alive():
    for kind in (np.float64, np.float32):
        values = np.array([1, 2], kind)
        outer = Outer(Inner(values, np.array([3, 5], kind)), 0.5, True)
        holders = sys.getrefcount(values)
        assert _scaled(outer).tolist() == [6.5, 20.5]
        assert _scaled(outer._replace(twice=False, offset=0.0)).tolist() == [19.5, 102.5]
        assert sys.getrefcount(values) == holders
    assert gc.isenabled()


def test_the_kernels_are_compiled_even_where_numba_is_switched_off():
    code = "import pfl_sim; print(pfl_sim.run('pfl-r', runs=1).runs['n_estimated'][0])"
    assert python(code, NUMBA_DISABLE_JIT="1").split() == ["3"]

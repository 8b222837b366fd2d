"""How functions are compiled and cached."""

import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

from pfl_sim.compiling.cache import keep_on_disk
from pfl_sim.compiling.pipeline import ENTRY_COMPILER, HELPER_COMPILER
from pfl_sim.errors import warn
from pfl_sim.version import code_digest

Function = TypeVar("Function", bound=Callable[..., Any])

# Only a `hot_loop` may reorder its arithmetic. Elsewhere, freshly compiled and cached code would
# then round differently, and a resumed run would not repeat an unbroken one.
_OPTIONS: dict[str, Any] = {"error_model": "numpy"}
# Helpers allocate nothing, so they can do without the reference counting of their arguments.
_HELPER = {
    **_OPTIONS,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "_nrt": False,
    "pipeline_class": HELPER_COMPILER,
}


class _FirstCompilation(event.Listener):
    def __init__(self, announce: Callable[[], None]) -> None:
        self._announce = cache(announce)

    def on_start(self, _: Any) -> None:
        self._announce()

    def on_end(self, _: Any) -> None:
        pass


def announcing(announce: Callable[[], None]) -> AbstractContextManager[None]:
    """Calls back once if anything is compiled within the block, because the cache does not serve."""
    return event.install_listener("numba:compile", _FirstCompilation(announce))


def _njit(function: Function, **options: Any) -> Function:
    if numba.config.DISABLE_JIT and "NUMBA_DISABLE_JIT" in os.environ:
        # The kernels hold LLVM code that Python cannot run. Numba has one switch for the process; workers inherit it.
        warn("NUMBA_DISABLE_JIT is set, but pflsim's kernels run only when compiled, so it is now switched off")
        os.environ["NUMBA_DISABLE_JIT"], numba.config.DISABLE_JIT = "0", 0
    return cast(Function, numba.njit(**options)(function))


def compiled(function: Function) -> Function:
    """Compile an entry point on first use, and keep it on disk if any cache folder is writable."""
    # Numba notices edits to a function's own file only. The digest covers those that it imports, too.
    function.__qualname__ += f"_{code_digest(function.__module__)}"
    # Without the GIL, a worker can notice in mid-computation that its parent has gone.
    dispatcher = _njit(function, nogil=True, no_cfunc_wrapper=True, pipeline_class=ENTRY_COMPILER, **_OPTIONS)
    if not numba.config.DISABLE_JIT:  # as the mutation benchmark sets it
        keep_on_disk(dispatcher)
    return dispatcher


def inlined(function: Function) -> Function:
    """A small helper, callable from compiled code only."""
    return _njit(function, forceinline=True, **_HELPER)


def subroutine(function: Function) -> Function:
    """A larger helper, callable from compiled code only."""
    return _njit(function, **_HELPER)


def hot_loop(function: Function) -> Function:
    """A helper whose sums may be reordered, so that they vectorise. It must never meet NaN or infinity."""
    return _njit(function, fastmath=True, forceinline=True, **_HELPER)


def constant(number: int) -> int:
    """An integer to pass to compiled functions. For each plain one, Numba would compile them again."""
    return cast(int, np.int64(number))

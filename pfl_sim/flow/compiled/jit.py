"""How functions are compiled and cached."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from pfl_sim.version import code_digest

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise. NaN keeps its meaning: it marks a diverged flow.
_REORDER = {"reassoc", "contract", "arcp", "nsz"}
_INTERNAL = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def compiled(function: Function) -> Function:
    """Compile an entry point on first use, and keep it on disk if any cache folder is writable."""
    # Numba notices edits to a function's own file only. The digest covers the files that it calls into.
    function.__qualname__ += f"_{code_digest()}"
    # Without the GIL, a worker can notice in mid-computation that its parent has gone.
    options: dict[str, Any] = {"fastmath": _REORDER, "error_model": "numpy", "nogil": True}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:
        return cast(Function, numba.njit(**options)(function))


def inlined(function: Function) -> Function:
    """A small helper, callable from compiled code only."""
    return cast(Function, numba.njit(fastmath=_REORDER, forceinline=True, **_INTERNAL)(function))


def subroutine(function: Function) -> Function:
    """A larger helper, callable from compiled code only."""
    return cast(Function, numba.njit(fastmath=_REORDER, **_INTERNAL)(function))


def hot_loop(function: Function) -> Function:
    """A helper that is never given NaN or infinity, which lets its maxima vectorise too."""
    return cast(Function, numba.njit(fastmath=True, **_INTERNAL)(function))

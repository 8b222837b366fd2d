"""Makes Ctrl-C arrive as a KeyboardInterrupt even in the middle of compiled code.

Numba calls back into Python to return an array, and LLVM does while it compiles. An exception raised
there becomes a SystemError or is lost, so the signal is put off until the callback has returned.
"""

import _thread
import signal
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

_CALLBACK_MODULES = ("numba.core.serialize", "llvmlite.binding")
_RETRY_SECONDS = 0.002


def _interrupt(number: int, frame: FrameType | None) -> None:
    modules = (caller.f_globals.get("__name__", "") for caller, _ in traceback.walk_stack(frame))
    if not any(module.startswith(_CALLBACK_MODULES) for module in modules):
        raise KeyboardInterrupt
    threading.Timer(_RETRY_SECONDS, _thread.interrupt_main).start()


@contextmanager
def safe_interrupts() -> Iterator[None]:
    """Does nothing off the main thread, or where the caller has a handler of their own."""
    on_main_thread = threading.current_thread() is threading.main_thread()
    if not on_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, _interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)

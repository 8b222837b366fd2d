"""Numba's cache on disk, made so that a damaged file or a full disk costs a compilation and nothing more.

Numba has no public way to do this. The tests damage real cache files, and so notice if its classes change.
"""

import hashlib
import multiprocessing
import pickle
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile

from pfl_sim.errors import warn

_ELSEWHERE = "set NUMBA_CACHE_DIR to a folder that can be written to"


@cache
def _warn_once(message: str) -> None:
    if multiprocessing.parent_process() is None:
        warn(message)


class _CheckedFiles(IndexDataCacheFile):
    def _load_index(self) -> dict[Any, str]:
        try:
            return dict(super()._load_index())
        except Exception:  # unpickling damaged bytes can raise anything
            return self._damaged({})

    def _save_data(self, name: str, data: Any) -> None:
        # Machine code with a wrong byte would still load, and then crash or compute something else.
        content = self._dump(data)
        with self._open_for_write(self._data_path(name)) as file:
            file.write(hashlib.sha256(content).digest() + content)

    def _load_data(self, name: str) -> Any:
        stored = Path(self._data_path(name)).read_bytes()
        checksum, content = stored[:32], stored[32:]
        return pickle.loads(content) if hashlib.sha256(content).digest() == checksum else self._damaged(None)

    def _damaged(self, nothing: Any) -> Any:
        _warn_once(f"a cached kernel in {self._cache_path} was damaged, and is compiled again")
        return nothing


class _ForgivingCache(FunctionCache):
    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file.__class__ = _CheckedFiles

    def save_overload(self, signature: Any, data: Any) -> None:
        try:
            super().save_overload(signature, data)
        except OSError as error:
            _warn_once(
                f"compiled kernels cannot be kept in {self.cache_path} ({error.strerror}), so every command "
                f"compiles them again; make room there, or {_ELSEWHERE}"
            )


def keep_on_disk(dispatcher: Any) -> None:
    try:
        dispatcher._cache = _ForgivingCache(dispatcher.py_func)
    except RuntimeError:
        _warn_once(
            "compiled kernels can be kept neither beside pflsim nor in the user's cache folder, so every command "
            f"compiles them again; {_ELSEWHERE}"
        )

"""Recognises a function that came from no plugin file, but from a notebook, a script or an installed package."""

import hashlib
import io
import re
import secrets
import sys
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import cloudpickle

from pfl_sim.experiment.plugins.files import modules_in

_TAG = re.compile("[0-9a-f]{32}")  # a UUID, by which cloudpickle knows a class again


class Fingerprint(NamedTuple):
    digest: str
    packages: dict[str, str]  # the digest of each of the user's packages that a worker has to import


def package_of(thing: Any) -> str:
    name = thing.__name__ if isinstance(thing, ModuleType) else getattr(thing, "__module__", None)
    return (name or "").partition(".")[0]


def is_library(package: str) -> bool:
    folders = Path(getattr(sys.modules.get(package), "__file__", None) or "").parts
    installed = package != "__main__" and ("site-packages" in folders or "dist-packages" in folders)
    return installed or package == "pfl_sim" or package in sys.stdlib_module_names


class _Describer(cloudpickle.Pickler):
    """Writes a function with the values that it uses, but nothing that differs from one process to the next.

    That is the cell or the line where it was defined, the order of a set, and the random tag of a class.
    """

    def __init__(self, packages: set[str]) -> None:
        self._file, self._packages = io.BytesIO(), packages
        super().__init__(self._file)

    def describe(self, thing: Any) -> bytes:
        self.dump(thing)
        return self._file.getvalue()

    def persistent_id(self, thing: Any) -> Any:
        """The only hook that pickle calls for a set."""
        if type(thing) not in (set, frozenset):
            return None
        return type(thing).__name__, *sorted(_Describer(self._packages).describe(member) for member in thing)

    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, CodeType):
            return tuple, ((thing.co_code, thing.co_consts, thing.co_names),)
        if isinstance(thing, FunctionType | type | ModuleType):
            self._packages.add(package_of(thing))
        if hasattr(thing, "py_func"):  # Numba's, which has a random tag too
            return tuple, ((thing.py_func, getattr(thing, "targetoptions", None)),)
        reduced = super().reducer_override(thing)
        if isinstance(thing, type) and reduced is not NotImplemented:
            arguments = tuple(each for each in reduced[1] if not (isinstance(each, str) and _TAG.fullmatch(each)))
            return reduced[0], arguments, *reduced[2:]
        return reduced


def fingerprint(function: Any) -> Fingerprint:
    used: set[str] = set()
    try:
        description = _Describer(used).describe((function, getattr(function, "__code__", None)))
    except Exception:
        # What cannot be described cannot be recognised later, and so counts as changed.
        description = secrets.token_bytes()
    own = {package for package in used if not is_library(package)} | {package_of(function)}
    packages = {name: digest for name in sorted(own - {"__main__"}) if (digest := package_digest(name))}
    return Fingerprint(hashlib.sha256(description + repr(packages).encode()).hexdigest()[:12], packages)


def package_digest(name: str) -> str | None:
    """Of an imported package or module; None if it has no source."""
    file = Path(getattr(sys.modules.get(name), "__file__", None) or "")
    if not file.is_file():
        return None
    files = modules_in(file.parent).values() if file.name == "__init__.py" else [file]
    return hashlib.sha256(b"\0".join(path.read_bytes().replace(b"\r\n", b"\n") for path in files)).hexdigest()[:12]

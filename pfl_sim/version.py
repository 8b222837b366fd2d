"""The release number, and digests that tell apart two states of the code under one number."""

import hashlib
import re
from functools import cache
from pathlib import Path

__version__ = "0.3.0"

_PACKAGE = Path(__file__).parent
# Quicker than parsing, which every start would pay for. A test holds it to what Python's parser finds.
_IMPORT = re.compile(rb"^ *(?:from (pfl_sim[\w.]*) import (\([^)]*\)|.*)|import (pfl_sim[\w.]*))", re.MULTILINE)


def source_files(*modules: str) -> list[Path]:
    """The files of these modules of pflsim, and of all that they import from it, however indirectly."""
    found: dict[str, Path] = {}
    waiting = list(modules)
    while waiting:
        module = waiting.pop()
        if module not in found and (path := _file_of(module)):
            found[module] = path
            waiting += [module.rpartition(".")[0], *_imports(path)]
    return [found[module] for module in sorted(found)]


@cache
def _file_of(module: str) -> Path | None:
    package, *parts = module.split(".")
    # The top of the package only names the public API, and so seems to import everything.
    if package != "pfl_sim" or not parts:
        return None
    stem = _PACKAGE.joinpath(*parts)
    # Only a class has a capital, and some file systems would take the class Schedule for schedule.py.
    candidates = (stem / "__init__.py", stem.with_suffix(".py")) if stem.name.islower() else ()
    return next((path for path in candidates if path.is_file()), None)


@cache
def _source(path: Path) -> bytes:
    return path.read_bytes().replace(b"\r\n", b"\n")


@cache
def _imports(path: Path) -> list[str]:
    """Every imported name, since any of them may be a module."""
    names = []
    for parent, members, whole in _IMPORT.findall(_source(path)):
        names += [parent or whole, *(parent + b"." + member for member in re.findall(rb"\w+", members))]
    return [name.decode() for name in names]


@cache
def code_digest(*modules: str) -> str:
    """A short hash of all the source that these modules can run."""
    return hashlib.sha256(b"\0".join(map(_source, source_files(*modules)))).hexdigest()[:12]

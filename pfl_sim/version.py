"""The release number, and digests that tell apart two states of the code under one number."""

import hashlib
from functools import cache
from pathlib import Path

__version__ = "0.1.0"

_PACKAGE = Path(__file__).parent
_NUMERICAL_SOURCES = ("model/**/*.py", "flow/**/*.py", "inference/**/*.py", "experiment/trial.py")


@cache
def code_digest() -> str:
    """A short hash of every source file that can change a run's numbers."""
    digest = hashlib.sha256()
    for pattern in _NUMERICAL_SOURCES:
        for path in sorted(_PACKAGE.glob(pattern)):
            digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:12]


def program_version() -> str:
    """What results are stamped with: runs are only ever pooled under one such value."""
    return f"{__version__}+{code_digest()}"

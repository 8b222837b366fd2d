"""What a result was computed with."""

import platform
import subprocess
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path


@cache
def processor() -> str:
    with suppress(OSError, subprocess.SubprocessError):
        if platform.system() == "Darwin":
            return subprocess.check_output(["sysctl", "-n", "machdep.cpu.brand_string"], text=True).strip()
        for line in Path("/proc/cpuinfo").read_text(encoding="utf-8").splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


@cache
def packages() -> dict[str, str]:
    """The versions of everything that computes a run's numbers."""
    names = ("numpy", "scipy", "numba", "llvmlite")
    return {"python": platform.python_version(), **{name: metadata.version(name) for name in names}}


def environment() -> dict[str, object]:
    return {"processor": processor(), "system": platform.system(), "packages": packages()}

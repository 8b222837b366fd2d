"""Times the real command, as its own process."""

import os
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil


class Cost(NamedTuple):
    seconds: float
    megabytes: float  # the main process's peak, sampled every few milliseconds


def pflsim(folder: Path, *arguments: object, code: int = 0, **environment: str) -> Cost:
    command = [sys.executable, "-m", "pfl_sim", *map(str, arguments)]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    started, peak = time.perf_counter(), 0
    process = psutil.Popen(command, cwd=folder, env=os.environ | environment, **quiet)
    while process.poll() is None:
        with suppress(psutil.NoSuchProcess):
            peak = max(peak, process.memory_info().rss)
        time.sleep(0.005)
    if process.returncode != code:
        raise RuntimeError(f"pflsim {arguments} exited with {process.returncode}")
    return Cost(time.perf_counter() - started, peak / 1e6)

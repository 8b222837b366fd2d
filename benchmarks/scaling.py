"""Time and peak memory at ten times each size, on one core."""

import itertools
import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import show, show_hardware
from benchmarks.process import Cost, pflsim

_RECEIVERS = {f"r{i}": point for i, point in enumerate(np.random.default_rng(0).uniform(-1e3, 1e3, (14, 3)).tolist())}
_PAIRS = np.random.default_rng(0).permutation(list(itertools.combinations(_RECEIVERS, 2))).tolist()


def _sensors(count: int) -> list[str]:
    return [f"receivers={json.dumps(_RECEIVERS)}", f"sensors={json.dumps(_PAIRS[:count])}"]


# What grows: the config, and its settings before and after.
_GROWTH = [
    ("samples", "pfl-os", ["samples=5e3"], ["samples=5e4"]),
    ("samples", "bs", ["samples=4e6"], ["samples=4e7"]),
    ("kernels", "pfl-os", ["kernels=100"], ["kernels=1000"]),
    *(("sources", name, ["sources=3"], ["sources=30"]) for name in ("bs", "pfl-os", "pfl-r")),
    *(("clutter", name, ["clutter_mean=1"], ["clutter_mean=10"]) for name in ("bs", "pfl-os", "pfl-r")),
    *(("sensors", name, _sensors(9), _sensors(90)) for name in ("bs", "pfl-os", "pfl-r")),
]


def _row(what: str, method: str, small: Cost, large: Cost) -> list[str]:
    times = f"{small.seconds:.3g}", f"{large.seconds:.3g}", f"{large.seconds / small.seconds:.1f}"
    return [what, method, *times, f"{small.megabytes:.0f}", f"{large.megabytes:.0f}"]


def measure(folder: Path) -> list[list[str]]:
    names = map(str, itertools.count())

    def estimator(config: str, settings: list[str]) -> Cost:
        out, options = next(names), [word for setting in settings for word in ("--set", setting)]
        cost = pflsim(
            folder, "run", config, "--runs", 50 if config == "pfl-r" else 5, "--jobs", 1, "--out", out, *options
        )
        return Cost(pd.read_csv(folder / out / "runs.csv")["seconds"].mean(), cost.megabytes)

    def frames(count: int) -> Cost:
        out = next(names)
        pflsim(folder, "simulate", "pfl-r", "--runs", count, "--out", out)
        setup = "--speed", 1500, "--noise-std", 5e-4, "--region", ",".join(["-1000,1000"] * 3)
        files = f"{out}/tdoas.csv", "--receivers", f"{out}/receivers.csv", "--out", f"{out}/sources.csv"
        return pflsim(folder, "locate", *files, *setup, "--jobs", 1)

    def runs(count: int) -> Cost:
        return pflsim(folder, "run", "pfl-r", "--runs", count, "--jobs", 1, "--out", next(names))

    runs(1)  # compiles, if need be
    return [
        *(_row(what, name.upper(), estimator(name, few), estimator(name, many)) for what, name, few, many in _GROWTH),
        _row("runs, from 1000", "PFL-R", runs(1000), runs(10_000)),
        _row("frames, from 1000", "PFL-R", frames(1000), frames(10_000)),
    ]


if __name__ == "__main__":
    show_hardware()
    with tempfile.TemporaryDirectory() as scratch:
        header = ["Ten times the", "Method", "s before", "s after", "Ratio", "MB before", "MB after"]
        note = "Seconds are the estimator's for one run; in the last two rows, the whole command's."
        show("Scaling", header, measure(Path(scratch)), note)

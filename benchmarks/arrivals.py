"""`locate` on simulated arrival times with only the speed and a region stated: accuracy, and time on a long stream.

The recordings come from the tests' own generator, which shares no code with the estimator's model.
"""

import itertools
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import norm

from benchmarks.common import show, show_hardware
from benchmarks.process import pflsim
from tests.field import (
    ROOM,
    ROOM_REGION,
    TOWN,
    TOWN_REGION,
    coverage,
    known_association_ospa,
    listen,
    points_in,
    record,
)

_SEED, _SOURCES = 2024, 1500
_PAPER = 1000 * np.vstack([np.eye(3), -np.eye(3)])
# Receivers, region, speed, noise and OSPA's cutoff.
_ARRAYS: dict[str, tuple[Any, ...]] = {
    "room": (ROOM, ROOM_REGION, 343, 5e-5, 0.5),
    "town": (TOWN, TOWN_REGION, 343, 0.005, 30),
    "paper": (_PAPER, (-1000, 1000) * 3, 1500, 5e-4, 30),
}
_BUSY = {"each": 3, "p_d": 0.95, "clutter": 1}
_CASES: list[tuple[str, dict[str, float]]] = [
    ("room", {}),
    ("room", {"wrong": 0.06}),
    ("room", _BUSY),
    ("room", {**_BUSY, "wrong": 0.06}),
    ("town", _BUSY),
    ("town", {**_BUSY, "wrong": 0.06, "echoes": 1}),
    ("paper", {}),
    ("paper", _BUSY),
]
_STREAMS = {"room": {"period": 0.05, "clutter": 0.3}, "town": {"period": 10, "clutter": 0.5, "echoes": 1, "reach": 900}}


def _accuracy(name: str, conditions: dict[str, Any]) -> list[str]:
    receivers, region, speed, noise, cutoff = _ARRAYS[name]
    arrivals, truth = record(receivers, points_in(region, _SOURCES, _SEED), speed, noise, seed=_SEED, **conditions)
    located = listen(arrivals, receivers, speed, region=region, truth=truth, cutoff=cutoff)[0]
    ospa, limit = (
        located.scores["ospa"].mean(),
        known_association_ospa(arrivals, truth, receivers, speed, region, cutoff),
    )
    figures = f"{located.noise_std / noise:.2f}", f"{coverage(located):.1%}", f"{ospa:.3g}", f"{ospa / limit:.2f}"
    return [name, ", ".join(f"{key} {value}" for key, value in conditions.items()), *figures]


def _best_possible() -> list[str]:
    """With 6% wrong peaks in the room: the likeliest of every subset of five or more arrivals, told the true model."""
    sources, sigma, size = points_in(ROOM_REGION, _SOURCES, _SEED), 5e-5 * 343, np.array(ROOM_REGION[1::2])
    arrivals, truth = record(ROOM, sources, wrong=0.06, seed=_SEED)
    ranges = 343 * (arrivals.pivot(index="frame", columns="receiver", values="time") - truth[["time"]].to_numpy())
    right = np.array([subset for subset in itertools.product((0, 1), repeat=len(ROOM)) if sum(subset) >= 5])
    shares, points = right / right.sum(axis=1, keepdims=True), sources[:, None].repeat(len(right), axis=1)
    for _ in range(12):
        offsets = points[:, :, None] - ROOM
        distances = np.linalg.norm(offsets, axis=-1, keepdims=True)
        columns = np.concatenate([offsets / distances, ranges.to_numpy()[:, None, :, None] - distances], axis=-1)
        H, errors = np.split(columns - (columns * shares[..., None]).sum(axis=2, keepdims=True), [3], axis=-1)
        weighted = (H * right[..., None]).swapaxes(-1, -2)
        information = weighted @ H + 1e-4 * np.eye(3)
        points = np.clip(points + np.linalg.solve(information, weighted @ errors)[..., 0].clip(-0.5, 0.5), 0, size)
    z = errors[..., 0] / sigma
    terms = np.where(right, np.log(0.94) + norm.logpdf(z), np.where(np.abs(z) < 62, np.log(0.06 / 120), -30))
    evidence = terms.sum(axis=-1) - 0.5 * (np.linalg.slogdet(information)[1] + np.log(right.sum(axis=1)))
    ospa = np.linalg.norm(points[np.arange(_SOURCES), evidence.argmax(axis=1)] - sources, axis=1).clip(max=0.5).mean()
    limit = known_association_ospa(arrivals, truth, ROOM, 343, ROOM_REGION, 0.5)
    return ["room", "wrong 0.06, by exhaustive search", "", "", f"{ospa:.3g}", f"{ospa / limit:.2f}"]


def _rare() -> list[str]:
    """Eight sources among 10,000 false pulses. The noise comes out far too low unless ghosts are fitted away."""
    arrivals, truth = record(ROOM, points_in(ROOM_REGION, 8, 500), period=4, clutter=150, seed=500)
    located = listen(arrivals, ROOM, region=ROOM_REGION, truth=truth, cutoff=0.5)[0]
    return [f"{located.noise_std / 5e-5:.2f}", *(str(located.scores[name].sum()) for name in ("missed", "false"))]


def _stream(name: str, size: int, folder: Path) -> list[str]:
    receivers, region, speed, noise, _ = _ARRAYS[name]
    arrivals, truth = record(receivers, points_in(region, size // 8, _SEED), speed, noise, wrong=0.03, **_STREAMS[name])
    arrivals, emitted = arrivals[:size], int((truth["time"] < arrivals["time"][size - 1]).sum())
    arrivals[["receiver", "time"]].to_csv(folder / "t.csv", index=False)
    pd.DataFrame(receivers, columns=list("xyz")).to_csv(folder / "r.csv", index_label="receiver")
    options = ["--receivers", folder / "r.csv", "--speed", speed, "--region", ",".join(map(str, region)), "--jobs", 1]
    used = pflsim(folder, "locate", folder / "t.csv", *options, "--out", folder / "s.csv")
    found = len(pd.read_csv(folder / "s.csv"))
    return [name, f"{size:,}", f"{found} of {emitted}", f"{used.seconds:.1f}", f"{used.megabytes:.0f}"]


if __name__ == "__main__":
    show_hardware()
    parts = sys.argv[1:] or ["accuracy", "rare", "streams"]
    if "accuracy" in parts:
        header = ["Array", "Conditions", "Fitted / true noise", "Coverage", "OSPA (m)", "Over the limit"]
        show(f"{_SOURCES} sources each", header, [*(_accuracy(*case) for case in _CASES), _best_possible()])
    if "rare" in parts:
        show("Rare sources", ["Fitted / true noise", "Missed", "False"], [_rare()])
    if "streams" in parts:
        with tempfile.TemporaryDirectory() as scratch:
            _stream("room", 1000, Path(scratch))  # fills the cache of compiled code
            rows = [_stream(name, size, Path(scratch)) for name in _STREAMS for size in (100_000, 300_000)]
        show("One stream on one core, the whole command", ["Array", "Arrivals", "Sources", "Seconds", "MB"], rows)

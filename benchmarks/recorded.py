"""PFL-R and the consensus baseline on public recordings, which are not part of this project.

PFLSIM_DATA names their folder. docs/recordings.md says where they are from.
"""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.common import show
from benchmarks.consensus import consensus
from pfl_sim import Located, ospa
from pfl_sim.inference.estimator import generator
from pfl_sim.model.geometry import Floats
from pfl_sim.model.metric import coverage, score
from pfl_sim.recordings.locating import solve_request
from pfl_sim.recordings.request import read_request

_ROOM = {"speed": 343.27, "noise_std": 2e-4, "region": (-4, 4, -4, 4, -0.5, 3), "p_d": 0.85, "clutter_mean": 0.3}
RECORDINGS: dict[str, dict[str, Any]] = {
    "room_chirps": _ROOM,
    "room_chirps/three_sources": _ROOM,
    "reef_fish": {"speed": 1484, "noise_std": 7e-5, "region": (-3, 3) * 3, "p_d": 0.95, "clutter_mean": 0.2},
}
_CUTOFF = 0.5


def data_folder() -> Path:
    return Path(os.environ.get("PFLSIM_DATA", Path(__file__).parents[2] / "shared/data"))


def measure(name: str) -> tuple[Located, Floats]:
    """PFL-R's result, and the baseline's OSPA in each frame."""
    files = (data_folder() / name / f"{table}.csv" for table in ("tdoas", "receivers", "truth"))
    request = read_request(*files, cutoff=_CUTOFF, **RECORDINGS[name])
    baseline = [
        ospa(truth, consensus(request.setup, request.delays_of(frame), generator(frame), 3000, 2), _CUTOFF)
        for frame, truth in enumerate(request.truth.values())
    ]
    return solve_request(request, seed=1, jobs=1, progress=False), np.array(baseline)


def _widened_coverage(name: str, located: Located) -> float:
    """With each std times √(receivers / 2), which allows for all pairs sharing the receivers' arrival times."""
    truth, receivers = (pd.read_csv(data_folder() / name / f"{table}.csv") for table in ("truth", "receivers"))
    covered = []
    for frame, sources in located.sources.groupby("frame"):
        points, positions = truth[truth["frame"] == int(frame)][list("xyz")].to_numpy(), sources[list("xyz")].to_numpy()
        variances = sources[["std_x", "std_y", "std_z"]].to_numpy() ** 2 * len(receivers) / 2
        matches = score(points, positions, _CUTOFF, 1).matches
        covered.append(coverage(points, positions, variances[..., None] * np.eye(3), matches))
    return float(np.concatenate(covered).mean())


def _row(name: str) -> list[str]:
    located, baseline = measure(name)
    scores = located.scores
    gap, right = scores["ospa"] - baseline, scores["n_true"] == scores["n_estimated"]
    return [
        name,
        f"{right.sum()} of {len(right)}",
        f"{scores['ospa'].mean():.4f}",
        f"{baseline.mean():.4f}",
        f"{gap.mean():.4f} (SE {gap.sem():.4f})",
        f"{scores['covered'].sum() / scores['intervals'].sum():.0%}",
        f"{_widened_coverage(name, located):.0%}",
    ]


if __name__ == "__main__":
    header = ["Recording", "Right number", "PFL-R", "Baseline", "Difference", "Coverage", "Widened"]
    show(f"Mean OSPA in metres (cutoff {_CUTOFF:g}, order 1)", header, [_row(name) for name in RECORDINGS])

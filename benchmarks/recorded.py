"""PFL-R and the consensus baseline on public recordings of delays, which are not part of this project.

PFLSIM_DATA names their folder. docs/evidence.md says where they are from.
"""

import os
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import show
from benchmarks.consensus import consensus
from pfl_sim import Located, locate, ospa
from pfl_sim.inference.estimator import generator
from pfl_sim.model.geometry import Floats
from pfl_sim.recordings.calibration.fit import fit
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


def measure(name: str, **options: Any) -> Located:
    """Given only the speed and the region, unless `options` say more."""
    tdoas, receivers, truth = _files(name)
    given = {key: RECORDINGS[name][key] for key in ("speed", "region")}
    return locate(tdoas, receivers, truth=truth, cutoff=_CUTOFF, **given | options)


def baseline_ospa(name: str) -> Floats:
    """In each frame. The baseline is told the noise, p_d and the clutter as well."""
    fitted = fit(read_request(*_files(name), model="delays", checks=False, **RECORDINGS[name]))
    setup, truth = fitted.model.setup, list(fitted.request.truth.by_frame().values())
    scores = []
    for piece in fitted.pieces:
        delays = np.split(piece.delays, np.searchsorted(piece.sensor_of, np.arange(1, len(setup.pairs))))
        scores.append(ospa(truth[piece.frame], consensus(setup, delays, generator(piece.frame), 3000, 2), _CUTOFF))
    return np.array(scores)


def _files(name: str) -> list[Path]:
    return [data_folder() / name / f"{table}.csv" for table in ("tdoas", "receivers", "truth")]


def _row(name: str) -> list[str]:
    located, independent = measure(name), measure(name, model="delays", checks=False, **RECORDINGS[name])
    right = located.scores["n_true"] == located.scores["n_estimated"]
    return [
        name,
        located.settings["model"],
        f"{right.sum()} of {len(right)}",
        *(
            f"{scores.mean():.4f}"
            for scores in (located.scores["ospa"], independent.scores["ospa"], baseline_ospa(name))
        ),
        f"{located.scores['covered'].sum() / located.scores['intervals'].sum():.0%}",
    ]


if __name__ == "__main__":
    header = ["Recording", "Model", "Right number", "PFL-R", "As independent delays", "Baseline", "Coverage"]
    show(f"Mean OSPA in metres (cutoff {_CUTOFF:g}, order 1)", header, [_row(name) for name in RECORDINGS])

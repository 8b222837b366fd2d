"""The tracker against its rivals, on clutter alone, on public recordings and at scale.

Arguments choose among `rivals`, `clutter`, `recorded` and `scale`. Times are CPU times. `benchmarks/peers` says how
the rivals are found.
"""

import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import psutil
from scipy.special import chdtr

from benchmarks.common import shipped, show, show_hardware
from benchmarks.peers.calling import Peer, call, missing, timed_runs
from benchmarks.recorded import data_folder
from pfl_sim.inference.estimate import Estimate
from pfl_sim.inference.estimator import estimate
from pfl_sim.model.track_metric import Paths, score_tracks
from pfl_sim.problems.moving import trial
from pfl_sim.problems.moving.case import MovingScenario, TrackingMethod
from pfl_sim.recordings import estimating, located
from pfl_sim.recordings.calibration.fit import fit
from pfl_sim.recordings.request import read_request
from pfl_sim.recordings.tracks import following, tracked
from pfl_sim.recordings.tracks.schedule import read_schedule
from pfl_sim.streams import generator, scene_generator
from pfl_sim.tracking.warm_up import warm_up

PFL_R = TrackingMethod(name="PFL-R")
RECORDINGS: dict[str, dict[str, Any]] = {
    "room_track": {"speed": 343.27, "cutoff": 0.5, "frame_period": 0.5},
    "towed_tag": {"speed": 1562.7, "cutoff": 30},
    "aircraft": {"speed": 299702547, "cutoff": 5000},
}
_RUNS, _CUTOFF = 8, 5.0
_ROUNDS = 3  # of which a recording's shortest time counts
_PEERS = [
    Peer("nrl-tracker", "nrl_tracker.gnn", "GNN"),
    Peer("stonesoup", "stonesoup_trackers.gnn", "GNN"),
    Peer("stonesoup", "stonesoup_trackers.jpda", "JPDA"),
]
# The best of those tried with another seed. The gate is in standard deviations, and p_d is that of a fix.
_PEER_SETTINGS: dict[str, dict[str, float]] = {
    "moving": {"patience": 3, "fewest": 2, "gate": 4.5, "p_d": 0.95},
    "faint": {"patience": 30, "fewest": 3, "gate": 4.5, "p_d": 0.15},
}
_FALSE_FIXES = 0.1  # in a frame, as JPDA is told
_SPEED_MARGIN = 1.2  # on a new track's speed, which has wandered since the middle frame
_CLUTTER_FRAMES = {"moving": 30_000, "faint": 10_000}
_SCALES = (10_000, 100_000)


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    started = time.process_time()
    return function(), time.process_time() - started


def _peer_task(scenario: MovingScenario, settings: dict[str, float]) -> dict[str, float]:
    return settings | {
        "gate_probability": chdtr(3, settings["gate"] ** 2),
        "clutter_density": _FALSE_FIXES / scenario.build().region.volume,
        "frame_period": scenario.frame_period,
        "acceleration_std": scenario.acceleration_std,
        "speed_std": _SPEED_MARGIN * scenario.speed_std,
    }


def _as_paths(rows: Any) -> Paths:
    labels, frames, *axes = np.reshape(rows, (-1, 5)).T
    return Paths(labels.astype(np.int64), frames.astype(np.int64), np.column_stack(axes))


def _unjoined(frames: list[Estimate]) -> Paths:
    points = [(frame, *point) for frame, found in enumerate(frames) for point in found.positions]
    return _as_paths([(label, *point) for label, point in enumerate(points)])


def _rivals_on(name: str, settings: dict[str, float], seed: int = 1, runs: int = _RUNS) -> list[list[str]]:
    scenario = shipped(name).scenario
    scenes = [trial.draw(scenario, scene_generator(seed, run)) for run in range(runs)]
    recordings = [scene.measurements for scene in scenes]
    tracking = timed_runs(lambda recording: trial.estimate(recording, PFL_R, generator(1)), recordings)
    locating = timed_runs(
        lambda recording: [estimate(recording.setup, each, PFL_R, generator(1)) for each in recording.delays],
        recordings,
    )

    def row(label: str, found: list[Paths], seconds: Any) -> list[str]:
        pairs = zip(scenes, found, strict=True)
        scores = [score_tracks(scene.truth.truth, paths, scenario.frames, _CUTOFF, 1) for scene, paths in pairs]
        ospa, followed = [score.ospa.mean() for score in scores], np.mean([score.followed for score in scores])
        error = f"{np.mean(ospa):.3f} ± {np.std(ospa, ddof=1) / runs**0.5:.3f}"
        times = f"{1e3 * np.mean(seconds) / scenario.frames:.2f}", f"{np.mean(seconds) / np.mean(tracking.seconds):.2f}"
        return [name, label, error, f"{followed / scenario.sources:.0%}", *times]

    rows = [
        row("The tracker", [Paths(own.track, own.frame, own.positions) for own in tracking.answers], tracking.seconds),
        row("Frame by frame", list(map(_unjoined, locating.answers)), locating.seconds),
    ]
    fixes = [
        {"frames": [{"positions": found.positions, "covariances": found.covariances} for found in frames]}
        for frames in locating.answers
    ]
    for peer in filter(lambda peer: peer.installed, _PEERS):
        joining = call(peer, _peer_task(scenario, settings), fixes)
        seconds = np.add(locating.seconds, joining.seconds)
        rows.append(row(f"Frame by frame, then {peer.label}", list(map(_as_paths, joining.answers)), seconds))
    return rows


def rivals() -> None:
    rows = [row for name, settings in _PEER_SETTINGS.items() for row in _rivals_on(name, settings)]
    header = ["Config", "Method", "OSPA (m) ± SE", "One track", "ms a frame", "Over the tracker's"]
    show(f"{_RUNS} runs", header, rows, missing(_PEERS))


def clutter() -> None:
    rows = []
    for name, frames in _CLUTTER_FRAMES.items():
        recording = trial.draw(shipped(name, "sources=0", f"frames={frames}").scenario, generator(1)).measurements
        rows.append([name, str(frames), str(len(np.unique(trial.estimate(recording, PFL_R, generator(1)).track)))])
    show("Clutter alone", ["Config", "Frames", "Tracks"], rows)


class Compared(NamedTuple):
    tracks: tracked.Tracked
    sources: located.Located
    steps: list[Callable[[], Any]]  # after the fit: locating, tracking, and tracking with the motion stated


def compare_on(name: str) -> Compared:
    """`track` and `locate` on a public recording, told only the speed."""
    given = dict(RECORDINGS[name])
    period, files = given.pop("frame_period", None), ("arrivals", "receivers", "truth")
    request = read_request(*(data_folder() / name / f"{table}.csv" for table in files), **given)
    fitted, schedule = fit(request), read_schedule(request, frame_period=period)
    followed = following.follow(fitted, schedule)
    motion = {key: getattr(followed.tracks.motion, key) for key in ("acceleration_std", "speed_std")}
    stated = replace(schedule, options=schedule.options.model_copy(update=motion))
    steps = [
        partial(estimating.estimate, fitted),
        *(partial(following.follow, fitted, own) for own in (schedule, stated)),
    ]
    return Compared(tracked.tabulate(followed), located.tabulate(estimating.estimate(fitted)), steps)


def mean_ospa(scores: pd.DataFrame) -> float:
    return float(scores.loc[scores["has_truth"], "ospa"].mean())


def recorded() -> None:
    rows, note = [], ""
    for name in RECORDINGS:
        tracks, sources, steps = compare_on(name)
        locating, *tracking = np.min([[timed(step)[1] for step in steps] for _ in range(_ROUNDS)], axis=0)
        times = f"{1e3 * locating / len(sources.scores):.2f}", *(f"{seconds / locating:.2f}" for seconds in tracking)
        errors = (f"{mean_ospa(result.scores):.4g}" for result in (tracks, sources))
        rows.append([name, str(tracks.tracks["track"].nunique()), *errors, *times])
        if name == "aircraft":
            truth = pd.read_csv(data_folder() / name / "truth.csv", usecols=["frame", "aircraft"])
            each = tracks.tracks[tracks.tracks["heard"] > 0.5].merge(truth).groupby("track")["aircraft"]
            note = f"Of {(each.size() > 1).sum()} longer aircraft tracks, {(each.nunique() > 1).sum()} mix two."
    header = ["Recording", "Tracks", "OSPA of track (m)", "Of locate", "ms a frame, locate", "Track over locate"]
    show("Public recordings", [*header, "With the motion stated"], rows, note)


def scale() -> None:
    """25 runs of `moving`, end to end and over again: about four sources at a time, and a new one every 24 frames."""
    scenario, rows, process = shipped("moving").scenario, [], psutil.Process()
    runs = [trial.draw(scenario, scene_generator(1, run)).measurements for run in range(25)]
    loop = [delays for run in runs for delays in run.delays]
    for frames in _SCALES:
        delays = loop * (frames // len(loop) + 1)
        recording = trial.Recording(runs[0].setup, np.arange(float(frames)), delays, trial.Stated())
        before = process.memory_info().rss
        tracks, seconds = timed(partial(trial.estimate, recording, PFL_R, generator(1)))
        added = (_peak_memory() - before) / 1e6
        rows.append([str(frames), str(len(np.unique(tracks.track))), f"{1e3 * seconds / frames:.2f}", f"{added:.0f}"])
    show("With the motion fitted", ["Frames", "Tracks", "ms a frame", "Peak memory added (MB)"], rows)


def _peak_memory() -> int:
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    show_hardware()
    warm_up("PFL-R")
    parts = {part.__name__: part for part in (scale, rivals, clutter, recorded)}
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()

"""The filters beside other libraries', PFL-M's time against PFPF-LEDH's, and the error that each of its parts saves.

Arguments choose among `peers`, `speed` and `parts`. `benchmarks/peers` says how peers are found.
"""

import sys
from typing import Any, NamedTuple

import numpy as np

from benchmarks.common import shipped, show, show_hardware
from benchmarks.peers.calling import Peer, Timed, call, missing, timed_runs
from pfl_sim.experiment.cases import expand
from pfl_sim.experiment.trial import run_trial
from pfl_sim.filtering.methods import FilterMethod
from pfl_sim.filtering.model import Parts
from pfl_sim.filtering.series import filter_series
from pfl_sim.problems.filtering.episode import Episode
from pfl_sim.problems.filtering.trial import draw
from pfl_sim.streams import generator, scene_generator

TIMED_RUNS, RUNS = 2, 30
WITHOUT = ("scouts: 0", "relabel: false", "adapt: false")
PEERS = {
    "EKF": [
        Peer("dynamax", "jax_filters.dynamax_ekf"),
        Peer("filterpy", "numpy_filters.filterpy_ekf"),
        Peer("stonesoup", "stonesoup_filters.ekf"),
    ],
    "BS": [
        Peer("smcx", "jax_filters.smcx_bootstrap"),
        Peer("smcx", "jax_filters.smcx_single", "float32"),
        Peer("cuthbert", "jax_filters.cuthbert_bootstrap"),
        Peer("particles", "numpy_filters.particles_bootstrap"),
        Peer("stonesoup", "stonesoup_filters.bootstrap"),
    ],
    "PFL-S": [Peer("stonesoup", "stonesoup_filters.gromov_flow", "Gromov flow")],
}


class Contest(NamedTuple):
    model: str
    noise: float
    method: str
    runs: int
    samples: int = 64  # particles; for PFL-S, the draws from each of its kernels


CONTESTS = [
    *(Contest(model, noise, "EKF", 30) for model, noise in (("bearings", 1), ("acoustic", 0.1), ("sensor-grid", 1))),
    Contest("bearings", 1, "BS", 30, 10_000),
    Contest("acoustic", 0.1, "BS", 10, 10_000),
    Contest("sensor-grid", 1, "BS", 5, 10_000),
    Contest("bearings", 1, "PFL-S", 4),
]


def _as_task(contest: Contest, episode: Episode) -> dict[str, Any]:
    model = Parts.of(episode.model)
    matrices = {"F": model.f.matrix, "Q": model.process.covariance, "R": model.sensor.covariance}
    probe = episode.states[:1]
    check = {"probe": probe[0], "value": model.h(probe, 1)[0], "slopes": model.h.jacobian(probe, 1)[0]}
    return {"model": contest.model, "samples": contest.samples, **matrices, **check}


def _as_run(seed: int, episode: Episode) -> dict[str, Any]:
    """Peers start at the first measurement, and so are given the prediction for it."""
    model = Parts.of(episode.model)
    F = model.f.matrix
    assert F is not None
    covariance = F @ model.prior.covariance @ F.T + model.process.covariance
    return {"mean": F @ model.prior.mean, "covariance": covariance, "measurements": episode.measurements, "seed": seed}


def _error(episode: Episode, answer: Any) -> float:
    means = np.array(answer, float)
    return episode.errors(means - episode.matched(episode.states, means)).overall


def _contest(contest: Contest) -> list[list[str]]:
    scenario = shipped(contest.model, f"scenario.parameters.noise={contest.noise}").scenario
    episodes = [draw(scenario, scene_generator(1, run)).truth for run in range(contest.runs)]
    method = FilterMethod(name=contest.method, samples=contest.samples)

    def ours(run: int) -> Any:
        return filter_series(episodes[run].model, episodes[run].measurements, method, generator(1, run)).means

    def row(label: str, timed: Timed) -> list[str]:
        errors, seconds = list(map(_error, episodes, timed.answers)), np.median(timed.seconds)
        error = f"{np.mean(errors):.3f} ± {np.std(errors, ddof=1) / contest.runs**0.5:.3f}"
        times = f"{1e3 * seconds:.2f}", f"{seconds / np.median(own.seconds):.2f}", f"{timed.first:.2f}"
        return [contest.method, contest.model, str(contest.runs), label, error, *times]

    own, task = timed_runs(ours, list(range(contest.runs))), _as_task(contest, episodes[0])
    runs = [_as_run(*each) for each in enumerate(episodes)]
    others = (row(peer.label, call(peer, task, runs)) for peer in PEERS[contest.method] if peer.installed)
    return [row("pflsim", own), *others]


def peers() -> None:
    header = ["Filter", "Model", "Runs", "Library", "Error ± SE", "ms a run", "Over pflsim's", "First run (s)"]
    rows = [row for contest in CONTESTS for row in _contest(contest)]
    show("The same scenes on one core", header, rows, missing([peer for own in PEERS.values() for peer in own]))


def speed() -> None:
    cases = {case.method.name: case for case in expand(shipped("acoustic"))}
    # They take turns, so that a slow spell of the machine hits both alike.
    seconds = [[run_trial(cases[name], run)["seconds"] for name in ("PFL-M", "PFPF-LEDH")] for run in range(TIMED_RUNS)]
    ours, theirs = np.mean(seconds, axis=0)
    row = [f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.3f}"]
    show("Seconds a run on acoustic", ["PFL-M", "PFPF-LEDH", "Ratio"], [row], "The aim is a ratio of 0.1 or less.")


def parts() -> None:
    methods = ", ".join(["PFL-M", *(f"{{name: PFL-M, {setting}}}" for setting in WITHOUT)])
    rows = []
    for config in ("acoustic", "bearings"):
        for case in expand(shipped(config, f"methods=[{methods}]")):
            errors = np.array([run_trial(case, run)["raw_error"] for run in range(RUNS)], float)
            rows.append([f"{config}: {case.label}", f"{errors.mean():.3f}", f"{errors.std(ddof=1) / RUNS**0.5:.3f}"])
    show(f"PFL-M without each of its parts, over {RUNS} runs", ["Case", "Error", "SE"], rows)


if __name__ == "__main__":
    show_hardware()
    sections = {section.__name__: section for section in (peers, speed, parts)}
    for chosen in sys.argv[1:] or sections:
        sections[chosen]()

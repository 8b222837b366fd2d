"""The filters beside other libraries' and beside a large bootstrap filter, and what PFL-M's parts and time buy.

Arguments choose among `peers`, `unseen`, `speed` and `parts`. `benchmarks/peers` says how peers are found.
"""

import itertools
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from benchmarks.common import shipped, show, show_hardware
from benchmarks.filter_models import HELD_OUT, TRIED
from benchmarks.peers.calling import Peer, Timed, call, missing, timed_runs
from pfl_sim.experiment.cases import expand
from pfl_sim.experiment.trial import run_trial
from pfl_sim.filtering.methods import FilterMethod
from pfl_sim.filtering.model import Parts
from pfl_sim.filtering.series import filter_series
from pfl_sim.problems.filtering.episode import Episode
from pfl_sim.problems.filtering.trial import draw, nees
from pfl_sim.streams import generator, scene_generator

TIMED_RUNS, SMALL_RUNS, RUNS = 2, 10, 30
WITHOUT = ("scouts: 0", "relabel: false", "adapt: false")
PEERS = {
    "EKF": [
        Peer("dynamax", "jax_filters.dynamax_ekf"),
        Peer("filterpy", "numpy_filters.filterpy_ekf"),
        Peer("stonesoup", "stonesoup_filters.ekf"),
    ],
    "UKF": [Peer("filterpy", "numpy_filters.filterpy_ukf")],
    "EnKF": [Peer("filterpy", "numpy_filters.filterpy_enkf")],
    "BS": [
        Peer("smcx", "jax_filters.smcx_bootstrap"),
        Peer("smcx", "jax_filters.smcx_single", "float32"),
        Peer("cuthbert", "jax_filters.cuthbert_bootstrap"),
        Peer("particles", "numpy_filters.particles_bootstrap"),
        Peer("stonesoup", "stonesoup_filters.bootstrap"),
    ],
    "PFL-S": [Peer("stonesoup", "stonesoup_filters.gromov_flow", "Gromov flow")],
}
ON_LORENZ = [Peer("dapper", "dapper_filters.enkf")]


class Contest(NamedTuple):
    model: str
    noise: float | None
    method: str
    runs: int
    samples: int = 64  # particles; for PFL-S, the draws from each of its kernels
    inflate: float = 1.0


CONTESTS = [
    *(Contest(model, noise, "EKF", 30) for model, noise in (("bearings", 1), ("acoustic", 0.1), ("sensor-grid", 1))),
    *(Contest(model, noise, "UKF", 10) for model, noise in (("sensor-grid", 1), ("acoustic", 0.1))),
    Contest("sensor-grid", 1, "EnKF", 3, 200),
    Contest("lorenz63", None, "EnKF", 3, 100, 1.01),
    Contest("lorenz96", None, "EnKF", 2, 400, 1.02),
    Contest("bearings", 1, "BS", 30, 10_000),
    Contest("acoustic", 0.1, "BS", 10, 10_000),
    Contest("sensor-grid", 1, "BS", 5, 10_000),
    Contest("bearings", 1, "PFL-S", 4),
]


def _as_task(contest: Contest, episode: Episode) -> dict[str, Any]:
    model = Parts.of(episode.model)
    probe = episode.states[:1]
    Q, R = (law.mean_covariance(probe, probe) for law in (model.process, model.sensor))
    matrices = {"F": model.f.matrix, "Q": Q, "R": R, "inflate": contest.inflate}
    check = {
        "probe": probe[0],
        "value": model.h(probe, model.step)[0],
        "slopes": model.h.jacobian(probe, model.step)[0],
    }
    return {"model": contest.model, "samples": contest.samples, **matrices, **check}


def _as_run(seed: int, episode: Episode) -> dict[str, Any]:
    """Peers start at the first measurement, and so are given the prediction for it."""
    model = Parts.of(episode.model)
    F = model.f.matrix
    if F is None:
        return {"measurements": episode.measurements, "seed": seed}
    covariance = F @ model.prior.covariance @ F.T + model.process.mean_covariance(F, F)
    return {"mean": F @ model.prior.mean, "covariance": covariance, "measurements": episode.measurements, "seed": seed}


def _error(episode: Episode, answer: Any) -> float:
    means = np.array(answer, float)
    return episode.errors(means - episode.matched(episode.states, means)).overall


def _contest(contest: Contest) -> list[list[str]]:
    scenario = shipped(
        contest.model, *([f"scenario.parameters.noise={contest.noise}"] if contest.noise else [])
    ).scenario
    episodes = [draw(scenario, scene_generator(1, run)).truth for run in range(contest.runs)]
    method = FilterMethod(name=contest.method, samples=contest.samples, inflate=contest.inflate)

    def ours(run: int) -> Any:
        return filter_series(episodes[run].model, episodes[run].measurements, method, generator(1, run)).means

    def row(label: str, timed: Timed) -> list[str]:
        errors, seconds = list(map(_error, episodes, timed.answers)), np.median(timed.seconds)
        error = f"{np.mean(errors):.3f} ± {np.std(errors, ddof=1) / contest.runs**0.5:.3f}"
        times = f"{1e3 * seconds:.2f}", f"{seconds / np.median(own.seconds):.2f}", f"{timed.first:.2f}"
        return [contest.method, contest.model, str(contest.runs), label, error, *times]

    own, task = timed_runs(ours, list(range(contest.runs))), _as_task(contest, episodes[0])
    runs = [_as_run(*each) for each in enumerate(episodes)]
    rivals = ON_LORENZ if contest.model.startswith("lorenz") else PEERS[contest.method]
    others = (row(peer.label, call(peer, task, runs)) for peer in rivals if peer.installed)
    return [row("pflsim", own), *others]


def peers() -> None:
    header = ["Filter", "Model", "Runs", "Library", "Error ± SE", "ms a run", "Over pflsim's", "First run (s)"]
    rows = [row for contest in CONTESTS for row in _contest(contest)]
    show(
        "The same scenes on one core",
        header,
        rows,
        missing([peer for own in (*PEERS.values(), ON_LORENZ) for peer in own]),
    )


def speed() -> None:
    cases = {case.method.name: case for case in expand(shipped("acoustic"))}
    # They take turns, so that a slow spell of the machine hits both alike.
    seconds = [[run_trial(cases[name], run)["seconds"] for name in ("PFL-M", "PFPF-LEDH")] for run in range(TIMED_RUNS)]
    ours, theirs = np.mean(seconds, axis=0)
    row = [f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.3f}"]
    show("Seconds a run on acoustic", ["PFL-M", "PFPF-LEDH", "Ratio"], [row], "The aim is a ratio of 0.1 or less.")

    rows = []
    for config in ("lorenz63", "lorenz96"):
        methods = "methods=[EnKF, {name: EnKF, samples: 400, inflate: 1.02}, PFL-M, {name: PFL-M, samples: 500}]"
        for case in expand(shipped(config, methods, "scenario.steps=300")):
            records = [run_trial(case, run) for run in range(TIMED_RUNS)]
            rows.append(
                [
                    config,
                    case.label,
                    *(f"{np.mean([each[key] for each in records]):.3f}" for key in ("error", "seconds")),
                ]
            )
    show(
        "PFL-M beside the EnKF",
        ["Model", "Filter", "RMSE", "Seconds a run"],
        rows,
        "The aim is at most five times the EnKF's time at equal error.",
    )


def _on_small_models(trials: dict[str, Any], methods: list[dict[str, Any]], runs: int) -> Iterator[tuple[str, Any]]:
    """For each model, each run's and method's error, median NEES and whether it warned of being lost."""
    for name, trial in trials.items():
        model, outcomes = trial.model(), []
        for run, method in itertools.product(range(runs), methods):
            states, measurements = model.simulate(trial.steps, scene_generator(1, run))
            found = filter_series(model, measurements, FilterMethod(**method), generator(1, run))
            offsets = found.means - states
            error = np.sqrt(np.mean(np.sum(offsets[:, trial.scored] ** 2, axis=1)))
            with np.errstate(all="ignore"):
                median = np.median(np.nan_to_num(nees(offsets, found.covariances, Parts.of(model)), nan=np.inf))
            outcomes.append((error, median, bool(found.lost_at or found.inconsistent_at)))
        yield name, np.reshape(outcomes, (runs, len(methods), 3)).transpose(2, 1, 0)


def unseen() -> None:
    names = ("PFL-M", "PFL-OS", "EnKF", "UKF", "EKF")
    methods = [{"name": "BS", "samples": 50_000}, *({"name": name} for name in names), {"name": "BS", "samples": 300}]
    outcomes, rows = dict(_on_small_models(TRIED | HELD_OUT, methods, SMALL_RUNS)), []
    for name, (errors, medians, _) in outcomes.items():
        # A run in which the reference itself breaks down is left out.
        means = errors[:, np.isfinite(errors[0])].mean(axis=1)
        ratios = [
            f"{means[at] / means[0]:.2f} ({np.median(medians[at]):.1f})".replace("nan", "broke down")
            for at in range(1, 1 + len(names))
        ]
        rows.append([name, "no" if name in TRIED else "yes", f"{means[0]:.3g}", *ratios])
    header = ["Model", "Held out", "RMSE of BS 5e4", *names]
    show(f"RMSE over the bootstrap filter's, in {SMALL_RUNS} runs", header, rows, "In brackets is the median NEES.")

    _, medians, warned = np.concatenate(list(outcomes.values()), axis=2)
    rows = [
        [
            " ".join(map(str, method.values())),
            *(f"{told[kind].sum():.0f} of {kind.sum()}" for kind in (median > 30, median < 3)),
        ]
        for method, median, told in zip(methods, medians, warned, strict=True)
    ]
    show("Runs that warn of being lost", ["Filter", "Median NEES over 30", "Under 3"], rows)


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
    sections = {section.__name__: section for section in (peers, unseen, speed, parts)}
    for chosen in sys.argv[1:] or sections:
        sections[chosen]()

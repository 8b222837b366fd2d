"""`locate`: from delays in files, data frames or arrays to sources."""

from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
from tqdm import tqdm

from pfl_sim import limits
from pfl_sim.errors import InputError, quoted, warn
from pfl_sim.inference.methods import Method
from pfl_sim.inference.warm_up import warm_up
from pfl_sim.model.geometry import Delays, Setup
from pfl_sim.parallel.interrupts import safe_interrupts
from pfl_sim.parallel.local import map_locally, usable_cores
from pfl_sim.recordings.frames import FLAGS, Solution, solve_frame
from pfl_sim.recordings.located import Located, assignment_table, score_table, source_table
from pfl_sim.recordings.probing import PROBED_FRAMES, check_sign_and_noise
from pfl_sim.recordings.request import Request, read_request

_DELAYS_FOR_A_WORKER = 10_000  # with fewer, PFL-R is done before another process has started


def locate(
    tdoas: Any,
    receivers: Any,
    *,
    speed: float,
    noise_std: float,
    region: Any,
    p_d: float = 0.95,
    clutter_mean: float = 1.0,
    method: str | Mapping[str, Any] = "PFL-R",
    truth: Any = None,
    cutoff: float = 30.0,
    order: float = 1.0,
    tdoa_unit: str | float | None = None,
    flip_sign: bool = False,
    checks: bool = True,
    encoding: str | None = None,
    seed: int = 1,
    jobs: int = 1,
    progress: bool = False,
) -> Located:
    """Find the sources in each frame of measured delays.

    Args:
        tdoas: a CSV file's path, a data frame, or an array, with the columns frame (optional),
            receiver_a, receiver_b and tdoa: the arrival at a minus the arrival at b.
        receivers: the same, with receiver, x, y, z in metres; or a mapping of names to positions; or an
            (n, 3) array, whose receivers are named 0 to n - 1.
        speed: of propagation, in m/s.
        noise_std: of a delay, in seconds, whatever `tdoa_unit` is.
        region: (x0, x1, y0, y1, z0, z1). Equal bounds fix a coordinate.
        p_d: the probability that a pair detects a source.
        clutter_mean: the mean number of false delays for each pair and frame.
        method: a name, or a mapping as in a config's `method`. PFL-R is not from the paper.
        truth: a table like `tdoas` with frame, x, y, z. It is used only to score the result.
        cutoff: OSPA's cutoff, in metres.
        order: OSPA's order.
        tdoa_unit: "s", "ms", "us", "ns", a sample rate such as "48000Hz", or the unit in seconds.
        flip_sign: the delays are the arrival at b minus the arrival at a.
        checks: refuse input that looks misread, and raise the noise if the residuals are far above it.
        encoding: of files that have no byte-order mark.
        seed: of the estimator's random numbers.
        jobs: worker processes. With more than one, a script needs `if __name__ == "__main__":`.
        progress: show a progress bar.

    Raises:
        InputError: for bad input. What is merely doubtful gives an `InputWarning`.
    """
    request = read_request(
        tdoas, receivers, truth, speed=speed, noise_std=noise_std, region=region, p_d=p_d,
        clutter_mean=clutter_mean, method=method, cutoff=cutoff, order=order, tdoa_unit=tdoa_unit,
        flip_sign=flip_sign, checks=checks, encoding=encoding,
    )  # fmt: skip
    with safe_interrupts():
        return solve_request(request, seed, jobs, progress)


def useful_jobs(request: Request) -> int:
    """All usable cores, unless the work is too little to share."""
    if request.method.kind.refined:
        return min(usable_cores(), 1 + int(request.used.sum()) // _DELAYS_FOR_A_WORKER)
    return usable_cores()


def solve_request(
    request: Request, seed: int, jobs: int, progress: bool, announce_compilation: Callable[[], None] = lambda: None
) -> Located:
    if not (isinstance(seed, int | np.integer) and seed >= 0 and isinstance(jobs, int) and 1 <= jobs <= limits.JOBS):
        raise InputError(f"seed should be a whole number from 0 and jobs one from 1, got {quoted((seed, jobs))}")
    warm_up(announce_compilation)
    recording, setup = request.recording, request.setup
    heard = np.unique(recording.frame_of[request.used])
    if request.checks and len(heard):
        probed = np.unique(heard[np.linspace(0, len(heard) - 1, PROBED_FRAMES).astype(int)])
        setup = replace(setup, noise_std=check_sign_and_noise(setup, list(map(request.delays_of, probed)), seed))

    solutions = _solve_frames(request, setup, seed, jobs, progress)
    _warn_about_flags(recording.frames, solutions)
    if setup.noise_std != request.setup.noise_std:
        for solution in solutions:
            for flags in solution.flags:
                flags.add("misfit")

    def own_values(labels: Any) -> list[Any]:
        return [recording.table.frame_values.get(label, label) for label in labels]

    frames, scores = own_values(recording.frames), None
    if request.truth is not None:
        truth, ospa = request.truth, request.ospa
        scores = score_table(own_values(truth), list(truth.values()), solutions, setup, ospa.cutoff, ospa.order)
    assignments = assignment_table(recording, frames, request.used, solutions)
    return Located(source_table(frames, solutions), assignments, scores, setup.noise_std)


def _solve_frames(request: Request, setup: Setup, seed: int, jobs: int, progress: bool) -> list[Solution]:
    count = len(request.recording.frames)
    tasks = ((frame, setup, request.delays_of(frame), request.method, seed) for frame in range(count))
    with closing(map_locally(_work, tasks, min(jobs, count))) as outcomes:
        solved = dict(tqdm(outcomes, total=count, unit="frame", disable=not progress, mininterval=0.5))
    return [solved[frame] for frame in range(count)]


def _work(task: tuple[int, Setup, Delays, Method, int]) -> tuple[int, Solution]:
    return task[0], solve_frame(*task[1:])


def _warn_about_flags(frames: list[str], solutions: list[Solution]) -> None:
    counts, first_frames = Counter[str](), dict[str, str]()
    for frame, solution in zip(frames, solutions, strict=True):
        for flags in solution.flags:
            counts.update(flags)
            first_frames = dict.fromkeys(flags, frame) | first_frames
    total = sum(len(solution.flags) for solution in solutions)
    for flag, meaning in FLAGS.items():
        if counts[flag]:
            first = quoted(first_frames[flag])
            warn(f"{counts[flag]} of {total} sources, flagged `{flag}`, {meaning} (first in frame {first})")

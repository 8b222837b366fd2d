"""What `locate` returns, and how its tables are put together."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pfl_sim.files.measurements import Recording
from pfl_sim.model.geometry import Floats, Mask, Setup
from pfl_sim.model.metric import coverage, score
from pfl_sim.recordings.frames import FLAGS, Solution

_SOURCE_COLUMNS = (
    "frame", "x", "y", "z", "existence", "std_x", "std_y", "std_z", "source", "cov_xy", "cov_xz", "cov_yz",
    "pairs", "residual_rms", "flags", "alt_x", "alt_y", "alt_z",
)  # fmt: skip
_SCORE_COLUMNS = ("frame", "ospa", "n_true", "n_estimated", "missed", "false", "intervals", "covered")


@dataclass(frozen=True, eq=False)
class Located:
    """The result of `locate`. docs/commands.md describes the columns.

    Attributes:
        sources: one row for each declared source.
        assignments: one row for each delay, with the source that it went to.
        scores: one row for each frame if the truth was given, and otherwise None.
        noise_std: the noise that was used, in s: the stated one, unless a warning said otherwise.
    """

    sources: pd.DataFrame
    assignments: pd.DataFrame
    scores: pd.DataFrame | None
    noise_std: float


def source_table(frames: list[Any], solutions: list[Solution]) -> pd.DataFrame:
    rows = []
    for frame, solution in zip(frames, solutions, strict=True):
        for source, (position, covariance) in enumerate(zip(solution.positions, solution.covariances, strict=True)):
            residuals = solution.residuals[solution.source_of == source]
            rms = float(np.sqrt((residuals**2).sum() / max(len(residuals), 1)))
            flags = " ".join(flag for flag in FLAGS if flag in solution.flags[source]) or "ok"
            rows.append(
                (
                    frame, *position, solution.existence[source], *np.sqrt(np.diag(covariance)), source,
                    *covariance[(0, 0, 1), (1, 2, 2)], len(residuals), rms, flags, *solution.alternatives[source],
                )
            )  # fmt: skip
    return pd.DataFrame(rows, columns=list(_SOURCE_COLUMNS))


def assignment_table(recording: Recording, frames: list[Any], used: Mask, solutions: list[Solution]) -> pd.DataFrame:
    """In the input's order, with each pair, and so each sign, as the input has it."""
    source_of, residuals = np.full(len(used), -1), np.full(len(used), np.nan)
    source_of[used] = np.concatenate([solution.source_of for solution in solutions])
    residuals[used] = np.concatenate([solution.residuals for solution in solutions])
    order, table = np.argsort(recording.rows), recording.table
    rows = recording.rows[order]
    return pd.DataFrame(
        {
            "frame": pd.Series(frames).to_numpy()[recording.frame_of[order]],
            **{name: np.array(table.names(name), object)[rows] for name in ("receiver_a", "receiver_b")},
            "tdoa": (recording.delays * recording.signs)[order],
            "source": source_of[order],
            "residual": (residuals * recording.signs)[order],
            "line": np.asarray(table.lines)[rows],
        }
    )


def score_table(
    frames: list[Any], truth: list[Floats], solutions: list[Solution], setup: Setup, cutoff: float, order: float
) -> pd.DataFrame:
    """Frames past the last solution are those that only the truth has."""
    estimates = [(solution.positions, solution.covariances) for solution in solutions]
    estimates += [(np.empty((0, 3)), np.empty((0, 3, 3)))] * (len(frames) - len(solutions))
    rows = []
    for frame, points, (positions, covariances) in zip(frames, truth, estimates, strict=True):
        result = score(points, positions, cutoff, order)
        covered = coverage(points, positions, covariances, result.matches)[:, setup.region.free]
        counts = len(points), len(positions), result.missed, result.false, covered.size, int(covered.sum())
        rows.append((frame, result.total, *counts))
    return pd.DataFrame(rows, columns=list(_SCORE_COLUMNS))

"""The OSPA distance between two sets of points (Schuhmacher, Vo and Vo, 2008)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from pfl_sim.errors import InputError
from pfl_sim.model.geometry import Floats, Indices, Mask

Z95 = 1.959964  # standard deviations to either end of a Gaussian's 95% interval


@dataclass(frozen=True, eq=False)
class Score:
    """OSPA and its parts. A true and an estimated point match if assigned and nearer than the cutoff."""

    total: float
    position: float  # the share of `total` that is due to matched points
    cardinality: float  # the rest: missed and false sources
    missed: int
    false: int
    matches: Indices  # (matches, 2): rows of the truth and of the estimates


def score(truth: ArrayLike, estimates: ArrayLike, cutoff: float, order: float) -> Score:
    if not (0 < cutoff < np.inf and 1 <= order < np.inf):
        raise InputError(f"OSPA needs a cutoff above 0 and an order of 1 or more, got {cutoff} and {order}")
    true_points, estimated_points = np.asarray(truth, float), np.asarray(estimates, float)
    n_true, n_estimated = len(true_points), len(estimated_points)
    size = max(n_true, n_estimated)
    if not (n_true and n_estimated):
        total = float(cutoff) if size else 0.0
        return Score(total, 0.0, total, n_true, n_estimated, np.empty((0, 2), np.int64))
    if true_points.ndim != 2 or true_points.shape[1:] != estimated_points.shape[1:]:
        raise InputError(f"OSPA needs one point a row, got shapes {true_points.shape} and {estimated_points.shape}")
    if not (np.isfinite(true_points).all() and np.isfinite(estimated_points).all()):
        raise InputError("OSPA needs finite points")
    distances = np.minimum(cdist(true_points, estimated_points), cutoff)
    # In units of the largest term, so that a high order neither overflows nor underflows.
    unit = cutoff if n_true != n_estimated else max(float(distances.max()), 1e-300)
    rows, columns = linear_sum_assignment((distances / unit) ** order)
    terms = np.concatenate([distances[rows, columns], np.full(size - len(rows), cutoff)])
    matched = terms < cutoff
    powers = (terms / max(terms.max(), 1e-300)) ** order
    total = float(terms.max() * powers.mean() ** (1 / order))
    position = total * float(powers[matched].sum() / powers.sum()) if total else 0.0
    matches = np.column_stack([rows, columns])[matched[: len(rows)]]
    return Score(total, position, total - position, n_true - len(matches), n_estimated - len(matches), matches)


def ospa(truth: ArrayLike, estimates: ArrayLike, cutoff: float = 30.0, order: float = 1.0) -> float:
    """The OSPA distance between two sets with one point a row. Either may be empty."""
    return score(truth, estimates, cutoff, order).total


def coverage(truth: Floats, estimates: Floats, covariances: Floats, matches: Indices) -> Mask:
    """(matches, 3): whether the 95% interval of each matched coordinate holds the true one."""
    true_rows, rows = matches.T
    variances = np.diagonal(covariances[rows], axis1=1, axis2=2)
    return (truth[true_rows] - estimates[rows]) ** 2 <= Z95**2 * variances

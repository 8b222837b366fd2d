"""The OSPA distance between two sets of points (Schuhmacher, Vo and Vo, 2008)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from pfl_sim.errors import InputError, quoted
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
    true_points, estimated_points = _present(truth), _present(estimates)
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


def _present(points: ArrayLike) -> Floats:
    """Without the points that are masked."""
    if not (
        np.ma.isMaskedArray(points) or (isinstance(points, list | tuple) and any(map(np.ma.isMaskedArray, points)))
    ):
        return np.asarray(points, float)
    values: Any = np.ma.array(points, dtype=float)
    hidden = np.ma.getmaskarray(values).any(axis=tuple(range(1, values.ndim)))
    return np.asarray(values[~hidden])


def ospa(truth: ArrayLike, estimates: ArrayLike, cutoff: float = 30.0, order: float = 1.0) -> float:
    """The OSPA distance between two sets with one point a row. Either may be empty.

    Two data frames are paired by their columns' names. A point with a masked coordinate is missing.
    """
    return score(*_by_name(truth, estimates), cutoff, order).total


def _by_name(truth: Any, estimates: Any) -> tuple[Any, Any]:
    """Tables whose columns differ are compared in x, y and z. Only those with no name in common go by position."""
    ours, theirs = (list(getattr(table, "columns", ())) for table in (truth, estimates))
    if not set(ours) & set(theirs):
        return truth, estimates
    if set(ours) != set(theirs):
        axes, other_axes = ([axis for axis in "xyz" if axis in names] for names in (ours, theirs))
        if not axes or axes != other_axes:
            raise InputError(f"OSPA needs the same coordinates in both tables, got {quoted(ours)} and {quoted(theirs)}")
        ours = list(axes)
    return truth[ours], estimates[ours]


def coverage(truth: Floats, estimates: Floats, covariances: Floats, matches: Indices) -> Mask:
    """(matches, 3): whether the 95% interval of each matched coordinate holds the true one."""
    true_rows, rows = matches.T
    variances = np.diagonal(covariances[rows], axis1=1, axis2=2)
    return (truth[true_rows] - estimates[rows]) ** 2 <= Z95**2 * variances

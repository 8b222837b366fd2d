"""Fits one source to a whole frame: Gauss-Newton on its position, in turn with re-association.

A source's picks are, for each sensor, the place of its measurement in `ranges`, or -1 for a miss. Its
log evidence is Laplace's approximation of the odds that it exists, against its picks being clutter.
"""

import math
from typing import NamedTuple

from pfl_sim.compiling.by_reference import by_reference
from pfl_sim.compiling.jit import compiled, inlined, subroutine
from pfl_sim.flow.compiled.tdoa import count_below, curvature_variance
from pfl_sim.inference.search.gauss_newton import (
    LEVERAGE,
    NEWTON_STEPS,
    clip,
    free_part,
    invert,
    start_walk,
    uniform_precision,
    walk_on,
)
from pfl_sim.inference.search.thresholds import NEGLIGIBLE
from pfl_sim.model.compiled.algebra import (
    Symmetric,
    Vector,
    cholesky,
    covariance_at,
    determinant,
    dot,
    plus,
    plus_outer,
    store_kernel,
    times,
    vector_at,
)
from pfl_sim.model.compiled.propagation import local_range_difference
from pfl_sim.model.geometry import Floats, Indices, Mask
from pfl_sim.model.propagation import Propagation

_HOPELESS = -1.5  # log evidence for each sensor, below which first picks are not worth the time of a fit


@by_reference
class Measured(NamedTuple):
    """A frame, for compiled code."""

    propagation: Propagation
    receivers: Floats
    pairs: Indices
    log_gains: Floats  # of each sensor
    starts: Indices  # each sensor's first place in `ranges`
    ranges: Floats
    half: Vector  # of the region's sides
    variance: float  # R
    log_prior: float  # the evidence of a source with no picks and a unit covariance


@inlined
def linearize_sensor(frame: Measured, x: Vector, s: int) -> tuple[float, Vector]:
    a, b = vector_at(frame.receivers, frame.pairs[s, 0]), vector_at(frame.receivers, frame.pairs[s, 1])
    return local_range_difference(frame.propagation, x, a, b)


@subroutine
def _least_squares(frame: Measured, x: Vector, picks: Indices) -> tuple[Vector, Symmetric, float]:
    """The best position in the region for these picks, its covariance, and the log evidence."""
    half = frame.half
    # The region's own precision keeps the covariance finite in a direction that no pick fixes.
    prior = uniform_precision(half)
    walk, best_J, precision = start_walk(x), prior, 1.0 / frame.variance
    for _ in range(NEWTON_STEPS):
        chi2, descent, J = 0.0, (0.0, 0.0, 0.0), prior
        for s in range(len(picks)):
            if picks[s] >= 0:
                predicted, H = linearize_sensor(frame, walk.x, s)
                H, residual = free_part(H, half), frame.ranges[picks[s]] - predicted
                chi2 += residual * residual * precision
                descent, J = plus(descent, residual * precision, H), plus_outer(J, precision, H, H)
        walk = walk_on(walk, chi2, J, descent, half)
        if walk.improved:
            best_J = J
        if walk.done:
            break
    C, root_det = invert(best_J)
    log_evidence, heard = frame.log_prior - 0.5 * walk.best_cost - math.log(root_det), False
    for s in range(len(picks)):
        if picks[s] >= 0:
            log_evidence, heard = log_evidence + frame.log_gains[s], True
    # With a low p_d, a source that no sensor heard can be likely. There is still nowhere to put it.
    return walk.best_x, C, log_evidence if heard else -math.inf


@inlined
def without_pick(spread: float, residual: float, R: float) -> tuple[float, float]:
    """A Kalman update run backward, from the variance HCHᵀ of a prediction and the residual of its pick.

    Returns the factor by which that variance grows, and how far the source moves along CHᵀ.
    """
    return R / (R - spread), -residual / (R - spread)


@inlined
def _nearest_free(frame: Measured, s: int, predicted: float, taken: Mask) -> int:
    ranges, first, stop = frame.ranges, frame.starts[s], frame.starts[s + 1]
    above = count_below(ranges, first, stop, predicted)
    below = above - 1
    while above < stop and taken[above]:
        above += 1
    while below >= first and taken[below]:
        below -= 1
    if below >= first and (above == stop or predicted - ranges[below] < ranges[above] - predicted):
        return below
    return above if above < stop else -1


@inlined
def _best_pick(frame: Measured, s: int, predicted: float, variance: float, taken: Mask) -> int:
    """The nearest measurement that is not taken, if it is likelier than a miss."""
    pick = _nearest_free(frame, s, predicted, taken)
    if pick < 0:
        return -1
    residual = frame.ranges[pick] - predicted
    surplus = 2.0 * frame.log_gains[s] - residual * residual / variance
    return pick if surplus > 0.0 and surplus > math.log(variance / frame.variance) else -1


@subroutine
def _first_picks(
    frame: Measured, x: Vector, P: Symmetric, picks: Indices, taken: Mask, first: int
) -> tuple[Vector, Symmetric]:
    """Narrow a kernel by each sensor's best pick in turn, from `first`, in the model linear at its mean."""
    moved, C = (0.0, 0.0, 0.0), P
    for turn in range(first, first + len(picks)):
        s = turn if turn < len(picks) else turn - len(picks)
        a, b = vector_at(frame.receivers, frame.pairs[s, 0]), vector_at(frame.receivers, frame.pairs[s, 1])
        predicted, H = local_range_difference(frame.propagation, x, a, b)
        u = times(C, H)
        predicted += dot(H, moved)
        variance = max(dot(H, u), 0.0) + frame.variance + curvature_variance(x, P, a, b)
        picks[s] = _best_pick(frame, s, predicted, variance, taken)
        if picks[s] >= 0:
            moved = plus(moved, (frame.ranges[picks[s]] - predicted) / variance, u)
            C = plus_outer(C, -1.0 / variance, u, u)
    return clip(plus(x, 1.0, moved), frame.half), C


@subroutine
def _reassociate(frame: Measured, x: Vector, C: Symmetric, picks: Indices, taken: Mask) -> tuple[Vector, bool]:
    """Give each sensor in turn the pick that the other sensors' picks favour, in the model linear at x."""
    moved, changed, R = (0.0, 0.0, 0.0), False, frame.variance
    for s in range(len(picks)):
        predicted, H = linearize_sensor(frame, x, s)
        u = times(C, H)
        predicted, spread = predicted + dot(H, moved), max(dot(H, u), 0.0)
        grow, undo = 1.0, 0.0
        if picks[s] >= 0:
            if spread > LEVERAGE * R:
                continue
            grow, undo = without_pick(spread, frame.ranges[picks[s]] - predicted, R)
        predicted, variance = predicted + undo * spread, R + grow * spread
        pick = _best_pick(frame, s, predicted, variance, taken)
        if pick != picks[s]:
            # Take the old pick out and the new one in. Both move the source along u, and change C by a multiple of uuᵀ.
            widen = grow / R if picks[s] >= 0 else 0.0
            if pick >= 0:
                undo, widen = undo + grow * (frame.ranges[pick] - predicted) / variance, widen - grow * grow / variance
            moved, C = plus(moved, undo, u), plus_outer(C, widen, u, u)
            picks[s], changed = pick, True
    return clip(plus(x, 1.0, moved), frame.half), changed


@compiled
def fit(frame: Measured, kernels: Floats, picks: Indices, log_evidence: Floats, taken: Mask, trying: Indices) -> None:
    """Fit each candidate in place, using no measurement that is taken. `trying` is room for one row of picks.

    A candidate with no picks finds its first ones from its kernel. If they promise too little, or if no
    pick is left, it is given up, with evidence -inf.
    """
    for k in range(len(kernels)):
        x, C = clip(vector_at(kernels, k), frame.half), covariance_at(kernels, k)
        fresh = True
        for s in range(len(trying)):
            fresh &= picks[k, s] < 0
            trying[s] = -1 if picks[k, s] < 0 or taken[picks[k, s]] else picks[k, s]
        log_evidence[k] = -math.inf
        if fresh:
            # Neighbouring candidates start at different sensors, and so do not all make the same mistake.
            x, C = _first_picks(frame, x, C, trying, taken, k % len(trying))
        count, promise = 0, frame.log_prior + math.log(determinant(cholesky(C)))
        for s in range(len(trying)):
            if trying[s] >= 0:
                count, promise = count + 1, promise + frame.log_gains[s]
        if count == 0 or (fresh and promise < _HOPELESS * len(trying)):
            continue
        changed = True
        while changed:
            x, C, value = _least_squares(frame, x, trying)
            if not value > log_evidence[k] + NEGLIGIBLE:
                break
            log_evidence[k] = value
            store_kernel(kernels, k, x, C)
            for s in range(len(trying)):
                picks[k, s] = trying[s]
            x, changed = _reassociate(frame, x, C, trying, taken)

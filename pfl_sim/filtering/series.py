"""A named filter on a whole series of measurements."""

from contextlib import suppress
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pfl_sim.errors import InputError, quoted, warn
from pfl_sim.filtering.base import Estimate, Lost, no_estimate
from pfl_sim.filtering.checks import check_size, checked_measurements, chosen_method, doubt_about, troubles
from pfl_sim.filtering.functions import wrapped
from pfl_sim.filtering.kalman import by_sigma_points, by_tangent
from pfl_sim.filtering.methods import FilterMethod
from pfl_sim.filtering.model import Parts, StateSpaceModel, at_step, clock_of
from pfl_sim.filtering.observation import Observation
from pfl_sim.filtering.smoothing import Kept, smoothed
from pfl_sim.filtering.stepping import Stepper
from pfl_sim.filtering.steps import Step
from pfl_sim.model.geometry import Floats


@dataclass(frozen=True, eq=False)
class Filtered:
    """A filter's belief after each step. From the step at which it broke down, if any, all is NaN.

    Attributes:
        means: (steps, n).
        covariances: (steps, n, n).
        log_evidence: log p(z_k | earlier measurements); their sum is the log-likelihood. NaN for EDH, and 0 at a
            step with no measurement.
        ess: the effective sample size; NaN for a filter with no weights.
        diverged: the flows that ended in no proposal.
        inflation: the largest factor that `adapt` had put on the process noise; otherwise 1.
        lost_at: the step, counted from 1, at which the filter had no belief left, or None.
        inconsistent_at: the step from which the measurements contradict the filter's forecasts, or None. It goes on,
            but is lost all the same: it may be much further off than its covariances say.
    """

    means: Floats
    covariances: Floats
    log_evidence: Floats
    ess: Floats
    diverged: Floats
    inflation: Floats
    lost_at: int | None
    inconsistent_at: int | None = None


def run_filter(
    model: StateSpaceModel,
    measurements: ArrayLike,
    method: str = "PFL-M",
    *,
    smooth: bool = False,
    times: ArrayLike | None = None,
    inputs: ArrayLike | None = None,
    start_time: float | None = None,
    rng: np.random.Generator | int | None = None,
    **settings: Any,
) -> Filtered:
    """Filter `measurements`, of shape (steps, m), with a method and its settings as a config would give them.

    A NaN or a masked entry is a gap. An `InputWarning` tells of a lost filter, or of process noise that was raised.

    Args:
        smooth: give the means and covariances given the whole series, and not only its past.
        times: of the measurements, from which the model's functions get `t` and `dt`.
        inputs: a row for each step, which they get as `u`.
        start_time: that of the prior. By default it is the model's `dt` before the first measurement.
    """
    chosen = chosen_method(model, method, settings)
    rows = checked_measurements(measurements, Parts.of(model))
    steps = clock_of(model, start_time).series(len(rows), times, inputs)
    if not isinstance(smooth, bool | np.bool_):
        raise InputError(f"smooth should be True or False, got {quoted(smooth)}")
    if not chosen.kind.filter and not (times is None and inputs is None):
        raise InputError(f"{chosen.name} is your own method, which cannot be told of times or inputs")
    if doubt := doubt_about(rows, Parts.of(model)):
        warn(doubt)
    result = filter_series(model, rows, chosen, np.random.default_rng(rng), steps, smooth)
    raised = next((step.k for step, factor in zip(steps, result.inflation, strict=True) if factor > 1), None)
    for message in troubles(chosen, Parts.of(model), result.lost_at, result.inconsistent_at, raised):
        warn(message)
    return result


def filter_series(
    model: StateSpaceModel,
    measurements: Floats,
    method: FilterMethod,
    rng: np.random.Generator,
    steps: list[Step] | None = None,
    smooth: bool = False,
) -> Filtered:
    parts, count = Parts.of(model), len(measurements)
    check_size(method, parts, count, smooth)
    steps = steps or clock_of(model).series(count, None, None)
    done, kept, inconsistent_at = list[Estimate](), list[Kept](), None
    # Smoothing has a generator of its own, so that the filter's numbers are the same with it as without.
    own_rng = np.random.default_rng(0) if smooth else rng
    if method.kind.filter:
        stepper = Stepper(model, method.build(), rng)
        with suppress(Lost), at_step(lambda: len(done) + 1):
            for step, value, whole in zip(steps, measurements, np.isfinite(measurements.sum(axis=1)), strict=True):
                now = Parts.of(model, step)
                estimate = stepper.advance(Observation(now, value) if whole else Observation.of(now, value))
                if smooth:
                    kept.append(Kept.of(estimate, estimate.assumed or now, own_rng))
                done.append(estimate.for_keeping())
        inconsistent_at = stepper.watch.lost_since
    else:
        answer = method.kind.entry.bound(method.parameters)(model, measurements.copy(), rng)
        done = _own_estimates(answer, method.name, count, parts.f.size)
        if smooth and not all(np.isfinite(estimate.covariance).all() for estimate in done):
            raise InputError(f"{method.name} gives no covariances, without which it cannot be smoothed")
        kept = [Kept(estimate, Parts.of(model, step), None) for estimate, step in zip(done, steps, strict=False)]
    if smooth:
        done = smoothed(
            kept, by_sigma_points if getattr(method.kind.filter, "sigma_points", False) else by_tangent, own_rng
        )
    missing = [no_estimate(parts)] * (count - len(done))
    fields = [np.array(field, float) for field in zip(*(row[:6] for row in done + missing), strict=True)]
    means, covariances, log_evidence, ess, diverged, inflation = fields
    means, lost_at = wrapped(means, parts.f.angles), len(done) + 1 if missing else None
    return Filtered(means, covariances, log_evidence, ess, diverged, inflation, lost_at, inconsistent_at)


def _own_estimates(answer: Any, name: str, steps: int, n: int) -> list[Estimate]:
    """Those of a user's method, up to the first that is not finite."""
    if isinstance(answer, Filtered):
        answer = answer.means, answer.covariances
    wanted = (
        f"{name} should return means of shape ({steps}, {n}), alone or with covariances of shape ({steps}, {n}, {n})"
    )
    try:
        means, covariances = answer if isinstance(answer, tuple) else (answer, np.full((steps, n, n), np.nan))
        means, covariances = np.array(means, float), np.array(covariances, float)
    except (TypeError, ValueError):
        raise InputError(f"{wanted}, got {quoted(answer)}") from None
    if n == 1 and means.size == covariances.size == steps:
        means, covariances = means.reshape(steps, 1), covariances.reshape(steps, 1, 1)
    if means.shape != (steps, n) or covariances.shape != (steps, n, n):
        got = f"{means.shape} and {covariances.shape}" if isinstance(answer, tuple) else means.shape
        raise InputError(f"{wanted}, got {got}")
    return list(takewhile(lambda estimate: np.isfinite(estimate.mean).all(), map(Estimate, means, covariances)))

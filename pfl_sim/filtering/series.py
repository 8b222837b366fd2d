"""A named filter on a whole series of measurements."""

from contextlib import suppress
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pydantic import ValidationError

from pfl_sim.errors import InputError, quoted, warn
from pfl_sim.filtering.base import Estimate, Lost, estimates
from pfl_sim.filtering.functions import wrapped
from pfl_sim.filtering.methods import FilterMethod
from pfl_sim.filtering.model import Parts, StateSpaceModel
from pfl_sim.model.geometry import Floats
from pfl_sim.validation import explain

MOST_NUMBERS = 200_000_000  # in one array of a filter: 1.6 GB


@dataclass(frozen=True, eq=False)
class Filtered:
    """A filter's belief after each step. From the step at which it was lost, if any, all is NaN.

    Attributes:
        means: (steps, n).
        covariances: (steps, n, n).
        log_evidence: log p(z_k | earlier measurements); their sum is the log-likelihood. NaN for EDH.
        ess: the effective sample size; NaN for EKF and EDH.
        diverged: the flows that ended in no proposal.
        inflation: the largest factor that PFL-M had put on the process noise; otherwise 1.
        lost_at: the step, counted from 1, at which the filter had no belief left, or None.
    """

    means: Floats
    covariances: Floats
    log_evidence: Floats
    ess: Floats
    diverged: Floats
    inflation: Floats
    lost_at: int | None


def run_filter(
    model: StateSpaceModel,
    measurements: ArrayLike,
    method: str = "PFL-M",
    *,
    rng: np.random.Generator | int | None = None,
    **settings: Any,
) -> Filtered:
    """Filter `measurements`, of shape (steps, m), with a method and its settings as a config would give them.

    An `InputWarning` tells of a lost filter, of collapsed weights, or of process noise that PFL-M had to raise.
    """
    if not isinstance(model, StateSpaceModel):
        raise InputError(f"model should be a pfl_sim.StateSpaceModel, got {quoted(model)}")
    try:
        chosen = FilterMethod.model_validate({**settings, "name": method})
    except ValidationError as error:
        raise InputError(explain(error, lambda path: ".".join(map(str, path)))) from None
    result = filter_series(model, _checked(measurements, Parts.of(model).h.size), chosen, np.random.default_rng(rng))
    if result.lost_at:
        warn(f"{chosen.name} was lost at step {result.lost_at}: it diverged, or the model rules that measurement out")
    elif np.median(result.ess) < 2 < chosen.samples:
        warn(f"{chosen.name} has most of its weight on one sample at most steps, so its estimates may be far off")
    elif result.inflation.max() > 1:
        step = np.argmax(result.inflation > 1) + 1
        warn(f"the state moves more than process_noise allows, so PFL-M raised it at step {step}; see adapt=False")
    return result


def _checked(given: ArrayLike, size: int) -> Floats:
    try:
        values = np.array(given, float)
    except (TypeError, ValueError):
        raise InputError(f"measurements should be an array of numbers, got {quoted(given)}") from None
    rows = values[:, None] if values.ndim == size == 1 else values
    if rows.shape[1:] != (size,) or not len(rows):
        raise InputError(f"measurements should have the shape (steps, {size}), got {values.shape}")
    for step, entry in np.argwhere(~np.isfinite(rows))[:1]:
        raise InputError(f"measurements should be finite, but entry {entry} of step {step + 1} is {rows[step, entry]}")
    return rows


def _check_size(method: FilterMethod, parts: Parts, steps: int) -> None:
    numbers = max(steps * parts.f.size**2, method.build().largest_array(parts) if method.kind.filter else 0)
    if numbers > MOST_NUMBERS:
        raise InputError(
            f"{method.name} would hold {numbers:.3g} numbers at once on this model, and the limit is "
            f"{MOST_NUMBERS:.3g}; lower its samples or kernels, or the number of steps"
        )


def filter_series(
    model: StateSpaceModel, measurements: Floats, method: FilterMethod, rng: np.random.Generator
) -> Filtered:
    parts, steps = Parts.of(model), len(measurements)
    _check_size(method, parts, steps)
    done: list[Estimate] = []
    if not method.kind.filter:
        answer = method.kind.entry.bound(method.parameters)(model, measurements.copy(), rng)
        done = _own_estimates(answer, method.name, steps, parts.f.size)
    else:
        with suppress(Lost):
            done.extend(estimates(method.build(), parts, measurements, rng))
    n = parts.f.size
    missing = [Estimate(np.full(n, np.nan), np.full((n, n), np.nan))] * (steps - len(done))
    rows = [*done, *missing]
    fields = {name: np.array([getattr(row, name) for row in rows], float) for name in Estimate._fields}
    means, covariances = wrapped(fields.pop("mean"), parts.f.angles), fields.pop("covariance")
    return Filtered(means, covariances, **fields, lost_at=len(done) + 1 if missing else None)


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

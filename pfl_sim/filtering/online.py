"""A filter that is given its measurements as they come."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pfl_sim.errors import InputError, quoted, warn
from pfl_sim.filtering.base import Estimate, Lost, no_estimate
from pfl_sim.filtering.checks import check_size, checked_measurements, chosen_method, doubt_about, troubles
from pfl_sim.filtering.functions import wrapped
from pfl_sim.filtering.model import Parts, StateSpaceModel, at_step, clock_of
from pfl_sim.filtering.observation import Observation
from pfl_sim.filtering.stepping import Stepper
from pfl_sim.flow.migration import Gaussian


class OnlineFilter:
    """`run_filter`, one step at a time: the same arguments and `rng` give the same numbers and warnings.

    Attributes:
        steps: how many have been taken.
        log_evidence, ess: those of the last step.
        lost_at, inconsistent_at: as in `Filtered`.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        method: str = "PFL-M",
        *,
        start_time: float | None = None,
        rng: np.random.Generator | int | None = None,
        **settings: Any,
    ) -> None:
        self._model, self._method = model, chosen_method(model, method, settings)
        if not self._method.kind.filter:
            raise InputError(f"{self._method.name} is your own method, which takes only a whole series")
        check_size(self._method, Parts.of(model), 1)
        self._clock = clock_of(model, start_time)
        self._stepper = Stepper(model, self._method.build(), np.random.default_rng(rng))
        self.steps, self.log_evidence, self.ess = 0, 0.0, np.nan
        self.lost_at: int | None = None
        self.inconsistent_at: int | None = None
        self._raised_at: int | None = None
        self._doubted, self._told = False, set[str]()

    def step(self, measurement: ArrayLike | None, *, time: float | None = None, u: ArrayLike | None = None) -> Gaussian:
        """The belief after one more measurement, of shape (m,). With None, or only NaN, it is the prediction."""
        parts, step = Parts.of(self._model), self._clock.following(time, u)
        given = np.full(parts.h.size, np.nan) if measurement is None else measurement
        if np.size(given) != parts.h.size:
            raise InputError(
                f"the measurement of step {step.k} should have {parts.h.size} entries, got {quoted(given)}"
            )
        rows = checked_measurements(
            [np.ravel(given) if np.ma.isMaskedArray(given) and np.ndim(given) else given], parts, step.k
        )
        if not self._doubted and (doubt := doubt_about(rows, parts, step.k)):
            self._doubted = True
            warn(doubt)

        estimate: Estimate = no_estimate(parts)
        try:
            if not self.lost_at:
                with at_step(lambda: step.k):
                    estimate = self._stepper.advance(Observation.of(Parts.of(self._model, step), rows[0]))
        except Lost:
            self.lost_at = step.k
        self._clock.accept(step)
        self.steps, self.log_evidence, self.ess = step.k, estimate.log_evidence, estimate.ess
        self.inconsistent_at = self._stepper.watch.lost_since
        self._raised_at = self._raised_at or (step.k if estimate.inflation > 1 else None)
        for message in troubles(self._method, parts, self.lost_at, self.inconsistent_at, self._raised_at):
            if message not in self._told:
                self._told.add(message)
                warn(message)
        return Gaussian(wrapped(estimate.mean, parts.f.angles).copy(), estimate.covariance.copy())

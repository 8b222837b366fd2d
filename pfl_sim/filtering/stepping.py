"""Takes a filter through time, one measurement after another. A whole series goes the same way as a live one."""

import math
from typing import Any

import numpy as np

from pfl_sim.filtering.base import Estimate, Filter, Lost
from pfl_sim.filtering.consistency import Watch, misfit
from pfl_sim.filtering.inflation import Adaptive
from pfl_sim.filtering.model import Parts, StateSpaceModel
from pfl_sim.filtering.observation import Observation

_KEPT_BYTES = 30 * 2**20  # just under the most that glibc will keep


def _keep_freed_memory() -> None:
    """Have glibc reuse each step's arrays, where it would return their pages to the system and fault them in again.

    It keeps freed blocks up to the size of the largest so far. This one is never touched, and so costs no memory.
    """
    np.empty(_KEPT_BYTES, np.uint8)


class Stepper:
    def __init__(self, model: StateSpaceModel, method: Filter, rng: np.random.Generator) -> None:
        _keep_freed_memory()
        self._method: Any = Adaptive(method) if method.adapt else method
        self._state, self._rng = self._method.start(Parts.of(model), rng), rng
        self._last, self.watch = Estimate(model.prior.mean, model.prior.covariance), Watch()

    def advance(self, observation: Observation) -> Estimate:
        """Raises `Lost` if the step leaves no finite estimate."""
        try:
            state, estimate = self._method.step(self._state, observation, self._rng)
        except np.linalg.LinAlgError as error:
            raise Lost("a covariance is no longer positive") from error
        # An entry that is not finite shows in the diagonal.
        if not math.isfinite(estimate.mean.dot(estimate.covariance.diagonal())):
            raise Lost("the estimate is not finite")
        if not (size := len(observation.value)):
            estimate = estimate._replace(log_evidence=0.0)
        elif self.watch.lost_since is None:
            step = observation.model.step.k
            self.watch.add(step, misfit(self._last, estimate, observation, self.watch.looks_closely(step)), size)
        self._state, self._last = state, estimate
        return estimate

"""The steps in pseudo-time λ, from the prior at 0 to the posterior at 1."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from pfl_sim import limits
from pfl_sim.errors import InputError
from pfl_sim.model.geometry import Floats


@dataclass(frozen=True)
class Schedule:
    """Steps that grow as Δ_l = β Δ_(l-1), the last one cut to end at 1.

    Args:
        beta: β, 1 or more.
        first_step: Δ_1, in (0, 1].
        evaluate_at: where in a step the drift and the diffusion are taken. "start" is ordinary
            Euler-Maruyama; "end" is what the paper prints.
    """

    beta: float
    first_step: float
    evaluate_at: Literal["start", "end"] = "start"

    def __post_init__(self) -> None:
        if not (1 <= self.beta < math.inf and 1e-300 <= self.first_step <= 1):
            raise InputError("a schedule needs beta of 1 or more and first_step between 1e-300 and 1")
        if self.evaluate_at not in ("start", "end"):
            raise InputError(f"evaluate_at should be 'start' or 'end', got {self.evaluate_at!r}")
        if len(self) > limits.STEPS:
            raise InputError(
                f"beta {self.beta:g} and first_step {self.first_step:g} give more than the limit of "
                f"{limits.STEPS:,} steps"
            )

    def __len__(self) -> int:
        growth = self.beta - 1
        steps = 1 / self.first_step
        if growth:
            steps = (math.log(growth + self.first_step) - math.log(self.first_step)) / math.log1p(growth)
        # The slack keeps rounding from adding a last step of almost no length.
        return max(1, math.ceil(min(steps, 1e18) - 1e-9))

    @cached_property
    def _edges(self) -> Floats:
        inner = np.cumsum(self.first_step * self.beta ** np.arange(len(self) - 1.0))
        return np.concatenate([[0.0], inner, [1.0]])

    @cached_property
    def steps(self) -> Floats:
        """Δ_l for every step."""
        return np.diff(self._edges)

    @cached_property
    def times(self) -> Floats:
        """The λ at which each step is evaluated."""
        return self._edges[:-1] if self.evaluate_at == "start" else self._edges[1:]

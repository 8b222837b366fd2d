"""How sources move: at nearly constant velocity, with now and then a swerve."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba.extending import register_jitable

from pfl_sim.compiling.jit import subroutine
from pfl_sim.model.compiled.algebra import Vector
from pfl_sim.model.geometry import Floats
from pfl_sim.tracking.gaussians import STATE_SIZE, Axes

LOG_SWERVE = math.log(1e-3)  # the chance, in one step, of a sudden change of velocity


@dataclass(frozen=True)
class Stated:
    """What the user says of the motion. None is fitted."""

    acceleration_std: float | None = None
    speed_std: float | None = None
    longest_gap: float | None = None  # the silence that ends a track


@dataclass(frozen=True, eq=False)
class Motion(Axes):
    """How sources move in a centred region."""

    acceleration_std: float  # over a time T, the velocity's variance grows by T times its square
    speed_std: float  # of a new source, on each axis
    swerve_std: float  # the most that a swerve adds to the velocity, on each axis
    interval: float  # the usual time between frames
    stated: Stated
    learnt: bool = False  # whether what was not stated rests on enough points to be relied on


@subroutine
def advance(mean: Floats, covariance: Floats, step: float, diffusion: float, free: Vector) -> None:
    """x ← Fx and P ← FPFᵀ + Q, in place. `diffusion` is the acceleration's variance; `step` may be negative."""
    for i in range(3):
        mean[i] += step * mean[i + 3]
        for j in range(6):
            covariance[i, j] += step * covariance[i + 3, j]
    for i in range(3):
        for j in range(6):
            covariance[j, i] += step * covariance[j, i + 3]
    for i in range(3):
        added = diffusion * abs(step) * free[i]
        covariance[i, i] += added * step * step / 3
        covariance[i, i + 3] += added * step / 2
        covariance[i + 3, i] += added * step / 2
        covariance[i + 3, i + 3] += added


@register_jitable
def swerve_diffusion(squared_miss: Any, step: Any, dimension: float, swerve_std: float) -> Any:
    """The acceleration's variance that best explains missing the prediction by so much. It takes arrays too."""
    span = np.maximum(np.abs(step), 1e-30)
    return np.minimum(3 * squared_miss / (dimension * span * span), swerve_std * swerve_std) / span


def process_noise(steps: Floats, diffusions: Floats, axes: Axes) -> Floats:
    """The Q of `advance`, for each step."""
    powers = np.array([[steps**2 / 3, steps / 2], [steps / 2, np.ones_like(steps)]]) * diffusions * np.abs(steps)
    return np.einsum("abk,ij->kaibj", powers, np.diag(axes.free)).reshape(-1, STATE_SIZE, STATE_SIZE)

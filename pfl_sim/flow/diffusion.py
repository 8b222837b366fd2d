"""The diffusion matrices Q(λ), which are all that tells the flows apart.

A diffusion is any function from a `FlowState` to a symmetric positive semi-definite matrix. Whatever
it is, the drift is corrected so that the exact flow ends at the same posterior; what Q changes is how
stiff the flow is, and so how well it survives coarse steps.

A diffusion is given one kernel at a time. One whose attribute `stacked` is true is given many at once, which
is faster: `time` then has the shape (kernels,), and the matrices (kernels, n, n).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from pfl_sim.errors import InputError
from pfl_sim.flow.stacks import product_eigenvalues
from pfl_sim.model.geometry import Floats


@dataclass(frozen=True, eq=False)
class FlowState:
    """The linearized problem at one pseudo-time.

    Attributes:
        time: λ.
        information: M = HᵀR⁻¹H.
        covariance: S⁻¹ = (P⁻¹ + λM)⁻¹.
    """

    time: float
    information: Floats
    covariance: Floats


Diffusion = Callable[[FlowState], Floats]


def no_diffusion(state: FlowState) -> Floats:
    """Q = 0: the exact Daum-Huang flow, PFL-D."""
    return np.zeros_like(state.covariance)


def gromov_diffusion(state: FlowState) -> Floats:
    """Q = S⁻¹MS⁻¹: Gromov's flow, PFL-S."""
    return state.covariance @ state.information @ state.covariance


@dataclass(frozen=True)
class OptimizedDiffusion:
    """Q = scale · c* S⁻¹: the paper's PFL-OS.

    Args:
        alpha: α in the objective κ(A) + αc. A smaller one buys a better condition number with more noise.
        scale: 2 makes c* the minimiser of that objective; 1 is Q as the paper prints it.
    """

    alpha: float = 0.1
    scale: float = 2.0

    def __post_init__(self) -> None:
        if not (self.alpha > 0 and self.scale >= 0):
            raise InputError("the optimized diffusion needs alpha above 0 and a scale of 0 or more")

    def strength(self, state: FlowState) -> float:
        """c*, from the extreme eigenvalue magnitudes of A_d-g = -½S⁻¹M."""
        return float(self._strengths(state))

    def _strengths(self, state: FlowState) -> Floats:
        magnitudes = product_eigenvalues(state.covariance, state.information) / 2
        least, most = magnitudes[..., 0], magnitudes[..., -1]
        return np.maximum(np.sqrt((most - least) / self.alpha) - least, 0.0)

    def __call__(self, state: FlowState) -> Floats:
        return self.scale * self.strength(state) * state.covariance


def diffusion_matrices(diffusion: Diffusion, stacked: FlowState) -> Floats:
    """Q for each kernel of a stacked state."""
    if type(diffusion) is OptimizedDiffusion:
        return diffusion.scale * diffusion._strengths(stacked)[:, None, None] * stacked.covariance
    if diffusion is no_diffusion:
        return diffusion(stacked)
    if getattr(_unwrapped(diffusion), "stacked", False):
        return _checked(diffusion, stacked)
    matrices = np.full_like(stacked.covariance, np.nan)
    # A kernel that has diverged is not shown to a user's function.
    for k in np.flatnonzero(np.isfinite(stacked.covariance + stacked.information).all(axis=(1, 2))):
        time = float(np.asarray(stacked.time)[k])
        matrices[k] = _checked(diffusion, FlowState(time, stacked.information[k].copy(), stacked.covariance[k]))
    return matrices


def _unwrapped(diffusion: Diffusion) -> Diffusion:
    """A plugin's diffusion arrives with its parameters bound."""
    return diffusion.func if isinstance(diffusion, partial) else diffusion


def _checked(diffusion: Diffusion, state: FlowState) -> Floats:
    matrix = np.asarray(diffusion(state))
    if matrix.shape != state.covariance.shape:
        name = getattr(_unwrapped(diffusion), "__name__", type(diffusion).__name__)
        raise InputError(f"the diffusion {name} should return the shape {state.covariance.shape}, got {matrix.shape}")
    return matrix


def rank_one_form(diffusion: Diffusion, dimension: int) -> tuple[float, float] | None:
    """(γ, η) such that Q = γ Q_g + η √(sg) S⁻¹ for a scalar measurement, or None if there are none.

    The compiled migration covers this family. Any other diffusion runs through the matrix form.
    """
    if diffusion is no_diffusion:
        return 0.0, 0.0
    if diffusion is gromov_diffusion:
        return 1.0, 0.0
    if type(diffusion) is OptimizedDiffusion:
        # In one dimension κ is always 1, and so c* is 0.
        return 0.0, diffusion.scale / (2 * diffusion.alpha) ** 0.5 if dimension > 1 else 0.0
    return None

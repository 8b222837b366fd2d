"""`model.picks`, for rows of tables. Two fits are the same source if they have the same picks and the same place."""

from pfl_sim.compiling.jit import inlined
from pfl_sim.model.compiled.algebra import blend, cholesky, covariance_at, dot, inverse, lower_times, plus, vector_at
from pfl_sim.model.geometry import Floats, Indices
from pfl_sim.model.picks import SAME_PLACE


@inlined
def share_in_common(picks: Indices, i: int, others: Indices, j: int) -> float:
    """Of the first one's picks."""
    own = shared = 0
    for s in range(picks.shape[1]):
        own += picks[i, s] >= 0
        shared += picks[i, s] == others[j, s] >= 0
    return shared / max(own, 1)


@inlined
def same_picks(picks: Indices, i: int, others: Indices, j: int) -> bool:
    return share_in_common(picks, i, others, j) >= 0.5


@inlined
def same_place(kernels: Floats, i: int, others: Floats, j: int) -> bool:
    gap = plus(vector_at(kernels, i), -1.0, vector_at(others, j))
    both = blend(1.0, covariance_at(kernels, i), 1.0, covariance_at(others, j))
    if dot(gap, gap) > SAME_PLACE**2 * (both[0] + both[3] + both[5]):  # most pairs, at little cost
        return False
    whitened = lower_times(inverse(cholesky(both)), gap)
    return dot(whitened, whitened) < SAME_PLACE**2

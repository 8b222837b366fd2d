"""h(x, u) = u + |x - receiver| - |x - first|: when a source that reaches `first` at u reaches `receiver`."""

from typing import NamedTuple

import numpy as np

from pfl_sim.compiling.jit import compiled, inlined
from pfl_sim.flow.compiled.tdoa import curvature_variance
from pfl_sim.flow.kernels import Kernels
from pfl_sim.model.compiled.algebra import Vector, dot, plus, vector_at
from pfl_sim.model.compiled.projection import place
from pfl_sim.model.compiled.propagation import Medium, range_from
from pfl_sim.model.geometry import Floats, Indices

# A state is a position and then u, the time in metres at which the sound reaches the first receiver.
POSITION, U, STATE_SIZE = slice(0, 3), 3, 4


class Pairs(NamedTuple):
    """Kernels, each with a pulse of one receiver."""

    kernels: Kernels  # zero variance on a fixed axis
    firsts: Floats  # the position of the receiver that started each kernel's belief
    lags: Floats
    receiver: Floats
    sigma: float

    def only(self, rows: Indices | slice) -> "Pairs":
        kernels = Kernels(self.kernels.means[rows], self.kernels.covariances[rows])
        return self._replace(kernels=kernels, firsts=self.firsts[rows], lags=self.lags[rows])


@inlined
def range_difference(medium: Medium, x: Vector, receiver: Vector, first: Vector) -> tuple[float, Vector]:
    """With its gradient in map metres."""
    at = place(medium.projection, x)
    (to_receiver, from_receiver), (to_first, from_first) = (
        range_from(medium, at, receiver),
        range_from(medium, at, first),
    )
    return to_receiver - to_first, plus(from_receiver, -1.0, from_first)


@compiled
def predict(medium: Medium, states: Floats, firsts: Floats, receiver: Floats) -> tuple[Floats, Floats]:
    """h and its gradient at each state. `firsts` has a receiver's position for each."""
    predicted, gradients = np.empty(len(states)), np.empty((len(states), STATE_SIZE))
    here = receiver[0], receiver[1], receiver[2]
    for k in range(len(states)):
        difference, H = range_difference(medium, vector_at(states, k), here, vector_at(firsts, k))
        predicted[k], gradients[k, U] = states[k, U] + difference, 1.0
        gradients[k, 0], gradients[k, 1], gradients[k, 2] = H
    return predicted, gradients


@compiled
def curvature_variances(medium: Medium, means: Floats, covariances: Floats, firsts: Floats, receiver: Floats) -> Floats:
    """The mean square of what linearizing h leaves out, over each kernel."""
    variances = np.empty(len(means))
    for k in range(len(means)):
        at, C = place(medium.projection, vector_at(means, k)), covariances[k]
        P = C[0, 0], C[0, 1], C[0, 2], C[1, 1], C[1, 2], C[2, 2]
        a, b = plus((receiver[0], receiver[1], receiver[2]), -1.0, at.point), plus(vector_at(firsts, k), -1.0, at.point)
        a, b = (dot(a, at.east), dot(a, at.north), dot(a, at.up)), (dot(b, at.east), dot(b, at.north), dot(b, at.up))
        variances[k] = curvature_variance((0.0, 0.0, 0.0), P, a, b)
    return variances

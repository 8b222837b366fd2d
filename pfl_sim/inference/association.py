"""Which measurement came from which source, by loopy belief propagation (Williams and Lau, 2014).

Sources and measurements bid for each other: φ_jm is how much source j wants measurement m given its
other options, and ν_mj is how available m is to j given the other sources' bids.
"""

import math

import numpy as np

from pfl_sim.compiling.jit import compiled
from pfl_sim.model.geometry import Floats

MAX_ITERATIONS = 10_000
_TOLERANCE = math.exp(1e-5)  # the largest change of a log message that counts as converged


@compiled
def associate(missed: Floats, detected: Floats, unclaimed: Floats) -> tuple[Floats, Floats, int]:
    """The messages φ and ν, both indexed [source, measurement], and the number of iterations.

    Args:
        missed: β_j0, the weight of source j causing no measurement. Positive.
        detected: β_jm, the weight of source j causing measurement m.
        unclaimed: ξ_m, the weight of measurement m being clutter or a new source. Positive.
    """
    sources, measurements = detected.shape
    phi, nu = np.empty((sources, measurements)), np.empty((sources, measurements))
    for j in range(sources):
        for m in range(measurements):
            nu[j, m] = 1.0 / unclaimed[m]
    # "All but one" is the sum before plus the sum after: subtracting would cancel when one term dominates.
    after = np.empty(max(sources, measurements))
    iterations, converged = 0, sources * measurements == 0
    while not converged and iterations < MAX_ITERATIONS:
        iterations, converged = iterations + 1, True
        for j in range(sources):
            total = 0.0
            for m in range(measurements - 1, -1, -1):
                after[m] = total
                total += detected[j, m] * nu[j, m]
            before = missed[j]
            for m in range(measurements):
                phi[j, m] = detected[j, m] / (before + after[m])
                before += detected[j, m] * nu[j, m]
        for m in range(measurements):
            total = 0.0
            for j in range(sources - 1, -1, -1):
                after[j] = total
                total += phi[j, m]
            before = unclaimed[m]
            for j in range(sources):
                message = 1.0 / (before + after[j])
                if message > _TOLERANCE * nu[j, m] or nu[j, m] > _TOLERANCE * message:
                    converged = False
                nu[j, m] = message
                before += phi[j, m]
    return phi, nu, iterations

"""The paper's measurement, |x - a| - |x - b|, which its fused flows assume. A `Setup` has that of its own medium."""

from pfl_sim.model.propagation import Propagation

_STILL = Propagation(1.0)
range_differences, range_difference_gradients = _STILL.range_differences, _STILL.range_difference_gradients

"""The paper's measurement, |x - a| - |x - b|, which its fused flows assume. A `Setup` has that of its own medium."""

from pfl_sim.model.propagation import STRAIGHT

range_differences, range_difference_gradients = STRAIGHT.range_differences, STRAIGHT.range_difference_gradients

"""The settings of a method that arrival times do without: other readings of the paper's own experiment."""

from pfl_sim.inference.methods import Method

ONLY_FOR_DELAYS = "applies to delays only; leave it at its default for arrival times"
_READINGS = ("region_edge", "birth_spread", "birth_layout", "birth_rate", "kernel_covariance", "reduction")


def unsupported_setting(method: Method) -> str | None:
    """The first of them that is not at its default."""
    defaults = method.kind.defaults
    return next((key for key in _READINGS if key in defaults and getattr(method, key) != defaults[key]), None)

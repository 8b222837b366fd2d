"""The settings of a method that arrival times do without."""

from pfl_sim.errors import warn
from pfl_sim.inference.methods import Method

ONLY_FOR_DELAYS = "applies to delays only; leave it at its default for arrival times"
# Other readings of the paper's own experiment.
_READINGS = ("region_edge", "birth_spread", "birth_layout", "birth_rate", "evidence", "kernel_covariance", "reduction")
_OF_THE_FLOW = ("kernels", "samples", "schedule")


def unsupported_setting(method: Method) -> str | None:
    """The first that asks for what arrival times do not have."""
    if method.kind.refined and method.proposer == "flow":
        return "proposer"
    defaults = method.kind.defaults
    return next((key for key in _READINGS if key in defaults and getattr(method, key) != defaults[key]), None)


def warn_of_idle_settings(method: Method) -> None:
    """PFL-R has no flow here. Its flow's settings are not refused, since one override can go to a list of methods."""
    plain = Method(name=method.name)
    if method.kind.refined and (idle := [key for key in _OF_THE_FLOW if getattr(method, key) != getattr(plain, key)]):
        warn(f"PFL-R has no flow on arrival times, so it ignores {' and '.join(f'method.{key}' for key in idle)}")

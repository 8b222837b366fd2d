"""Importance sampling with particle flow: Monte Carlo studies, and TDOA localization of an unknown number of sources.

The names below are the whole public API, and docs/python.md describes them. Every submodule is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pfl_sim.errors import InputError, InputWarning
from pfl_sim.version import __version__

if TYPE_CHECKING:
    from pfl_sim.experiment.plugins.register import register
    from pfl_sim.experiment.study import Study, run
    from pfl_sim.filtering.model import StateSpaceModel
    from pfl_sim.filtering.noise import Noise
    from pfl_sim.filtering.online import OnlineFilter
    from pfl_sim.filtering.series import Filtered, run_filter
    from pfl_sim.flow.diffusion import FlowState, OptimizedDiffusion, gromov_diffusion, no_diffusion
    from pfl_sim.flow.importance import WeightedSamples, importance_sample
    from pfl_sim.flow.migration import Gaussian, Measurement, migrate
    from pfl_sim.flow.schedule import AutoSchedule, Schedule
    from pfl_sim.model.metric import ospa
    from pfl_sim.recordings.located import Located
    from pfl_sim.recordings.locating import locate
    from pfl_sim.recordings.tracks.tracked import Tracked
    from pfl_sim.recordings.tracks.tracking import track

__all__ = [
    "AutoSchedule",
    "Filtered",
    "FlowState",
    "Gaussian",
    "InputError",
    "InputWarning",
    "Located",
    "Measurement",
    "Noise",
    "OnlineFilter",
    "OptimizedDiffusion",
    "Schedule",
    "StateSpaceModel",
    "Study",
    "Tracked",
    "WeightedSamples",
    "__version__",
    "gromov_diffusion",
    "importance_sample",
    "locate",
    "migrate",
    "no_diffusion",
    "ospa",
    "register",
    "run",
    "run_filter",
    "track",
]

# Loaded on first use, so that `pflsim --help` does not wait for SciPy and Numba.
_MODULES = {
    "experiment.plugins.register": ("register",),
    "experiment.study": ("Study", "run"),
    "filtering.model": ("StateSpaceModel",),
    "filtering.noise": ("Noise",),
    "filtering.online": ("OnlineFilter",),
    "filtering.series": ("Filtered", "run_filter"),
    "flow.diffusion": ("FlowState", "OptimizedDiffusion", "gromov_diffusion", "no_diffusion"),
    "flow.importance": ("WeightedSamples", "importance_sample"),
    "flow.migration": ("Gaussian", "Measurement", "migrate"),
    "flow.schedule": ("AutoSchedule", "Schedule"),
    "model.metric": ("ospa",),
    "recordings.located": ("Located",),
    "recordings.locating": ("locate",),
    "recordings.tracks.tracked": ("Tracked",),
    "recordings.tracks.tracking": ("track",),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"pfl_sim.{module}"), name)
    raise AttributeError(f"module 'pfl_sim' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__

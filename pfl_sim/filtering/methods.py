"""The filters by name, with their settings. docs/filters.md explains each."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Annotated, Any, Literal

from pydantic import Field, model_validator
from pydantic_core import to_jsonable_python

from pfl_sim import limits, registry
from pfl_sim.filtering.base import Filter
from pfl_sim.filtering.filters.bootstrap import Bootstrap
from pfl_sim.filtering.filters.edh import ExactDaumHuang
from pfl_sim.filtering.filters.ekf import ExtendedKalman
from pfl_sim.filtering.filters.enkf import EnsembleKalman
from pfl_sim.filtering.filters.mixture_flow import DeterministicFlow, OptimizedFlow, OwnFlow, StochasticFlow
from pfl_sim.filtering.filters.mode_flow import ModeFlow
from pfl_sim.filtering.filters.pfpf import InvertibleFlow, LocalInvertibleFlow
from pfl_sim.filtering.filters.ukf import UnscentedKalman
from pfl_sim.inference.methods import ScheduleSettings
from pfl_sim.method_settings import MethodSettings
from pfl_sim.validation import Count

MOST_KERNELS = 2_000  # every pair of them is compared


@dataclass(frozen=True)
class FilterKind:
    """What a filter's name stands for."""

    filter: Any  # its class; None for a user's whole method
    from_paper: bool = True  # true also of the field's own filters, which need no mark in a table
    entry: registry.Entry | None = None  # a user's diffusion or method

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The class's fields, with their defaults."""
        return {each.name: each.default for each in fields(self.filter) if not each.kw_only} if self.filter else {}

    @cached_property
    def defaults(self) -> dict[str, Any]:
        """Every setting that affects it, as a config would give it."""
        return to_jsonable_python(self.settings) | ({"parameters": self.entry.defaults} if self.entry else {})


FILTERS = {
    "EKF": FilterKind(ExtendedKalman),
    "UKF": FilterKind(UnscentedKalman),
    "EnKF": FilterKind(EnsembleKalman),
    "BS": FilterKind(Bootstrap),
    "EDH": FilterKind(ExactDaumHuang),
    "PFPF-EDH": FilterKind(InvertibleFlow),
    "PFPF-LEDH": FilterKind(LocalInvertibleFlow),
    "PFL-D": FilterKind(DeterministicFlow),
    "PFL-S": FilterKind(StochasticFlow),
    "PFL-OS": FilterKind(OptimizedFlow),
    "PFL-M": FilterKind(ModeFlow, from_paper=False),
}


def _added(entry: registry.Entry) -> FilterKind:
    return FilterKind(OwnFlow if entry.role == "diffusion" else None, from_paper=False, entry=entry)


class FilterMethod(MethodSettings):
    """The bounds of every setting. The defaults that count are those of the named filter's class."""

    kernels: Annotated[Count, Field(ge=1, le=MOST_KERNELS)] | None = None
    samples: Annotated[Count, Field(ge=1, le=limits.FLOW_SAMPLES)] | None = None
    spread: float = Field(default=1.0, ge=0, le=1)
    inflate: float = Field(default=1.0, ge=1, le=2)
    alpha: float = Field(default=0.1, ge=1e-12, le=1e12)
    diffusion_scale: float = Field(default=2.0, ge=0, le=1e6)
    schedule: ScheduleSettings = ScheduleSettings()
    ekf_at: Literal["prediction", "estimate"] = "estimate"
    scouts: Count = Field(default=16, ge=0, le=MOST_KERNELS // 4)
    relabel: bool = True
    adapt: bool = True

    @classmethod
    def kinds(cls) -> Mapping[str, FilterKind]:
        return FILTERS | {name: _added(entry) for name, entry in registry.entries("diffusion", "method").items()}

    def build(self) -> Filter:
        kind = self.kind
        own = {"own": kind.entry.bound(self.parameters)} if kind.entry else {}
        return kind.filter(**{key: getattr(self, key) for key in kind.settings}, **own)

    @model_validator(mode="before")
    @classmethod
    def _which_schedule(cls, given: Any) -> Any:
        if isinstance(given, dict) and given.get("schedule") is not None:
            return {**given, "schedule": ScheduleSettings.complete(given["schedule"])}
        return given

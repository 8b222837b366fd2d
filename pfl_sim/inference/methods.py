"""The methods and their settings. A new flow method is one more entry in `METHODS`."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, TypeAdapter, field_validator, model_serializer, model_validator

from pfl_sim import limits, registry
from pfl_sim.errors import InputError
from pfl_sim.flow.diffusion import Diffusion, OptimizedDiffusion, gromov_diffusion, no_diffusion
from pfl_sim.flow.schedule import AnySchedule, AutoSchedule, Schedule
from pfl_sim.method_settings import MethodSettings
from pfl_sim.validation import Count, Settings, invalid


@dataclass(frozen=True)
class Kind:
    """What a method's name stands for."""

    defaults: dict[str, Any]  # every setting that affects it; None is worked out from the data
    diffusion: Callable[["Method"], Diffusion] | None = None  # None: plain particles, with no flow
    refined: bool = False
    from_paper: bool = True


_BIRTHS = {"expected_sources": 3.0, "birth_rate": "decaying", "region_edge": "cut"}
_BIRTH_SHAPE = {"birth_width": 1.0, "birth_spread": 1.0}
_MIXTURE = {"birth_layout": "halton", "evidence": "unbiased", "kernel_covariance": "blended", "reduction": "heaviest"}

# What the figure in the authors' supplement shows of their flows. docs/reproduction.md has the evidence.
SUPPLEMENT_FLOWS = {
    "diffusion_scale": math.sqrt(8),
    "birth_width": math.sqrt(3),  # a deviation of half a side, 1000 m
    "birth_spread": 0.5,
    "birth_layout": "random",
    "region_edge": "open",
    "expected_sources": 3e-4,
    "evidence": "normalized",
    "kernel_covariance": "samples",
}
# The same births in a region of ±500 m, as the supplement-table configs give them to every method.
SUPPLEMENT_TABLES = {
    **{key: value for key, value in SUPPLEMENT_FLOWS.items() if key != "birth_spread"},
    "birth_width": 2 * math.sqrt(3),
}
RESAMPLED_SAMPLES = 1_000_000  # a sensor's normals are kept until the kernels are drawn


def _flow_defaults(beta: float, first_step: float, **more: float) -> dict[str, Any]:
    schedule = {"beta": beta, "first_step": first_step, "evaluate_at": "start"}
    return {"kernels": 100, "samples": 5000, "schedule": schedule, **_BIRTH_SHAPE, **_BIRTHS, **_MIXTURE, **more}


METHODS = {
    "BS": Kind({"samples": 2_000_000, **_BIRTHS}),
    "PFL-D": Kind(_flow_defaults(1.5, 1e-7), lambda method: no_diffusion),
    "PFL-S": Kind(_flow_defaults(1.5, 1e-7), lambda method: gromov_diffusion),
    "PFL-OS": Kind(
        _flow_defaults(2.0, 1e-4, alpha=0.1, diffusion_scale=2.0),
        lambda method: OptimizedDiffusion(method.alpha, method.diffusion_scale),
    ),
    "PFL-R": Kind(
        {
            "proposer": None,
            "kernels": None,
            "samples": 32,
            "schedule": {"beta": 10.0, "first_step": 1e-5, "evaluate_at": "end"},
            "expected_sources": None,
        },
        lambda method: gromov_diffusion,
        refined=True,
        from_paper=False,
    ),
}

_schedule = cache(Schedule)
_STEP_COUNT: TypeAdapter[int] = TypeAdapter(Annotated[Count, Field(ge=1, le=limits.STEPS)])


def _lower_case(given: Any) -> Any:
    return given.strip().lower() if isinstance(given, str) else given


AnyCase = BeforeValidator(_lower_case)


class ScheduleSettings(Settings):
    """The paper's steps, from `beta` and `first_step`; or, if `steps` is given, those that need no tuning."""

    beta: float = Field(default=2.0, ge=1, le=1e12)
    first_step: float = Field(default=1e-4, ge=1e-300, le=1)
    steps: int | Literal["auto"] | None = None
    evaluate_at: Annotated[Literal["start", "end"], AnyCase] = "start"

    @staticmethod
    def complete(given: Any) -> Any:
        """Settle which kind of schedule is meant. Call it before a method's default schedule fills the gaps."""
        if _lower_case(given) == "auto":
            given = {"steps": "auto"}
        if isinstance(given, str):
            raise invalid("should be `auto`, or a mapping such as {beta: 2, first_step: 1e-4}", "schedule")
        if isinstance(given, dict) and given.get("steps") is not None:
            return {"evaluate_at": "end", **given}
        if isinstance(given, dict) and {"beta", "first_step"} & set(given):
            return {"steps": None, **given}
        return given

    @field_validator("steps", mode="before")
    @classmethod
    def _auto_or_count(cls, given: Any) -> Any:
        return _lower_case(given) if _lower_case(given) in (None, "auto") else _STEP_COUNT.validate_python(given)

    @model_validator(mode="after")
    def _within_limit(self) -> "ScheduleSettings":
        try:
            self.build()
        except InputError as error:
            raise invalid(str(error)) from None
        return self

    @model_serializer(when_used="json")
    def _those_in_use(self) -> dict[str, Any]:
        keys = ("beta", "first_step") if self.steps is None else ("steps",)
        return {key: getattr(self, key) for key in (*keys, "evaluate_at")}

    def build(self) -> AnySchedule:
        if self.steps is None:
            return _schedule(self.beta, self.first_step, self.evaluate_at)
        return AutoSchedule(None if self.steps == "auto" else self.steps, self.evaluate_at)


def _added(entry: registry.Entry) -> Kind:
    """A user's own diffusion, in a method that is otherwise PFL-S."""
    defaults = {**METHODS["PFL-S"].defaults, "parameters": entry.defaults}
    return Kind(defaults, lambda method: entry.bound(method.parameters), from_paper=False)


_REFINED = METHODS["PFL-R"].defaults
_UNTOUCHED_FLOW = _REFINED["kernels"], _REFINED["samples"], ScheduleSettings(**_REFINED["schedule"])


class Method(MethodSettings):
    """A method with its settings; docs/config.md explains each."""

    kernels: Annotated[Count, Field(ge=1, le=limits.KERNELS)] | None = None
    samples: Count = Field(default=5000, ge=1, le=limits.BOOTSTRAP_SAMPLES)
    alpha: float = Field(default=0.1, ge=1e-12, le=1e12)
    diffusion_scale: float = Field(default=2.0, ge=0, le=1e6)
    schedule: ScheduleSettings = ScheduleSettings()
    birth_width: float = Field(default=1.0, ge=1e-3, le=4)
    birth_spread: float = Field(default=1.0, ge=1e-3, le=1)
    birth_layout: Annotated[Literal["halton", "random"], AnyCase] = "halton"
    birth_rate: Annotated[Literal["decaying", "constant"], AnyCase] = "decaying"
    region_edge: Annotated[Literal["cut", "open"], AnyCase] = "cut"
    evidence: Annotated[Literal["unbiased", "normalized"], AnyCase] = "unbiased"
    kernel_covariance: Annotated[Literal["blended", "samples", "flow", "kalman"], AnyCase] = "blended"
    reduction: Annotated[Literal["heaviest", "resample"], AnyCase] = "heaviest"
    proposer: Annotated[Literal["sieve", "flow"], AnyCase] | None = None
    expected_sources: Annotated[float, Field(gt=0, le=1e6)] | None = None

    @classmethod
    def kinds(cls) -> dict[str, Kind]:
        return METHODS | {name: _added(entry) for name, entry in registry.entries("diffusion").items()}

    @model_validator(mode="before")
    @classmethod
    def _which_schedule(cls, given: Any) -> Any:
        if isinstance(given, dict) and "schedule" in given:
            return {**given, "schedule": ScheduleSettings.complete(given["schedule"])}
        return given

    @model_validator(mode="after")
    def _within_limit(self) -> "Method":
        if self.kind.diffusion and self.samples > limits.FLOW_SAMPLES:
            raise invalid(f"should be at most {limits.FLOW_SAMPLES:g} for a flow method", "samples")
        if "reduction" in self.kind.defaults and self.reduction == "resample" and self.samples > RESAMPLED_SAMPLES:
            raise invalid(f"should be at most {RESAMPLED_SAMPLES:g} with `reduction: resample`", "samples")
        return self

    @property
    def kind(self) -> Kind:
        kind = self.kinds()[self.name]
        # With no edge to make it uniform, BS's prior has the shape of the flows'.
        is_open = (self.name, self.region_edge) == ("BS", "open")
        return replace(kind, defaults=kind.defaults | _BIRTH_SHAPE) if is_open else kind

    @property
    def bundles(self) -> dict[str, dict[str, Any]]:
        """Settings that a label names with one word."""
        of_flows = {"reading=supplement": SUPPLEMENT_FLOWS} if self.kind.diffusion else {}
        return {**of_flows, "supplement": SUPPLEMENT_TABLES}

    @property
    def proposes_by_flow(self) -> bool:
        """For PFL-R. A setting of the flow asks for the flow, and would otherwise have no effect."""
        if self.proposer is not None:
            return self.proposer == "flow"
        return (self.kernels, self.samples, self.schedule) != _UNTOUCHED_FLOW

    def check_load(self, measurements: float) -> None:
        """Refuse a sensor with so many measurements that the update would exhaust time or memory."""
        if measurements > limits.MEASUREMENTS_PER_SENSOR:
            raise InputError(
                f"{measurements:g} measurements for one pair of receivers; the limit is "
                f"{limits.MEASUREMENTS_PER_SENSOR}"
            )
        if self.kind.diffusion and (self.kernels or 0) * measurements**2 > limits.KERNEL_LOAD:
            raise InputError(
                f"{self.kernels} kernels with {measurements:g} measurements for one pair of receivers; the "
                f"limit of kernels x measurements^2 is {limits.KERNEL_LOAD:g}"
            )

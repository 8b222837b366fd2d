"""What the user says of a recording, checked. None stands for a value that is to be fitted."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal, TypeVar

from pydantic import BaseModel, Field, ValidationError, field_validator

from pfl_sim import limits
from pfl_sim.errors import InputError, quoted
from pfl_sim.inference.methods import Method
from pfl_sim.model.settings import ClutterMean, DetectionProbability, NoiseStd, Speed
from pfl_sim.validation import Count, Settings, explain, invalid

Checked = TypeVar("Checked", bound=BaseModel)
FITTABLE = ("speed", "positions", "clocks", "wind")


class Options(Settings):
    speed: Speed
    noise_std: NoiseStd | None = None
    p_d: DetectionProbability | None = None
    clutter_mean: ClutterMean | None = None
    model: Literal["auto", "arrivals", "delays"] = "auto"
    checks: bool = True
    fit: tuple[str, ...] = ()
    seed: Annotated[Count, Field(ge=0)] = 1
    jobs: Annotated[Count, Field(ge=1, le=limits.JOBS)] | None = 1  # None: as many as are worth starting

    @field_validator("model", mode="before")
    @classmethod
    def _any_case(cls, given: Any) -> Any:
        return given.lower() if isinstance(given, str) else given

    @field_validator("fit", mode="before")
    @classmethod
    def _names(cls, given: Any) -> Any:
        """In one string with commas, or in several; singular or plural."""
        parts = given if isinstance(given, list | tuple | set | frozenset) else [] if given is None else [given]
        known, names = {name.removesuffix("s"): name for name in FITTABLE}, ",".join(map(str, parts)).split(",")
        known["drift"] = "clocks"
        names = [name.strip() for name in names if name.strip()]
        for name in names:
            if name.lower().removesuffix("s") not in known:
                raise invalid(f"takes {', '.join(FITTABLE)}, with commas between them; got {quoted(name)}")
        return tuple(dict.fromkeys(known[name.lower().removesuffix("s")] for name in names))


@dataclass(frozen=True)
class AudioOptions:
    band: Any = None
    timing: str = "auto"
    detections: Any = None
    windows_apart: bool = False  # each window of a long sound is a frame of its own, as a tracker wants it
    progress: bool = False


def as_options(kind: type[Checked], given: Mapping[str, Any]) -> Checked:
    """Settings whose faults are named as the command's options are."""
    try:
        return kind.model_validate(dict(given))
    except ValidationError as error:
        raise InputError(explain(error, lambda key: "--" + str(key[0]).replace("_", "-"))) from None


def as_method(method: str | Mapping[str, Any]) -> Method:
    try:
        return Method.model_validate(dict(method) if isinstance(method, Mapping) else method)
    except ValidationError as error:
        raise InputError(explain(error, lambda key: ".".join(map(str, ("method", *key))))) from None

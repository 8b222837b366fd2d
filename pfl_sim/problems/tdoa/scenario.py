"""The `scenario` section of a config. Its defaults are the paper's experiment."""

import itertools
import math
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, TypeAdapter, field_validator, model_validator

from pfl_sim import limits
from pfl_sim.errors import printable, quoted, suggestion
from pfl_sim.model.geometry import Floats, Region, Setup
from pfl_sim.model.settings import Bounds, Conditions, Pair, Point, noise_fault
from pfl_sim.validation import Count, Settings, invalid

PAPER_RECEIVERS = {
    "east": (1000.0, 0.0, 0.0),
    "west": (-1000.0, 0.0, 0.0),
    "north": (0.0, 1000.0, 0.0),
    "south": (0.0, -1000.0, 0.0),
    "up": (0.0, 0.0, 1000.0),
    "down": (0.0, 0.0, -1000.0),
}
# The nine pairs of the paper's Fig. 1b. The order is ours; the other readings take the figure's.
PAPER_SENSORS = (
    ("east", "west"), ("north", "south"), ("up", "down"),
    ("east", "north"), ("north", "up"), ("up", "west"),
    ("west", "south"), ("south", "down"), ("down", "east"),
)  # fmt: skip

_PAIRS = TypeAdapter(tuple[Pair, ...])
_POSITIONS = TypeAdapter(tuple[Point, ...])
_SOURCE_COUNT: TypeAdapter[int] = TypeAdapter(Annotated[Count, Field(ge=0, le=limits.MEASUREMENTS_PER_SENSOR)])


class Placement(Conditions):
    """Receivers and still sources, whatever is measured of them."""

    receivers: dict[str, Point] = PAPER_RECEIVERS
    sources: int | tuple[Point, ...] = 3

    # Unions are told apart by hand, so that an error speaks only of the form that was meant.
    @field_validator("sources", mode="before")
    @classmethod
    def _positions_or_count(cls, given: Any) -> Any:
        return (_POSITIONS if isinstance(given, list | tuple) else _SOURCE_COUNT).validate_python(given)

    @model_validator(mode="after")
    def _consistent(self) -> "Placement":
        if not 2 <= len(self.receivers) <= limits.RECEIVERS:
            raise invalid(f"there are {len(self.receivers)}; it needs 2 to {limits.RECEIVERS}", "receivers")
        for name in self.receivers:
            if not (0 < len(name) <= limits.NAME_LENGTH and name == printable(name).strip()):
                raise invalid(f"{quoted(name)} should be a short name with no space at its ends", "receivers")
        self._check_pairs()
        setup = self.build()
        if fault := noise_fault(setup):
            raise invalid(fault, "noise_std")
        box = self.source_box()
        for index, point in enumerate(self.sources if isinstance(self.sources, tuple) else ()):
            if (point < box.lower).any() or (point > box.upper).any():
                raise invalid(f"{list(point)} is outside the region of the sources", "sources", index)
        return self

    def source_box(self) -> Region:
        """Where the sources truly lie."""
        return self.region.build()

    def _check_pairs(self) -> None:
        pass

    @property
    def pairs(self) -> tuple[tuple[str, str], ...]:
        """Unless a subclass chooses them, the first receiver with each of the others."""
        first, *others = self.receivers
        return tuple((first, other) for other in others)

    @property
    def source_count(self) -> int:
        return self.sources if isinstance(self.sources, int) else len(self.sources)

    def build(self) -> Setup:
        """The part of the scenario that an estimator may know."""
        number_of = {name: number for number, name in enumerate(self.receivers)}
        pairs = np.array([(number_of[a], number_of[b]) for a, b in self.pairs], np.int64)
        return self.setup_with(np.array(list(self.receivers.values())), pairs)

    def sources_to_draw(self) -> int | Floats:
        return self.sources if isinstance(self.sources, int) else np.reshape(self.sources, (-1, 3))


class SourceRegion(Settings):
    """An axis that is left out is the region's."""

    x: Bounds | None = None
    y: Bounds | None = None
    z: Bounds | None = None


class Scenario(Placement):
    sensors: tuple[Pair, ...] | Literal["all"] = PAPER_SENSORS
    source_region: SourceRegion | None = None  # `region` stays the estimator's prior

    @model_validator(mode="before")
    @classmethod
    def _other_receivers_use_all_pairs(cls, given: Any) -> Any:
        receivers = given.get("receivers") if isinstance(given, dict) else None
        if isinstance(receivers, dict) and set(receivers) != set(PAPER_RECEIVERS):
            return {"sensors": "all", **given}
        return given

    @field_validator("sensors", mode="before")
    @classmethod
    def _pairs_or_all(cls, given: Any) -> Any:
        if isinstance(given, str) and given.lower() == "all":
            return "all"
        if not isinstance(given, list | tuple) or not given:
            raise invalid("should be `all`, or a list of pairs such as [[east, west]]")
        return _PAIRS.validate_python(given)

    def _check_pairs(self) -> None:
        pairs, seen = self.pairs, set()
        if len(pairs) > limits.SENSORS:
            raise invalid(f"there are {len(pairs):,} pairs; the limit is {limits.SENSORS:,}", "sensors")
        for index, (a, b) in enumerate(pairs):
            key: tuple[str | int, ...] = ("receivers", b) if self.sensors == "all" else ("sensors", index)
            for name in (a, b):
                if name not in self.receivers:
                    raise invalid(f"unknown receiver {quoted(name)}; {suggestion(name, self.receivers)}", *key)
            if math.dist(self.receivers[a], self.receivers[b]) < limits.SHORTEST_BASELINE:
                raise invalid(f"the receivers {quoted(a)} and {quoted(b)} coincide, and make no sensor", *key)
            if frozenset((a, b)) in seen:
                raise invalid(f"the pair of {quoted(a)} and {quoted(b)} is repeated", *key)
            seen.add(frozenset((a, b)))

    def source_box(self) -> Region:
        own = self.source_region.model_dump(exclude_none=True) if self.source_region else {}
        return self.region.model_copy(update=own).build()

    @property
    def pairs(self) -> tuple[tuple[str, str], ...]:
        return tuple(itertools.combinations(self.receivers, 2)) if self.sensors == "all" else self.sensors

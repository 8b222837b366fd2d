"""Reference data: values from arXiv 2412.09778 and its supplement. They are shown beside results, never used in one."""

from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

from pfl_sim.experiment.labels import number
from pfl_sim.experiment.readings import Reading
from pfl_sim.inference.methods import SUPPLEMENT_TABLES, Method
from pfl_sim.model.settings import OspaSettings
from pfl_sim.problems.tdoa.case import TdoaCase
from pfl_sim.problems.tdoa.readings import READINGS, SUPPLEMENT_BOX
from pfl_sim.problems.tdoa.scenario import Scenario


@dataclass(frozen=True)
class Published:
    ospa: float  # m
    seconds: float | None = None  # for a run, on the authors' hardware


class _Steps(NamedTuple):
    beta: float
    first_step: float


class Row(NamedTuple):
    """The settings by which the paper's tables tell their entries apart."""

    name: str
    steps: _Steps | None = None
    alpha: float | None = None
    samples: int = 5000

    @property
    def label(self) -> str:
        own = f"({number(self.steps.beta)}, {number(self.steps.first_step)})" if self.steps else number(self.samples)
        return f"{self.name} {f'alpha={number(self.alpha)} ' if self.alpha else ''}{own}"


_FINE, _MEDIUM, _COARSE = _Steps(1.3, 1e-13), _Steps(1.5, 1e-5), _Steps(2.0, 1e-4)

_TABLE_I = {
    Row("BS", samples=2_000_000): Published(25.89, 47.0),
    Row("BS", samples=40_000_000): Published(14.73, 718.8),
    Row("PFL-D", _Steps(1.5, 1e-7)): Published(11.1, 202.2),
    Row("PFL-S", _Steps(1.5, 1e-7)): Published(8.36, 612.7),
    Row("PFL-OS", _MEDIUM, alpha=0.1): Published(6.33, 490.9),
    Row("PFL-OS", _COARSE, alpha=0.1): Published(6.70, 295.2),
}
_TABLE_II = {
    row._replace(steps=steps): Published(ospa)
    for row, values in {
        Row("PFL-D"): (6.29, 30, 30),
        Row("PFL-S"): (8.70, 24.51, 28.4),
        Row("PFL-OS", alpha=0.01): (4.79, 30, 30),
        Row("PFL-OS", alpha=0.1): (10.28, 6.33, 6.70),
        Row("PFL-OS", alpha=0.5): (10.32, 9.36, 12.85),
    }.items()
    for steps, ospa in zip((_FINE, _MEDIUM, _COARSE), values, strict=True)
}
TABLES = {"I": _TABLE_I, "II": _TABLE_II}
_ENTRIES = _TABLE_II | _TABLE_I  # two entries are in both, and Table I has their times


class FigureValues(NamedTuple):
    """Three points of one curve of the supplement's figure."""

    first: float  # the first sensor's first step
    end_of_first_sensor: float
    last: float  # the ninth sensor's last step


# ln κ(A) and ln ‖Q‖₂ by α, or None for PFL-S. From "Importance Sampling With Stochastic Particle Flow and Diffusion
# Optimization: Supporting Results", by the same authors, in github.com/meyer-ucsd/meyer-ucsd.github.io.
FIGURE = {
    None: (FigureValues(5.423, 3.723, 5.622), FigureValues(29.416, 6.625, 6.240)),
    0.01: (FigureValues(4.366, 0.052, 0.052), FigureValues(24.615, 16.928, 16.938)),
    0.1: (FigureValues(4.937, 0.162, 0.143), FigureValues(23.464, 15.790, 15.176)),
    0.5: (FigureValues(5.184, 0.299, 0.292), FigureValues(22.659, 14.953, 14.346)),
}


class Known(NamedTuple):
    reading: Reading
    origin: str


NEAREST = "supplement"  # a test holds this to the committed results
# The last two cannot be chosen by name, but configs and stored folders have them.
KNOWN_READINGS = {
    "printed": Known(READINGS["printed"], "the equations as the paper prints them"),
    "default": Known(READINGS["default"], "fitted to the paper's tables"),
    "supplement": Known(READINGS["supplement"], "flows fitted to the supplement's figure, and BS to Table I"),
    "printed, east-west first": Known(
        Reading(method=READINGS["printed"].method), "the equations as printed, with the default's order of sensors"
    ),
    "supplement-table": Known(
        Reading(lambda _: {"region": SUPPLEMENT_BOX}, lambda _: SUPPLEMENT_TABLES),
        "fitted to the supplement's figure, with the flows' prior for BS too",
    ),
}


def row_of(method: Method) -> Row:
    settings = method.effective_settings()
    schedule = settings.get("schedule")
    steps = _Steps(schedule.get("beta"), schedule.get("first_step")) if schedule else None
    return Row(method.name, steps, settings.get("alpha"), method.samples)


def paper_entry(method: Method) -> Published | None:
    """The paper's value for this name, α, number of samples and schedule, whatever the other settings."""
    return _ENTRIES.get(row_of(method))


def published(case: TdoaCase) -> Published | None:
    """The paper's value, if the case has the paper's settings, and those of a known reading for the rest."""
    return paper_entry(case.method) if readings_of(case) else None


def readings_of(case: TdoaCase) -> list[str]:
    """Those that the case follows. Its settings decide, and not the name that its config gave."""
    if not (case.method.kind.from_paper and type(case.scenario) is Scenario and case.ospa == OspaSettings()):
        return []
    own = _open_choices(case.scenario, case.method)
    return [name for name in KNOWN_READINGS if own == _choices_of(name, case.method.name)]


@cache
def _choices_of(reading: str, method: str) -> dict[str, Any]:
    data = KNOWN_READINGS[reading].reading.applied({"scenario": {}, "method": method})
    return _open_choices(Scenario.model_validate(data["scenario"]), Method.model_validate(data["method"]))


def _open_choices(scenario: Scenario, method: Method) -> dict[str, Any]:
    """Everything but the names of things, and what tells the tables' entries apart."""
    settings, box = method.effective_settings(), scenario.source_box()
    return {
        **{key: value for key, value in settings.items() if key not in ("label", "max_runs", "alpha", "samples")},
        "schedule": settings.get("schedule", {}).get("evaluate_at"),
        **scenario.model_dump(exclude={"receivers"}),
        "sensors": scenario.build().sensors.tolist(),
        "source_region": [box.lower.tolist(), box.upper.tolist()],
    }

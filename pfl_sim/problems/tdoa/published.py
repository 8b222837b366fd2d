"""Reference data: values from arXiv 2412.09778 and its supplement. They are shown beside results, never used in one."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from pfl_sim.inference.methods import SUPPLEMENT, Method
from pfl_sim.model.settings import OspaSettings
from pfl_sim.problems.tdoa.case import TdoaCase
from pfl_sim.problems.tdoa.scenario import Scenario


@dataclass(frozen=True)
class Published:
    ospa: float  # m
    seconds: float | None = None  # for a run, on the authors' hardware


class _Steps(NamedTuple):
    beta: float
    first_step: float


class _Row(NamedTuple):
    """The settings by which the paper's tables tell their entries apart."""

    name: str
    steps: _Steps | None = None
    alpha: float | None = None
    samples: int = 5000


_FINE, _MEDIUM, _COARSE = _Steps(1.3, 1e-13), _Steps(1.5, 1e-5), _Steps(2.0, 1e-4)

_TABLE_I = {
    _Row("BS", samples=2_000_000): Published(25.89, 47.0),
    _Row("BS", samples=40_000_000): Published(14.73, 718.8),
    _Row("PFL-D", _Steps(1.5, 1e-7)): Published(11.1, 202.2),
    _Row("PFL-S", _Steps(1.5, 1e-7)): Published(8.36, 612.7),
    _Row("PFL-OS", _MEDIUM, alpha=0.1): Published(6.33, 490.9),
    _Row("PFL-OS", _COARSE, alpha=0.1): Published(6.70, 295.2),
}
_TABLE_II = {
    row._replace(steps=steps): Published(ospa)
    for row, values in {
        _Row("PFL-D"): (6.29, 30, 30),
        _Row("PFL-S"): (8.70, 24.51, 28.4),
        _Row("PFL-OS", alpha=0.01): (4.79, 30, 30),
        _Row("PFL-OS", alpha=0.1): (10.28, 6.33, 6.70),
        _Row("PFL-OS", alpha=0.5): (10.32, 9.36, 12.85),
    }.items()
    for steps, ospa in zip((_FINE, _MEDIUM, _COARSE), values, strict=True)
}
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

SUPPLEMENT_SCENARIO = Scenario.model_validate({"region": dict.fromkeys("xyz", (-500, 500))})
_NOT_OF_A_READING = ("label", "max_runs", "alpha", "samples", "schedule")


def paper_entry(method: Method) -> Published | None:
    """The paper's value for this name, α, number of samples and schedule, whatever the other settings."""
    settings = method.effective_settings()
    schedule = settings.get("schedule")
    steps = _Steps(schedule.get("beta"), schedule.get("first_step")) if schedule else None
    return _ENTRIES.get(_Row(method.name, steps, settings.get("alpha"), method.samples))


def published(case: TdoaCase) -> Published | None:
    """The paper's value, if the case has the paper's settings.

    What the paper leaves open must be at its default, or be the equations exactly as printed, or follow the supplement.
    """
    as_printed = {"diffusion_scale": 1.0} if case.method.schedule.evaluate_at == "end" else {}
    known = follows_supplement(case) or _is_reading(case, Scenario(), as_printed)
    return paper_entry(case.method) if known and case.ospa == OspaSettings() else None


def follows_supplement(case: TdoaCase) -> bool:
    return case.method.schedule.evaluate_at == "start" and _is_reading(case, SUPPLEMENT_SCENARIO, SUPPLEMENT)


def _is_reading(case: TdoaCase, scenario: Scenario, settings: dict[str, Any]) -> bool:
    if not case.method.kind.from_paper:
        return False
    expected = Method(name=case.method.name, **settings).effective_settings()
    given, names = case.method.effective_settings(), {"receivers", "sensors"}
    return (
        all(value == expected.get(key) for key, value in given.items() if key not in _NOT_OF_A_READING)
        and case.scenario.build().sensors.tolist() == scenario.build().sensors.tolist()
        and case.scenario.model_dump(exclude=names) == scenario.model_dump(exclude=names)
    )

"""Reference data: the errors that the benchmarks' authors print. Nothing is computed from them."""

import math
from typing import NamedTuple

from pfl_sim.problems.filtering.case import FilteringCase, FilteringScenario

LI_AND_COATES = "Li and Coates, arXiv 1607.08799"
CSUZDI = "Csuzdi, Bécsi and Törő, arXiv 2605.14852"
DAPPER = "DAPPER 1.7.1, in its set-ups of Sakov et al. (2012) and of Frei and Künsch (2013)"


class Published(NamedTuple):
    method: str  # our name for it, where we have it
    samples: int | None
    error: float | None  # None: every run diverged
    lost: int = 0  # of 100 runs


class Column(NamedTuple):
    """The rows of a published table, at one setting of its model."""

    model: str
    parameters: dict[str, float]
    source: str
    rows: list[Published]


def _columns(
    model: str, source: str, settings: list[dict[str, float]], rows: dict[tuple[str, int | None], tuple]
) -> list[Column]:
    """A cell is an error, or an error with its number of lost runs."""
    return [
        Column(model, parameters, source, [Published(*row, *_cell(cells[at])) for row, cells in rows.items()])
        for at, parameters in enumerate(settings)
    ]


def _cell(cell: float | tuple[float, int] | None) -> tuple[float | None, int]:
    return cell if isinstance(cell, tuple) else (cell, 0)


_COLUMNS = [
    *_columns("acoustic", LI_AND_COATES, [{"noise": 0.1}], {
        ("PFPF-LEDH", 500): (0.79,),
        ("PFPF-EDH", 500): (2.71,),
        ("EDH", 500): (2.81,),
        ("EKF", None): (5.74,),
        ("BS", 100_000): (2.18,),
        ("BS", 1_000_000): (1.10,),
    }),
    *_columns("sensor-grid", LI_AND_COATES, [{"noise": noise, "dimension": 64} for noise in (2, 1, 0.5)], {
        ("EKF", None): (0.49, 0.18, 0.07),
        ("EDH", 200): (0.49, 0.19, 0.07),
        ("PFPF-EDH", 200): (0.62, 0.26, 0.11),
        ("PFPF-LEDH", 200): (0.61, 0.25, 0.10),
        ("BS", 200): (1.20, 1.1, 1.1),
        ("BS", 100_000): (0.54, 0.32, 0.29),
    }),
    *_columns("counts", LI_AND_COATES, [{"dimension": 144}, {"dimension": 400}], {
        ("EDH", 200): (0.69, 0.60),
        ("PFPF-EDH", 200): (0.96, 1.05),
        ("PFPF-LEDH", 200): (0.95, 1.04),
        ("Their best weighted or MCMC method", None): (0.82, 0.73),
        ("EKF", None): ((2.5, 29), (3.4, 18)),
        ("BS", 100_000): (1.8, (4.0, 1)),
    }),
    *_columns("bearings", CSUZDI, [{"noise": noise} for noise in (0.001, 0.05, 1)], {
        ("Their closed-form flow", 500): (0.11, 1.8, 3.6),
        ("EDH", 500): (0.17, 2.1, 3.8),
        ("Their particles with the optimized diffusion", 500): (0.13, 2.3, 3.7),
        ("BS", 10_000): (47, 48, 22),
        ("BS", 100_000): (46, 35, 9.2),
        ("EKF", None): (None, 11, 19),
    }),
    *_columns("lorenz63", DAPPER, [{"noise": math.sqrt(2)}], {
        ("EnKF", 100): (0.56,),
        ("Iterative ensemble Kalman smoother", 10): (0.31,),
        ("Regularized particle filter", 800): (0.28,),
        ("Regularized particle filter", 4000): (0.27,),
    }),
    *_columns("lorenz96", DAPPER, [{"noise": math.sqrt(0.5)}], {
        ("EnKF-N", 400): (0.80,),
        ("LETKF", 400): (0.79,),
    }),
]  # fmt: skip


def published_column(scenario: FilteringScenario) -> Column | None:
    if scenario.benchmark is None or scenario.length != scenario.benchmark.steps:
        return None
    return next((each for each in _COLUMNS if each[:2] == (scenario.model, scenario.parameters)), None)


def published(case: FilteringCase) -> Published | None:
    """The row of the same method, with as many particles, on the same model."""
    column, key = published_column(case.scenario), (case.method.name, case.method.effective_settings().get("samples"))
    if not column or any(map(case.method.effective_settings().get, ("adapt", "relabel"))):
        return None  # no published row had that help
    return next((row for row in column.rows if row[:2] == key), None)

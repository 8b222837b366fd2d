"""One run's true sources and estimates."""

from typing import Any

import numpy as np

from pfl_sim.experiment.results import Results
from pfl_sim.model.geometry import Floats
from pfl_sim.report.figures.scene import Backdrop, draw_sources
from pfl_sim.report.figures.style import Chart, method_colour
from pfl_sim.report.statistics import best_case, figure
from pfl_sim.report.tables import name

_VARIANCES = [("xx", "xy", "xz", "yy", "yz", "zz").index(entry) for entry in ("xx", "yy", "zz")]  # in a record


def scene_of(record: dict[str, Any]) -> tuple[Floats, Floats, Floats]:
    """The true positions, the estimated ones, and their standard deviations."""
    truth, positions = (np.reshape(record[field], (-1, 3)) for field in ("truth", "estimates"))
    return truth, positions, np.sqrt(np.abs(np.reshape(record["covariances"], (-1, 6))[:, _VARIANCES]))


def one_scene(results: Results) -> Chart:
    case = best_case(results, results.started_cases)
    record = results.first_records[case.label]
    truth, positions, stds = scene_of(record)
    caption = (
        f"Run {record['run']} of {name(case)}, the case with the lowest mean; its OSPA is {figure(record['ospa'])} m. "
        "Bars, where large enough to see, are 95% intervals."
    )
    setup, colour = case.scenario.build(), method_colour(case.method.name, results.cases)
    chart = draw_sources(Backdrop(setup.receivers, setup.region), truth, positions, stds, colour=colour)
    return Chart(chart, "One scene", caption)

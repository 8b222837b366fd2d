"""The figures of a filtering study."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import chdtri

from pfl_sim.experiment.results import Results
from pfl_sim.model.geometry import Floats
from pfl_sim.problems.filtering.case import FilteringCase
from pfl_sim.report.figures.accuracy import error_against_time, error_distribution, sweep_curves
from pfl_sim.report.figures.labelling import name_lines
from pfl_sim.report.figures.style import MOST_SERIES, Chart, case_style, literal, new_figure, plain_log_ticks
from pfl_sim.report.statistics import comparable_groups

_MOST_PANELS = 6
_HIGHEST_NEES = 1e4  # drawn

# For each case of one panel, a field as (runs that were not lost, steps).
Panel = list[tuple[FilteringCase, Floats]]


def _by_step(record: dict[str, Any], field: str) -> Any:
    if field != "inconsistent_at":
        return record[field]
    return 100.0 * (np.arange(1, len(record["error_by_step"]) + 1) >= (record.get(field) or np.inf))


def _panels(results: Results, field: str) -> list[Panel]:
    def series(case: FilteringCase) -> Floats:
        return np.array([_by_step(record, field) for record in results.records_of(case) if not record["lost"]], float)

    panels = [
        [(case, series(case)) for case in group[:MOST_SERIES]] for group in comparable_groups(results.started_cases)
    ]
    drawable = ([(case, values) for case, values in panel if np.isfinite(values).any()] for panel in panels)
    return [panel for panel in drawable if panel]


def _over_time(
    results: Results, field: str, quantity: str, caption: str, finish: Callable[[Any, Panel], None] | None = None
) -> Chart | None:
    """The mean over runs at each step, in one panel for each scenario."""
    panels = _panels(results, field)
    if not panels:
        return None
    if len(panels) > _MOST_PANELS:
        panels, caption = panels[:_MOST_PANELS], f"{caption} Only the first {_MOST_PANELS} scenarios are drawn."
    if results.runs["lost"].any():
        caption += " Lost runs are left out; the tables count them."
    across = min(len(panels), 3)
    down, lines = -(-len(panels) // across), {}
    chart = new_figure(9, 3.2 * down + 0.3 + 0.08 * max(map(len, panels)))
    for place, panel in enumerate(panels):
        axes = chart.add_subplot(down, across, place + 1)
        for case, values in panel:
            style: dict[str, Any] = case_style(results.cases, case) | {
                "markersize": 3,
                "markevery": max(values.shape[1] // 20, 1),
            }
            label = case.label if len(panels) == 1 else case.series
            (lines[label],) = axes.plot(np.arange(1, values.shape[1] + 1), values.mean(axis=0), **style)
        axes.set(xlabel="step", ylabel="" if place % across else quantity)
        if len(panels) > 1:
            key = str(results.manifest.sweep_key).rpartition(".")[2]
            axes.set_title(literal(f"{key} = {panel[0][0].sweep_value}"), fontsize=10)
        axes.locator_params(axis="x", integer=True)
        axes.grid(alpha=0.25)
        if all((values.mean(axis=0) > 0).all() for _, values in panel):
            axes.set_yscale("log")
            if finish:
                finish(axes, panel)
            plain_log_ticks(axes.yaxis)
    name_lines(axes, {literal(label): line for label, line in lines.items()}, loc="outside lower center", ncols=3)
    return Chart(chart, f"{quantity[0].upper()}{quantity[1:]} over time", caption)


def error_over_time(results: Results) -> Chart | None:
    measure = results.measure
    # At one step, a root mean square over time is just a distance.
    quantity = measure.with_unit("error" if measure.name == "RMSE" else measure.name)
    return _over_time(results, "error_by_step", quantity, "The mean over runs.")


def ess_over_time(results: Results) -> Chart | None:
    caption = "The effective sample size before resampling, as the mean over runs, of the filters that have weights."
    return _over_time(results, "ess_by_step", "ESS", caption)


def nees_over_time(results: Results) -> Chart | None:
    def bounds(axes: Any, panel: Panel) -> None:
        freedom = min(len(values) * results.first_records[case.label]["dimension"] for case, values in panel)
        low, high = chdtri(freedom, [0.975, 0.025]) / freedom
        axes.axhspan(low, high, color="black", alpha=0.15, linewidth=0)
        means = np.concatenate([values.mean(axis=0) for _, values in panel])
        axes.set_ylim(min(means.min(), low) / 1.3, min(max(means.max(), high) * 1.3, _HIGHEST_NEES))

    caption = (
        "The mean over runs, divided by the dimension. An honest filter stays in the grey band 95% of the time; the "
        "band is that of the method with the fewest runs. A curve above it is overconfident, and one above "
        f"{_HIGHEST_NEES:g} is off the chart."
    )
    return _over_time(results, "nees_by_step", "NEES", caption, bounds)


def lost_over_time(results: Results) -> Chart | None:
    if results.runs["inconsistent_at"].isna().all():
        return None
    caption = "The percentage of runs whose innovations had by then said that the filter was lost."
    return _over_time(results, "inconsistent_at", "percent of runs that seem lost", caption)


FIGURES = {
    "sweep": sweep_curves,
    "error-cost": error_against_time,
    "error-steps": error_over_time,
    "ess": ess_over_time,
    "nees": nees_over_time,
    "lost": lost_over_time,
    "errors": error_distribution,
}

"""The figures of a study of moving sources."""

from typing import Any

import numpy as np

from pfl_sim.experiment.problem import Case
from pfl_sim.experiment.results import Results
from pfl_sim.model.track_metric import Paths
from pfl_sim.problems.moving.case import GOSPA_PARTS, ROW_SIZE
from pfl_sim.report.figures.accuracy import error_against_time, error_distribution, sweep_curves
from pfl_sim.report.figures.style import LIMIT_STYLE, MOST_SERIES, Chart, case_style, literal, new_figure
from pfl_sim.report.figures.tracks import draw_paths
from pfl_sim.report.statistics import best_case, comparable_groups
from pfl_sim.report.tables import name


def _curve(results: Results, case: Case, series: str) -> tuple[Any, Any]:
    records = results.records_of(case)
    return records[0]["times"], np.mean([record["series"][series] for record in records], axis=0)


def _draw(axes: Any, results: Results, series: str, with_limits: bool) -> None:
    cases = results.started_cases[:MOST_SERIES]
    for case in cases:
        style = case_style(results.cases, case) | {"marker": "", "linewidth": 1.2}
        axes.plot(*_curve(results, case, series), label=literal(name(case)), **style)
    if with_limits and len(comparable_groups(cases)) == 1:
        most = max(cases, key=lambda case: len(results.runs_of(case)))
        for kind, words, line in (("limit", "smoother", "--"), ("filter", "filter", ":")):
            style = LIMIT_STYLE | {"linestyle": line}
            axes.plot(*_curve(results, most, f"{kind}_{series}"), label=f"known-association {words}", **style)
    axes.set_ylim(bottom=0)
    axes.grid(alpha=0.25)


def errors_over_time(results: Results) -> Chart | None:
    if not results.started_cases:
        return None
    chart = new_figure(10, 6)
    top, bottom = chart.subplots(2, sharex=True)
    for axes, series in ((top, "ospa"), (bottom, "gospa")):
        _draw(axes, results, series, True)
        axes.set_ylabel(f"mean {series.upper()} (m)")
    bottom.set_xlabel("time (s)")
    chart.legend(*top.get_legend_handles_labels(), loc="outside right upper", frameon=False, fontsize=9)
    caption = "Means over the runs. GOSPA adds up over the sources, of which the middle frames have most."
    return Chart(chart, "OSPA and GOSPA over time", caption)


def gospa_parts(results: Results) -> Chart | None:
    if not results.started_cases:
        return None
    chart = new_figure(10, 6)
    panels = chart.subplots(2, 2, sharex=True)
    for axes, series in zip(panels.flat, GOSPA_PARTS, strict=True):
        _draw(axes, results, series, False)
        axes.set_title(series.removeprefix("gospa_"), fontsize=10)
    chart.supxlabel("time (s)", fontsize=10)
    chart.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside right upper", frameon=False, fontsize=9)
    return Chart(chart, "The parts of GOSPA over time", "Means over the runs, in metres to the power of the order.")


def _paths(stored: list[list[float]]) -> Paths:
    labels, frames, *axes = np.reshape(stored, (-1, ROW_SIZE)).T
    return Paths(labels.astype(int), frames.astype(int), np.column_stack(axes))


def one_scene(results: Results) -> Chart | None:
    if not results.started_cases:
        return None
    case = best_case(results, results.started_cases)
    record, scenario = results.first_records[case.label], case.scenario
    times = np.arange(scenario.frames) * scenario.frame_period
    chart = draw_paths(_paths(record["tracks"]), _paths(record["truth"]), times, scenario.build().receivers)
    return Chart(chart, "One scene", f"Run {record['run']} of {name(case)}. A dot marks where a track begins.")


FIGURES = {
    "sweep": sweep_curves,
    "over-time": errors_over_time,
    "gospa-parts": gospa_parts,
    "ospa-time": error_against_time,
    "errors": error_distribution,
    "scene": one_scene,
}

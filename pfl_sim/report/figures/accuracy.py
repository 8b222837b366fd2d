"""Figures of OSPA: against time, along a sweep, and run by run."""

from typing import Any

import numpy as np

from pfl_sim.experiment.config import Case
from pfl_sim.experiment.results import Results
from pfl_sim.files.cells import is_number
from pfl_sim.report.figures.style import (
    COLOURS,
    LIMIT_NAME,
    LIMIT_STYLE,
    MOST_SERIES,
    Chart,
    literal,
    new_figure,
    plain_log_ticks,
    series_style,
)
from pfl_sim.report.grid import Grid, schedule_grid
from pfl_sim.report.published import published
from pfl_sim.report.statistics import comparable_groups, figure, mean_of
from pfl_sim.report.tables import name


def _shown(results: Results) -> tuple[list[Case], str]:
    cases = results.started_cases
    return cases[:MOST_SERIES], f" Only the first {MOST_SERIES} cases are drawn." if len(cases) > MOST_SERIES else ""


def _bars(results: Results, cases: list[Case]) -> tuple[list[float], list[list[float]]]:
    """Means and their 95% intervals, kept above zero for a logarithmic axis."""
    means = [mean_of(results, case) for case in cases]
    below = [min(mean.margin, 0.9 * mean.value) for mean in means]
    return [mean.value for mean in means], [below, [mean.margin for mean in means]]


def _ospa_axis(axes: Any, results: Results, cases: list[Case]) -> None:
    axes.set_ylabel("mean OSPA (m)")
    axes.grid(alpha=0.25)
    if all(mean_of(results, case, column).value > 0 for case in cases for column in ("ospa", "limit_ospa")):
        axes.set_yscale("log")
        plain_log_ticks(axes.yaxis)


def ospa_against_time(results: Results) -> Chart:
    cases, remark = _shown(results)
    chart = new_figure(9, max(4.0, 0.23 * len(cases) + 0.8))
    axes = chart.subplots()
    for index, case in enumerate(cases):
        seconds = mean_of(results, case, "seconds").value
        axes.errorbar(
            [seconds], *_bars(results, [case]), label=literal(name(case)), linestyle="", **series_style(index)
        )
    for index, group in enumerate(comparable_groups(cases)):
        axes.axhline(mean_of(results, group[0], "limit_ospa").value, label=None if index else LIMIT_NAME, **LIMIT_STYLE)
    axes.set(xscale="log", xlabel="seconds a run")
    low, high = axes.get_xlim()
    axes.set_xlim(low / 1.6, high * 1.6)
    plain_log_ticks(axes.xaxis)
    _ospa_axis(axes, results, cases)
    chart.legend(loc="outside right upper", frameon=False, fontsize=9)
    return Chart(chart, "OSPA against time", "Bars are 95% intervals. Time is the estimator's, on one core." + remark)


def sweep_chart(results: Results) -> Chart | None:
    if grid := schedule_grid(results.started_cases):
        return _heat_map(results, grid)
    swept = any(case.sweep_value is not None for case in results.started_cases)
    return _curves(results) if swept else None


def _heat_map(results: Results, grid: Grid) -> Chart:
    values = np.array([[mean_of(results, case).value for case in row] for row in grid.cells])
    cutoff = grid.cells[0][0].ospa.cutoff
    chart = new_figure(min(3.6 + 1.6 * len(grid.columns), 24), min(1.2 + 0.62 * len(grid.rows), 24))
    axes = chart.subplots()
    image = axes.imshow(values, cmap="Blues", vmin=0, vmax=cutoff, aspect="auto")
    for (row, column), value in np.ndenumerate(values):
        paper = published(grid.cells[row][column])
        text = figure(value) + (f"\npaper {figure(paper.ospa)}" if paper else "")
        axes.text(column, row, text, ha="center", va="center", color="white" if value > 0.55 * cutoff else "black")
    axes.set_xticks(range(len(grid.columns)), grid.columns)
    axes.set_yticks(range(len(grid.rows)), map(literal, grid.rows))
    axes.set_xlabel("schedule (β, Δ₁)")
    chart.colorbar(image, label="mean OSPA (m)")
    return Chart(chart, "The sweep", f"Mean OSPA for each method and schedule. At {cutoff:g} m, no source is found.")


def _curves(results: Results) -> Chart:
    cases = results.started_cases
    values = list(dict.fromkeys(case.sweep_value for case in cases if case.sweep_value is not None))
    numeric = all(map(is_number, values))
    place = {value: float(value) if numeric else index for index, value in enumerate(values)}
    series: dict[str, list[Case]] = {}
    for case in cases:
        series.setdefault(case.series, []).append(case)

    chart = new_figure(9, max(4.0, 0.23 * min(len(series), MOST_SERIES) + 0.8))
    axes, limits = chart.subplots(), dict[float, float]()
    for index, (label, members) in enumerate(list(series.items())[:MOST_SERIES]):
        style = series_style(index)
        if members[0].sweep_value is None:
            axes.axhline(mean_of(results, members[0]).value, color=style["color"], linestyle=":", label=literal(label))
            continue
        members.sort(key=lambda case: place[str(case.sweep_value)])
        x = [place[str(case.sweep_value)] for case in members]
        axes.errorbar(x, *_bars(results, members), label=literal(label), linestyle="-" if numeric else "", **style)
        limits |= {at: mean_of(results, case, "limit_ospa").value for at, case in zip(x, members, strict=True)}
    axes.plot(sorted(limits), [limits[at] for at in sorted(limits)], marker="_", label=LIMIT_NAME, **LIMIT_STYLE)
    if not numeric:
        axes.set_xticks(range(len(values)), map(literal, values), rotation=20, ha="right")
    elif 0 < 20 * min(place.values()) <= max(place.values()):
        axes.set_xscale("log")
        plain_log_ticks(axes.xaxis)
    axes.set_xlabel(literal(str(results.manifest.sweep_key)))
    _ospa_axis(axes, results, cases)
    chart.legend(loc="outside right upper", frameon=False, fontsize=9)
    return Chart(chart, "The sweep", "Bars are 95% intervals. A dotted line is a method that the key does not affect.")


def error_distribution(results: Results) -> Chart:
    cases, remark = _shown(results)
    rows = [(literal(name(case)), results.runs_of(case)["ospa"].to_numpy()) for case in cases]
    if len(comparable_groups(cases)) == 1:
        rows.append((LIMIT_NAME, results.runs_of(cases[0])["limit_ospa"].to_numpy()))
    chart = new_figure(9, 1.0 + 0.36 * len(rows))
    axes, jitter = chart.subplots(), np.random.default_rng(0)
    for row, (_, errors) in enumerate(rows):
        dots, (low, median, high) = errors[:1000], np.quantile(errors, (0.25, 0.5, 0.75))
        colour = COLOURS[0] if row < len(cases) else "grey"
        axes.plot(dots, row + jitter.uniform(-0.3, 0.3, len(dots)), ".", color=colour, alpha=0.45, markersize=4)
        axes.plot([low, high], [row, row], color="black", linewidth=1.5)
        axes.plot(median, row, "|", color="black", markersize=13, markeredgewidth=2)
    axes.set_yticks(range(len(rows)), [label for label, _ in rows])
    axes.set(xlabel="OSPA of a run (m)", ylim=(len(rows) - 0.5, -0.5))
    if all((errors > 0).all() for _, errors in rows):
        axes.set_xscale("log")
        plain_log_ticks(axes.xaxis)
    axes.grid(axis="x", alpha=0.25)
    caption = "One dot a run (up to 1000), with the median and quartiles. Clusters at the right are lost sources."
    return Chart(chart, "The distribution of errors", caption + remark)

"""Figures of any problem's error: against time, along a sweep, and run by run."""

from typing import Any, NamedTuple

import numpy as np

from pfl_sim.experiment.problem import Case
from pfl_sim.experiment.results import Results
from pfl_sim.files.cells import is_number
from pfl_sim.report.figures.labelling import (
    LONGEST_LEGEND,
    Labelled,
    label_line_ends,
    label_points,
    without_shared_ending,
)
from pfl_sim.report.figures.style import (
    LIMIT_STYLE,
    MOST_SERIES,
    Chart,
    case_style,
    literal,
    new_figure,
    plain_log_ticks,
)
from pfl_sim.report.statistics import comparable_groups, mean_of
from pfl_sim.report.tables import name

_MOST_DOTS = 1000  # runs of one case
_LOGARITHMIC_FROM = 20  # the ratio of a sweep's largest value to its smallest


class _Bars(NamedTuple):
    """Means, and how far their 95% intervals reach."""

    means: list[float]
    below: list[float]
    above: list[float]

    def draw(self, axes: Any, x: list[float], **style: Any) -> None:
        axes.errorbar(x, self.means, [self.below, self.above], **style)


def _scored(results: Results) -> list[Case]:
    return [case for case in results.started_cases if mean_of(results, case).count]


def _shown(results: Results) -> tuple[list[Case], str]:
    cases = _scored(results)
    remark = f" Only the first {MOST_SERIES} cases are drawn." if len(cases) > MOST_SERIES else ""
    if results.runs[results.measure.column].isna().any():
        remark += " Lost runs are left out; the tables count them."
    return cases[:MOST_SERIES], remark


def _bars(results: Results, cases: list[Case]) -> _Bars:
    means = [mean_of(results, case) for case in cases]
    below = [min(mean.margin, 0.9 * mean.value) for mean in means]  # above zero, for a logarithmic axis
    return _Bars([mean.value for mean in means], below, [mean.margin for mean in means])


def _error_axis(axes: Any, results: Results, cases: list[Case]) -> None:
    measure = results.measure
    axes.set_ylabel(measure.with_unit(f"mean {measure.name}"))
    axes.grid(alpha=0.25)
    axes.margins(y=0.12)  # room for labels
    if all(mean_of(results, case, column).value > 0 for case in cases for column in (None, measure.limit_column)):
        axes.set_yscale("log")
        plain_log_ticks(axes.yaxis)


def error_against_time(results: Results) -> Chart | None:
    (cases, remark), measure = _shown(results), results.measure
    if not cases:
        return None
    chart = new_figure(9, max(4.2, 0.24 * len(cases) + 2))
    axes, points, labels = chart.subplots(), [], [name(case) for case in cases]
    if len(cases) > LONGEST_LEGEND:
        labels, ending = without_shared_ending(labels)
        remark += f" Every name ends in “{ending}”, which is left out." if ending else ""
    for case, label in zip(cases, labels, strict=True):
        seconds, bar = mean_of(results, case, "seconds").value, _bars(results, [case])
        style = case_style(results.cases, case) | {"linestyle": ""}
        bar.draw(axes, [seconds], elinewidth=0.8, **style)
        points.append(Labelled(seconds, bar.means[0], literal(label), style["color"], bar.below[0], bar.above[0]))
    for index, group in enumerate(comparable_groups(cases) if measure.limit_column else ()):
        limit = mean_of(results, group[0], measure.limit_column).value
        axes.axhline(limit, label=None if index else measure.limit_name, **LIMIT_STYLE)
    axes.set(xscale="log", xlabel="seconds a run")
    low, high = axes.get_xlim()
    axes.set_xlim(low / 2, high * 2)
    plain_log_ticks(axes.xaxis)
    _error_axis(axes, results, cases)
    if measure.limit_column:
        chart.legend(loc="outside upper right", frameon=False, fontsize=9)
    label_points(axes, points)
    caption = "Lower is better, and further left is faster. Bars are 95% intervals. Times are on one core."
    return Chart(chart, f"{_capitalized(measure.name)} against time", caption + remark)


def sweep_curves(results: Results) -> Chart | None:
    cases, measure = _scored(results), results.measure
    values = list(dict.fromkeys(case.sweep_value for case in cases if case.sweep_value is not None))
    if not values:
        return None
    numeric = all(map(is_number, values))
    place = {value: float(value) if numeric else index for index, value in enumerate(values)}
    series: dict[str, list[Case]] = {}
    for case in cases:
        series.setdefault(case.series, []).append(case)

    chart = new_figure(9, max(4.0, 0.23 * min(len(series), MOST_SERIES) + 0.8))
    axes, with_legend = chart.subplots(), len(series) <= LONGEST_LEGEND
    ends = []
    for label, members in list(series.items())[:MOST_SERIES]:
        style = case_style(results.cases, members[0]) | ({} if numeric else {"linestyle": ""})
        style["label"] = literal(label) if with_legend else None
        ends.append(Labelled(*_draw_series(axes, results, members, place, style), literal(label), style["color"]))
    if measure.limit_column:
        swept = [case for case in cases if case.sweep_value is not None]
        limits = {place[str(case.sweep_value)]: mean_of(results, case, measure.limit_column).value for case in swept}
        axes.plot(*zip(*sorted(limits.items()), strict=True), marker="_", label=measure.limit_name, **LIMIT_STYLE)
    if not numeric:
        axes.set_xticks(range(len(values)), map(literal, values), rotation=20, ha="right")
    elif 0 < _LOGARITHMIC_FROM * min(place.values()) <= max(place.values()):
        axes.set_xscale("log")
        plain_log_ticks(axes.xaxis)
    key = str(results.manifest.sweep_key)
    axes.set_xlabel(literal(key))
    _error_axis(axes, results, cases)
    if with_legend or measure.limit_column:
        chart.legend(loc="outside right upper" if with_legend else "outside upper right", frameon=False, fontsize=9)
    if not with_legend:
        label_line_ends(axes, ends)
    caption = "Bars are 95% intervals."
    if any(case.sweep_value is None for case in cases):
        caption += " A level dotted line is a method that the key does not affect."
    if len(series) > MOST_SERIES:
        caption += f" Only the first {MOST_SERIES} methods are drawn."
    return Chart(chart, f"{_capitalized(measure.name)} against {key}", caption)


def _draw_series(
    axes: Any, results: Results, members: list[Case], place: dict[str, float], style: dict[str, Any]
) -> tuple[float, float]:
    """One method along the sweep, whose values are at `place`. Returns the right end of its line."""
    if members[0].sweep_value is None:
        level = mean_of(results, members[0]).value
        axes.axhline(level, color=style["color"], linestyle=":", label=style["label"])
        return max(place.values()), level
    members = sorted(members, key=lambda case: place[str(case.sweep_value)])
    x, bars = [place[str(case.sweep_value)] for case in members], _bars(results, members)
    bars.draw(axes, x, **style)
    return x[-1], bars.means[-1]


def _capitalized(words: str) -> str:
    """Unlike `str.capitalize`, it leaves OSPA as it is."""
    return words[0].upper() + words[1:]


def error_distribution(results: Results) -> Chart | None:
    (cases, remark), measure = _shown(results), results.measure
    if not cases:
        return None

    def values(case: Case, column: str) -> Any:
        return results.runs_of(case)[column].dropna().to_numpy(float)

    rows = [(literal(name(case)), values(case, measure.column)) for case in cases]
    if (
        measure.limit_column
        and len(comparable_groups(cases)) == 1
        and len(limit := values(cases[0], measure.limit_column))
    ):
        rows.append((measure.limit_name, limit))
    chart = new_figure(9, 1.0 + 0.36 * len(rows))
    axes, jitter = chart.subplots(), np.random.default_rng(0)
    for row, (_, errors) in enumerate(rows):
        dots, (low, median, high) = errors[:_MOST_DOTS], np.quantile(errors, (0.25, 0.5, 0.75))
        colour = case_style(results.cases, cases[row])["color"] if row < len(cases) else LIMIT_STYLE["color"]
        axes.plot(dots, row + jitter.uniform(-0.3, 0.3, len(dots)), ".", color=colour, alpha=0.45, markersize=4)
        axes.plot([low, high], [row, row], color="black", linewidth=1.5)
        axes.plot(median, row, "|", color="black", markersize=13, markeredgewidth=2)
    axes.set_yticks(range(len(rows)), [label for label, _ in rows])
    axes.set(xlabel=measure.with_unit(f"{measure.name} of a run"), ylim=(len(rows) - 0.5, -0.5))
    if all((errors > 0).all() for _, errors in rows):
        axes.set_xscale("log")
        plain_log_ticks(axes.xaxis)
    axes.grid(axis="x", alpha=0.25)
    caption = f"One dot a run (up to {_MOST_DOTS}), with the median and quartiles."
    return Chart(chart, "The distribution of errors", caption + remark)

"""Receivers, true sources and estimates, seen along each axis."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import FixedFormatter, FixedLocator, MaxNLocator

from pfl_sim.model.geography import Geography, wrapped
from pfl_sim.model.geometry import Floats, Region
from pfl_sim.model.metric import Z95
from pfl_sim.report.figures.style import new_figure

View = tuple[int, int]  # the coordinates along a panel's two axes
_FEW_SOURCES = 30  # more get smaller markers


class Backdrop(NamedTuple):
    """What sources are drawn against."""

    receivers: Floats
    region: Region
    outlined: bool = True  # a region that nobody asked for would only shrink the rest


def views(region: Region) -> list[View]:
    """The pairs of axes worth drawing: the plane itself, if one coordinate is fixed."""
    every, free = [(0, 1), (0, 2), (1, 2)], region.free
    return [view for view in every if free[list(view)].all()] or [view for view in every if free[list(view)].any()][:1]


def draw_backdrop(axes: Any, backdrop: Backdrop, view: View) -> None:
    (i, j), region = view, backdrop.region
    corner, sides = (region.lower[i], region.lower[j]), (region.sides[i], region.sides[j])
    if backdrop.outlined:
        axes.add_patch(Rectangle(corner, *sides, fill=False, edgecolor="grey", linestyle=":", label="region"))
    axes.plot(*backdrop.receivers[:, view].T, "^", color="black", markersize=6, label="receiver")
    axes.set(xlabel=f"{'xyz'[i]} (m)", ylabel=f"{'xyz'[j]} (m)")
    axes.locator_params(nbins=4)


def draw_truth(axes: Any, truth: Floats, view: View, size: float = 10) -> None:
    """In black, since every colour is some method's."""
    ring = {"color": "black", "fillstyle": "none", "markersize": size, "markeredgewidth": 0.7, "alpha": 0.6}
    axes.plot(*truth[:, view].T, "o", label="truth", **ring)


def draw_sources(
    backdrop: Backdrop,
    truth: Floats | None,
    positions: Floats,
    stds: Floats,
    flagged: Any = None,
    *,
    colour: str,
) -> Figure:
    """Estimates, with 95% intervals, in their method's `colour`. Those that are `flagged` are paler crosses."""
    planes = views(backdrop.region)
    chart = new_figure(max(3.5 * len(planes), 6), 4.1 if len(planes) > 1 else 5.5)
    size = 7 if len(positions) < _FEW_SOURCES else 4
    flagged = np.zeros(len(positions), bool) if flagged is None else flagged
    sound: dict[str, Any] = {"marker": ".", "markersize": size + 1, "label": "estimate"}
    doubtful: dict[str, Any] = {"marker": "x", "markersize": size, "alpha": 0.5, "label": "flagged estimate"}
    for axes, view in zip(chart.subplots(1, len(planes), squeeze=False)[0], planes, strict=True):
        draw_backdrop(axes, backdrop, view)
        if truth is not None:
            draw_truth(axes, truth, view, size + 3)
        for rows, style in ((~flagged, sound), (flagged, doubtful)):
            if rows.any():
                (x, y), (across, up) = positions[rows][:, view].T, Z95 * stds[rows][:, view].T
                axes.errorbar(x, y, xerr=across, yerr=up, linestyle="", color=colour, linewidth=0.7, **style)
        axes.set_aspect("equal", adjustable="datalim")
    chart.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    return chart


def label_degrees(chart: Figure, region: Region, geography: Geography) -> None:
    """Give axes that are in map metres ticks at round degrees."""
    chart.draw_without_rendering()  # the limits follow the shape of the axes
    origin = (geography.longitude, geography.latitude)
    for axes, view in zip(chart.axes, views(region), strict=False):
        for axis, index in zip((axes.xaxis, axes.yaxis), view, strict=True):
            axis.set_label_text(("longitude (°)", "latitude (°)", "altitude (m)")[index])
            if index < 2:
                scale = geography.metres_a_degree[index]
                low, high = origin[index] + np.array(axis.get_view_interval()) / scale
                degrees = np.array(MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(low, high))
                labels = [f"{value if index else wrapped(value):.9g}" for value in np.round(degrees, 9)]
                axis.set_major_locator(FixedLocator(((degrees - origin[index]) * scale).tolist()))
                axis.set_major_formatter(FixedFormatter(labels))

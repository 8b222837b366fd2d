"""The picture of `pflsim filter`."""

from pathlib import Path

import numpy as np

from pfl_sim.files.series import Series
from pfl_sim.files.text import replacing
from pfl_sim.filtering.series import Filtered
from pfl_sim.flow.stacks import diagonals
from pfl_sim.model.geometry import Floats
from pfl_sim.report.figures.style import COLOURS, literal, new_figure, own_style, render

_MOST_PANELS = 8  # of each kind


def plot_filtered(series: Series, found: Filtered, expected: Floats, names: list[str], title: str, path: Path) -> None:
    """Each entry of the state with its 95% band, and beside those each measurement with the one `expected` of it."""
    along = np.arange(1, len(found.means) + 1) if series.times is None else series.times
    states, measured = names[:_MOST_PANELS], series.headings[:_MOST_PANELS]
    rows, bands = max(len(states), len(measured)), 1.96 * np.sqrt(diagonals(found.covariances))
    with own_style():
        chart = new_figure(10, 1 + 1.6 * rows)
        left, right = np.ravel(np.array(chart.subfigures(1, 2)))
        panels = [
            side.subplots(len(own), 1, sharex=True, squeeze=False)[:, 0]
            for side, own in ((left, states), (right, measured))
        ]
        for entry, (axes, name) in enumerate(zip(panels[0], states, strict=True)):
            mean, band = found.means[:, entry], bands[:, entry]
            axes.fill_between(along, mean - band, mean + band, color=COLOURS[0], alpha=0.25, linewidth=0)
            axes.plot(along, mean, color=COLOURS[0], linewidth=1)
            axes.set_ylabel(literal(name))
        for entry, (axes, name) in enumerate(zip(panels[1], measured, strict=True)):
            axes.plot(along, series.measurements[:, entry], ".", color=COLOURS[-1], markersize=3)
            axes.plot(along, expected[:, entry], color=COLOURS[0], linewidth=1)
            axes.set_ylabel(literal(name))
        lost = min(filter(None, (found.lost_at, found.inconsistent_at)), default=None)
        for side in panels:
            side[-1].set_xlabel("step" if series.times is None else "time (s)")
            for axes in side:
                axes.grid(alpha=0.25)
                if lost:
                    axes.axvspan(along[lost - 1], along[-1], color=COLOURS[1], alpha=0.12, linewidth=0)
        first = [
            f", the first {len(shown)} of {len(every)}" * (len(every) > len(shown))
            for shown, every in ((states, names), (measured, series.headings))
        ]
        left.suptitle(f"State, with 95% intervals{first[0]}", fontsize=10)
        right.suptitle(f"Measurements, and those of the mean state{first[1]}", fontsize=10)
        chart.suptitle(literal(title) + (f"; lost from step {lost} (shaded)" if lost else ""), fontsize=11)
        with replacing(path) as temporary:
            temporary.write_bytes(render(chart, path.suffix[1:].lower()))

"""The clocks, the speed and the residuals over time, by which a user can judge what was fitted."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pfl_sim.recordings.corrections.clock import Clock
from pfl_sim.recordings.corrections.speed import Speed
from pfl_sim.recordings.estimating import Findings
from pfl_sim.recordings.inputs import DelayRows
from pfl_sim.recordings.located import timing_of
from pfl_sim.recordings.models.pieces import frame_starts
from pfl_sim.report.figures.style import literal

_PANEL, _FOOT = 1.5, 0.55  # inches
_COLOURS = 10  # in Matplotlib's cycle. With more receivers than that, a legend would mislead


def add_corrections(chart: Figure, findings: Findings) -> None:
    """Below what the chart has, if anything was fitted or found to be at fault."""
    fitted = findings.fitted
    if not fitted.diagnosis.fitted.values:
        return
    rows, applied, names = fitted.request.rows, fitted.model.corrections, fitted.request.site.receivers.names
    if isinstance(rows, DelayRows):
        times, receiver_of = frame_starts(rows)[rows.frame_of], None
    else:
        times, receiver_of = rows.clock.seconds(rows.frame_of) + rows.times, rows.receiver_of
    curves = [own for own in applied.values if isinstance(own, Clock | Speed) and np.ptp(times)]
    (width, upper), lower = chart.get_size_inches(), _PANEL * (len(curves) + 1) + _FOOT
    height = upper + lower
    chart.set_size_inches(width, height)
    foot = _FOOT * bool(chart.legends)  # the layout leaves no room for a legend that has been moved
    chart.set_layout_engine("constrained", rect=(0, (lower + foot) / height, 1, (upper - foot) / height))
    for legend in chart.legends:
        legend.set_bbox_to_anchor((0, lower / height, 1, upper / height))
    *panels, last = (
        chart.add_axes((1 / width, (_FOOT + _PANEL * row) / height, 1 - 2 / width, 0.85 * _PANEL / height))
        for row in range(len(curves), -1, -1)
    )
    span = np.linspace(times.min(), times.max(), 200)
    for axes, correction in zip(panels, curves, strict=True):
        if isinstance(correction, Clock):
            axes.plot(span - span[0], 1e3 * applied.lateness(np.arange(len(names)), span[:, None]))
            axes.set_ylabel("clock late (ms)")
        else:
            axes.plot(span - span[0], fitted.model.array.speed * applied.pace(span), color="black")
            axes.set_ylabel("speed (m/s)")
        axes.sharex(last)
        axes.tick_params(labelbottom=False)
    along, residuals = times - span[0] if np.ptp(times) else rows.frame_of, 1e3 * timing_of(findings).residuals
    dots: dict[str, Any] = {"marker": ".", "linestyle": "", "markersize": 3, "rasterized": True}
    if receiver_of is None:
        last.plot(along, residuals, color="grey", **dots)
    else:
        for receiver in range(len(names)):
            last.plot(along[receiver_of == receiver], residuals[receiver_of == receiver], **dots)
    last.set(xlabel="seconds since the recording began" if np.ptp(times) else "frame", ylabel="residual (ms)")
    lines = last.lines if receiver_of is not None else panels[0].lines if panels else []
    if len(lines) == len(names) <= _COLOURS:
        order = np.argsort(names)
        named = [lines[i] for i in order], [literal(names[i]) for i in order]
        last.legend(*named, loc="lower left", bbox_to_anchor=(1, 0), frameon=False, fontsize=7, markerscale=2)

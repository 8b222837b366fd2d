"""Whether existence probabilities mean what they say."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.special import betaincinv

from pfl_sim.experiment.results import Results
from pfl_sim.model import metric
from pfl_sim.model.geometry import Floats, Indices, Mask
from pfl_sim.model.settings import OspaSettings
from pfl_sim.problems.tdoa.figures.scene import scene_of
from pfl_sim.report.figures.style import LIMIT_STYLE, Chart, case_style, literal, new_figure

_EDGES = (0.1, 0.3, 0.5, 0.7, 0.9, 0.99)
_WITHIN = 3.0  # standard deviations, on every axis
_FEWEST = 5  # sources in a bin
_MOST_PANELS, _PANELS_A_ROW = 8, 4


class Reliability(NamedTuple):
    """Declared sources in bins of existence probability."""

    stated: Floats  # the mean probability
    real: Indices  # how many stand for a true source
    sizes: Indices


def _real(record: dict[str, Any], ospa: OspaSettings) -> Mask:
    """The estimates within the cutoff of a true source, or so vague that a missed one is within their errors."""
    truth, estimates, stds = scene_of(record)
    matches = metric.score(truth, estimates, ospa.cutoff, ospa.order).matches
    missed = np.delete(truth, matches[:, 0], axis=0)
    within = (np.abs(estimates[:, None] - missed) - _WITHIN * stds[:, None]).max(axis=2).min(axis=1, initial=1) <= 0
    return np.isin(np.arange(len(estimates)), matches[:, 1]) | within


def reliability(records: list[dict[str, Any]], ospa: OspaSettings) -> Reliability:
    stated, real = [np.empty(0)], [np.empty(0, np.bool_)]
    for record in records:
        stated.append(np.array(record["existence"]))
        real.append(_real(record, ospa))
    sources = pd.DataFrame({"stated": np.concatenate(stated), "real": np.concatenate(real)})
    bins = sources.groupby(np.digitize(sources["stated"], _EDGES))
    full = (bins.size() >= _FEWEST).to_numpy()
    return Reliability(
        *(column.to_numpy()[full] for column in (bins["stated"].mean(), bins["real"].sum(), bins.size()))
    )


def draw_reliability(axes: Axes, title: str, bins: Reliability, style: dict[str, Any]) -> None:
    share = bins.real / bins.sizes
    # Jeffreys' interval, which stays sensible where all are real or none is.
    low, high = (betaincinv(bins.real + 0.5, bins.sizes - bins.real + 0.5, tail) for tail in (0.025, 0.975))
    axes.plot([0, 1], [0, 1], **LIMIT_STYLE)
    axes.errorbar(bins.stated, share, np.maximum([share - low, high - share], 0), markersize=4, **style)
    axes.set(xlim=(-0.03, 1.03), ylim=(-0.03, 1.03), xlabel="existence probability")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_ticks([0, 0.5, 1], ["0", "0.5", "1"])
    axes.set_title(literal(title), fontsize="small")
    if axes.get_subplotspec().is_first_col():  # type: ignore[union-attr]
        axes.set_ylabel("share that are real")


def existence_reliability(results: Results) -> Chart | None:
    """Of the cases whose probabilities differ enough to fill several bins."""
    cases = results.started_cases
    if len(cases) > _MOST_PANELS:
        return None
    each = [(case, reliability(results.records_of(case), case.ospa)) for case in cases]
    varied = [(case, bins) for case, bins in each if len(bins.sizes) > 1]
    if not varied:
        return None
    rows = math.ceil(len(varied) / _PANELS_A_ROW)
    columns = math.ceil(len(varied) / rows)
    chart = new_figure(0.6 + 2.9 * columns, 3.2 * rows)
    for place, (case, bins) in enumerate(varied, 1):
        draw_reliability(chart.add_subplot(rows, columns, place), case.label, bins, case_style(cases, case))
    caption = (
        "Declared sources, grouped by their existence probability, and the share of each group that is real, with "
        "its 95% interval. A real one is within the cutoff of a true source, or within 3 of its own standard "
        "deviations. Below the dashed line a method is too sure."
    )
    return Chart(chart, "Reliability of the existence probabilities", caption)

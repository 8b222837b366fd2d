"""The figure of the authors' supplement, computed anew, with their values marked."""

from functools import lru_cache

import numpy as np

from pfl_sim.experiment.results import Results
from pfl_sim.inference.methods import Method
from pfl_sim.problems.tdoa.figures.stiffness import alpha_style
from pfl_sim.problems.tdoa.published import FIGURE, KNOWN_READINGS, readings_of
from pfl_sim.problems.tdoa.scenario import Scenario
from pfl_sim.problems.tdoa.supplement import CURVES, Curves, curves
from pfl_sim.report.figures.style import METHOD_COLOURS, Chart, new_figure

_MOST_RUNS = 25  # the estimator runs again for every curve, and a report should stay quick


@lru_cache(maxsize=1)
def _all_curves(reading: str, seed: int, runs: int) -> list[Curves]:
    data = KNOWN_READINGS[reading].reading.applied({"scenario": {}, "method": "PFL-OS"})
    scenario, method = Scenario.model_validate(data["scenario"]), Method.model_validate(data["method"])
    return [curves(scenario, method, alpha, seed, runs) for alpha in CURVES.values()]


def supplement_figure(results: Results) -> Chart | None:
    found = [(case, name) for case in results.started_cases for name in readings_of(case) if "supplement" in name]
    if not found:
        return None
    case, reading = found[0]
    runs = min(case.runs, _MOST_RUNS)
    computed = _all_curves(reading, case.seed, runs)
    chart = new_figure(9.5, 6.2)
    panels = chart.subplots(2, 1, sharex=True)
    for place, ((label, alpha), ours) in enumerate(zip(CURVES.items(), computed, strict=True)):
        style = alpha_style(place - 1) if alpha else {"color": METHOD_COLOURS["PFL-S"]}
        for axes, values, theirs in zip(panels, ours, FIGURE[alpha], strict=True):
            sensors, steps = values.shape
            x = np.arange(sensors)[:, None] + np.linspace(0.56, 1.44, steps)
            lines = axes.plot(x.T, values.T, linewidth=1.2, **style)
            axes.plot([x[0, 0], x[0, -1], x[-1, -1]], theirs, "o", color=style["color"], fillstyle="none")
        lines[0].set_label(label)
    panels[1].plot([], [], "o", color="black", fillstyle="none", label="published")
    for axes, quantity in zip(panels, ("ln κ(A)", "ln ‖Q‖₂"), strict=True):
        axes.set(ylabel=quantity, xticks=range(1, sensors + 1), xlim=(0.45, sensors + 0.55))
        axes.grid(axis="y", alpha=0.25)
    panels[1].set_xlabel(f"sensor, each with its {steps} steps")
    chart.legend(loc="outside lower center", ncols=5, frameon=False)
    caption = (
        "Schedule (1.5, 1e-5). A and Q are averaged over a sensor's flows, and κ and ‖Q‖₂ over "
        f"{runs} run{'s' * (runs > 1)}, computed anew. Circles are the authors' values at the first sensor's first and "
        "last step, and at the last of all. PFL-S's late values are set by a few runs, and vary much with the scenes."
    )
    return Chart(chart, "The figure of the authors' supplement", caption)

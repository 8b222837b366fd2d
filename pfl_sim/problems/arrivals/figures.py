"""The figures of an arrivals study: those of a TDOA study that draw its results, and the arrivals of one run."""

import numpy as np

from pfl_sim.experiment.results import Results
from pfl_sim.problems.arrivals.trial import draw
from pfl_sim.problems.tdoa import figures
from pfl_sim.report.figures.style import COLOURS, Chart, literal, new_figure
from pfl_sim.report.statistics import best_case
from pfl_sim.streams import scene_generator

_MOST_NAMES = 40


def arrival_times(results: Results) -> Chart:
    case = best_case(results, results.started_cases)
    scene, names = draw(case.scenario, scene_generator(case.seed, 0)).truth, list(case.scenario.receivers)
    chart = new_figure(8, 1.6 + 0.22 * min(len(names), _MOST_NAMES))
    axes = chart.subplots()
    axes.plot(scene.pulses.times, scene.pulses.receiver_of, "|", color="black", markersize=9, label="arrival")
    for source, (times, seen) in enumerate(zip(scene.source_times, scene.detected, strict=True)):
        label = f"source {source + 1}" if len(scene.sources) <= len(COLOURS) else None
        colour = COLOURS[source % len(COLOURS)]
        axes.plot(times[seen], np.flatnonzero(seen), "o", color=colour, fillstyle="none", markersize=8, label=label)
    if len(names) <= _MOST_NAMES:
        axes.set_yticks(range(len(names)), map(literal, names))
    axes.set(xlabel="time (s)", ylabel="receiver", xlim=(0, scene.pulses.duration), ylim=(len(names) - 0.5, -0.5))
    chart.legend(loc="outside lower center", ncols=5, frameon=False)
    caption = "Run 0. A method sees only the ticks. Those with no ring are false pulses, echoes or wrong peaks."
    return Chart(chart, "One scene's arrivals", caption)


FIGURES = {name: figures.FIGURES[name] for name in ("sweep", "ospa-time", "errors", "scene")} | {
    "arrivals": arrival_times
}

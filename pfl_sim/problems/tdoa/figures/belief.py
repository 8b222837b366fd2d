"""One source's belief after each sensor. Beliefs are not stored, so this runs the estimator again."""

import copy
from typing import NamedTuple

import numpy as np

from pfl_sim.experiment.labels import method_label
from pfl_sim.experiment.results import Results
from pfl_sim.inference.estimate import Diagnostics
from pfl_sim.inference.estimator import start_beliefs, take_sensors, to_ranges
from pfl_sim.inference.methods import Method
from pfl_sim.inference.paper.delays.sensor_loop import Beliefs
from pfl_sim.model.geometry import Delays, Floats, Setup
from pfl_sim.problems.tdoa.case import TdoaCase
from pfl_sim.problems.tdoa.trial import draw_scene
from pfl_sim.report.figures.scene import Backdrop, draw_backdrop, draw_truth, views
from pfl_sim.report.figures.style import Chart, method_colour, new_figure
from pfl_sim.report.statistics import best_case, figure
from pfl_sim.streams import estimator_generator

_PANELS, _DOTS = 6, 1500
_MOST_MEASUREMENTS = 60  # for each sensor; a more crowded scene would hold the report up for minutes


def _method_to_show(results: Results) -> tuple[TdoaCase, Method]:
    """The best of the paper's methods, at no more than its default size, so that a report stays quick."""
    cases = results.started_cases
    case = best_case(results, [case for case in cases if not case.method.kind.refined] or cases)
    if case.method.kind.refined:
        # PFL-R keeps no single belief from sensor to sensor; this is the flow that it is built on.
        schedule = case.method.schedule.model_dump()
        return case, Method.model_validate({"name": "PFL-S", "samples": 500, "schedule": schedule})
    defaults = case.method.kind.defaults
    sizes: dict[str, int] = {
        key: min(getattr(case.method, key), defaults[key]) for key in ("samples", "kernels") if key in defaults
    }
    return case, case.method.model_copy(update=dict(sizes, label=None))


class _Stage(NamedTuple):
    """One source's belief after a sensor."""

    sensor: int
    beliefs: Beliefs
    number: int  # among them; 0 is the prior
    existence: float

    def samples(self, rng: np.random.Generator) -> Floats:
        weights, means, covariances = self.beliefs.support(self.number)
        picked = rng.choice(len(weights), _DOTS, p=weights / weights.sum())
        variances, directions = np.linalg.eigh(covariances[picked])
        steps = np.sqrt(np.abs(variances)) * rng.standard_normal((_DOTS, 3))
        return means[picked] + np.einsum("nij,nj->ni", directions, steps)


def _stages(setup: Setup, delays: Delays, method: Method, rng: np.random.Generator) -> list[_Stage]:
    """Those of the source that is likeliest at the end, from the measurement that started it."""
    diagnostics = Diagnostics()
    beliefs = start_beliefs(setup.centred, method, rng, diagnostics)
    loop = take_sensors(setup.centred, beliefs, to_ranges(setup, delays), method, diagnostics)
    # An update replaces a belief's arrays and never changes them, so a shallow copy is a snapshot.
    history = [(copy.copy(beliefs), existence, parents) for existence, parents in loop]
    _, final_existence, _ = history[-1]
    stages, number = [], int(final_existence.argmax()) + 1 if len(final_existence) else 0
    for sensor, (snapshot, existence, parents) in reversed(list(enumerate(history))):
        if number:
            stages.append(_Stage(sensor, snapshot, number, existence[number - 1]))
            number = int(parents[number - 1])
    return stages[::-1]


def narrowing_belief(results: Results) -> Chart | None:
    case, method = _method_to_show(results)
    if case.scenario.source_count + case.scenario.clutter_mean > _MOST_MEASUREMENTS:
        return None
    setup, scene = case.scenario.build(), draw_scene(case.scenario, case.seed, 0)
    rng = estimator_generator(case.seed, 0)
    stages = _stages(setup, scene.delays, method, rng)
    if not stages:
        return None
    stages = [*stages[:-1][: _PANELS - 1], stages[-1]]

    chart, view, colour = new_figure(9.5, 7), views(setup.region)[0], method_colour(method.name, results.cases)
    panels = chart.subplots(2, _PANELS // 2, sharex=True, sharey=True).ravel()
    for axes, stage in zip(panels, stages, strict=False):
        dots = stage.samples(rng) + setup.region.centre
        draw_backdrop(axes, Backdrop(setup.receivers, setup.region), view)
        draw_truth(axes, scene.sources, view)
        axes.margins(0.06)
        axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim())
        axes.plot(*dots[:, view].T, ".", color=colour, markersize=2, alpha=0.5, label="belief", rasterized=True)
        state = f"spread {figure(np.sqrt(dots.var(axis=0).sum()))} m, existence {stage.existence:.2f}"
        axes.set_title(f"after sensor {stage.sensor + 1}\n{state}", fontsize=9)
        axes.label_outer()
    for axes in panels[len(stages) :]:
        axes.set_visible(False)
    chart.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    caption = f"Samples of the likeliest source's belief in run 0, computed anew with {method_label(method)}."
    return Chart(chart, "A belief narrows, sensor by sensor", caption)

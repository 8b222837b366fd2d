"""PFL-R in ever more crowded scenes, against itself with help from the truth, and the reliability of its existence.

"Truth added" puts the true positions among the search's own candidates. "Truth alone" takes its own candidates away,
and so spares it every ghost. "The likelier" is that or PFL-R's own answer, whichever has more evidence in each scene.
"""

from functools import cache

import numpy as np
import pandas as pd

from benchmarks.common import shipped, show, show_hardware
from pfl_sim.experiment.cases import expand
from pfl_sim.experiment.trial import run_trial
from pfl_sim.flow.compiled.update import pack
from pfl_sim.inference.estimate import Diagnostics, Estimate
from pfl_sim.inference.estimator import to_ranges
from pfl_sim.inference.search.delays.gathering import Leftovers, gather
from pfl_sim.inference.search.delays.search import choose, search, sources_suggested
from pfl_sim.inference.search.delays.structures import Fits, FrameFitter
from pfl_sim.inference.search.delays.subdivision import Subdivision
from pfl_sim.inference.warm_up import warm_up
from pfl_sim.model.geometry import Setup
from pfl_sim.model.metric import ospa
from pfl_sim.model.simulator import Scene
from pfl_sim.problems.tdoa.case import TdoaCase
from pfl_sim.problems.tdoa.figures.reliability import draw_reliability, reliability
from pfl_sim.problems.tdoa.trial import draw_scene
from pfl_sim.report.figures.style import method_colour, new_figure, own_style, render
from pfl_sim.streams import estimator_generator

RUNS = {10: 1000, 30: 100, 60: 50, 80: 25, 100: 25, 200: 5}  # by the number of sources
EASY = ("pfl-r", "p_d=0.6", "runs=1000")  # at the paper's p_d every source has a probability of 1


def given_the_truth(setup: Setup, scene: Scene, alone: bool) -> Estimate:
    """`setup` is centred."""
    ranges, work = to_ranges(setup, scene.delays), Diagnostics()
    frame = FrameFitter(setup, ranges, sources_suggested(setup, ranges))
    truth = pack(scene.sources, np.tile((0.1 * setup.range_std) ** 2 * np.eye(3), (len(scene.sources), 1, 1)))

    class Helped(Subdivision):
        def propose(self, left: Leftovers, fruitless: int) -> Fits:
            true = frame.fit(truth, taken=left.taken)
            return true if alone else true + super().propose(left, fruitless)

        def overlooks(self, fruitless: int) -> float:
            return float(not fruitless) if alone else super().overlooks(fruitless)

    return choose(frame, gather(frame, Helped(frame, work), work), work)


@cache
def _runs(*arguments: str) -> tuple[TdoaCase, pd.DataFrame]:
    (case,) = expand(shipped(*arguments))
    warm_up([case.method])
    return case, pd.DataFrame([run_trial(case, run) for run in range(case.runs)])


def _dense(sources: int) -> tuple[TdoaCase, pd.DataFrame]:
    return _runs("dense", f"sources={sources}", f"runs={RUNS[sources]}")


def _row(sources: int) -> list[str]:
    case, runs = _dense(sources)
    setup, helped = case.scenario.build(), []
    for run in range(case.runs):
        scene = draw_scene(case.scenario, case.seed, run)
        added, alone = (given_the_truth(setup, scene, alone) for alone in (False, True))
        own = search(setup, to_ranges(setup, scene.delays), case.method, estimator_generator(case.seed, run))
        as_likely = own.log_evidence >= alone.log_evidence - 1e-3
        compared = added, own if as_likely else alone, alone
        helped.append([*(ospa(scene.sources, found.positions, case.ospa.cutoff) for found in compared), as_likely])
    mean, (*others, likelier) = runs["ospa"].mean(), np.mean(helped, axis=0)
    return [
        *map(str, (sources, case.runs)),
        f"{mean:.2f} ± {runs['ospa'].sem():.2f}",
        *(f"{other:.2f} ({mean / other:.2f})" for other in others),
        *(f"{share:.0%}" for share in (likelier, runs["crowded"].mean())),
        f"{runs['covered'].sum() / runs['intervals'].sum():.1%}",
        f"{runs['seconds'].mean():.2g} ({runs['seconds'].max():.2g})",
    ]


def picture() -> bytes:
    panels = {"3 sources, p_d 0.6, clutter 1": _runs(*EASY)}
    panels |= {f"{sources} sources, p_d 0.8, clutter 5": _dense(sources) for sources in (10, 60, 100, 200)}
    with own_style():
        chart = new_figure(12, 2.9)
        for axes, (title, (case, runs)) in zip(
            chart.subplots(1, len(panels), sharey=True), panels.items(), strict=True
        ):
            draw_reliability(
                axes,
                title,
                reliability(runs.to_dict("records"), case.ospa),
                {"color": method_colour("PFL-R"), "marker": "o"},
            )
        return render(chart, "png")


if __name__ == "__main__":
    show_hardware()
    header = ["Sources", "Runs", "OSPA ± SE", "Truth added", "The likelier", "Truth alone", "As likely"]
    note = "In brackets, PFL-R's over that. As likely: scenes where PFL-R has no less evidence than the truth alone."
    show("`dense`, OSPA in metres", [*header, "Warned", "Coverage", "s a run (most)"], list(map(_row, RUNS)), note)

"""The figures of a TDOA study."""

from pfl_sim.problems.tdoa.figures.belief import narrowing_belief
from pfl_sim.problems.tdoa.figures.reliability import existence_reliability
from pfl_sim.problems.tdoa.figures.scene import one_scene
from pfl_sim.problems.tdoa.figures.stiffness import stiffness
from pfl_sim.problems.tdoa.figures.supplement import supplement_figure
from pfl_sim.problems.tdoa.figures.sweep import sweep_chart
from pfl_sim.report.figures.accuracy import error_against_time, error_distribution

FIGURES = {
    "sweep": sweep_chart,
    "ospa-time": error_against_time,
    "errors": error_distribution,
    "reliability": existence_reliability,
    "scene": one_scene,
    "belief": narrowing_belief,
    "stiffness": stiffness,
    "supplement": supplement_figure,
}

"""The curves of the figure in the authors' supplement, computed from the estimator's own beliefs.

The supplement does not say what it averages. Its curves are met if A and Q are averaged over all of a sensor's flows,
every potential source alike, and κ(A) and ‖Q‖₂ then over the runs.
"""

from typing import NamedTuple

import numpy as np

from pfl_sim import paper
from pfl_sim.flow.compiled.migration import Flow
from pfl_sim.flow.compiled.stiffness import mean_matrices
from pfl_sim.flow.diffusion import rank_one_form
from pfl_sim.flow.schedule import Schedule
from pfl_sim.inference.estimate import Diagnostics
from pfl_sim.inference.estimator import start_beliefs, take_sensors, to_ranges
from pfl_sim.inference.methods import Method
from pfl_sim.inference.paper.delays.mixture import MixtureBeliefs
from pfl_sim.model.geometry import Floats, Setup
from pfl_sim.problems.tdoa.scenario import Scenario
from pfl_sim.problems.tdoa.trial import draw_scene
from pfl_sim.streams import estimator_generator

_BETA, _FIRST_STEP = 1.5, 1e-5
CURVES = {"PFL-S": None, **{f"PFL-OS, α = {alpha:g}": alpha for alpha in paper.ALPHAS}}


class Curves(NamedTuple):
    """Both as (sensors, steps)."""

    ln_kappa: Floats
    ln_norm_q: Floats


def curves(scenario: Scenario, like: Method, alpha: float | None, seed: int, runs: int) -> Curves:
    """Those of PFL-OS at `alpha`, or of PFL-S if it is None, with every other setting from `like`."""
    schedule = {"beta": _BETA, "first_step": _FIRST_STEP, "evaluate_at": like.schedule.evaluate_at}
    own = {"name": "PFL-OS" if alpha else "PFL-S", "alpha": alpha or like.alpha, "schedule": schedule}
    method = Method.model_validate(like.model_dump() | own)
    setup, each = scenario.build(), []
    for run in range(runs):
        ranges, diagnostics = to_ranges(setup, draw_scene(scenario, seed, run).delays), Diagnostics()
        beliefs = start_beliefs(setup.centred, method, estimator_generator(seed, run), diagnostics)
        assert isinstance(beliefs, MixtureBeliefs)
        updates = take_sensors(setup.centred, beliefs, ranges, method, diagnostics)
        for sensor, measured in enumerate(ranges):
            each.append(_sensor_curves(setup.centred, beliefs, method, sensor, measured))
            next(updates)
    values = np.ma.masked_invalid(np.reshape(each, (runs, len(setup.pairs), 2, -1)))
    return Curves(*np.log(values.mean(axis=0).filled(np.nan)).swapaxes(0, 1))


def _sensor_curves(setup: Setup, beliefs: MixtureBeliefs, method: Method, sensor: int, ranges: Floats) -> Floats:
    """κ(A) and ‖Q‖₂ at each step; NaN if the sensor has no measurement, or a flow has overflowed."""
    schedule = method.schedule.build()
    assert isinstance(schedule, Schedule) and method.kind.diffusion
    form = rank_one_form(method.kind.diffusion(method), setup.region.dimension)
    assert form
    if len(ranges):
        # Every measurement starts a potential source, so the prior counts once for each.
        weights = beliefs.weights.copy()
        weights[: beliefs.starts[1]] *= len(ranges) / weights[: beliefs.starts[1]].sum()
        problem = beliefs.kernels, weights / weights.sum(), ranges, setup.sensors[sensor]
        A, Q = mean_matrices(*problem, Flow(setup.range_std**2, *form), schedule.times, schedule.steps)
        if np.isfinite([A, Q]).all():
            return np.array([np.linalg.cond(A), np.linalg.norm(Q, 2, axis=(1, 2))])
    return np.full((2, len(schedule)), np.nan)

"""One run: draw a scene, estimate from its arrival times alone, then score against its truth."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pfl_sim.experiment.problem import Scene
from pfl_sim.inference.methods import Method
from pfl_sim.inference.paper.arrivals.estimator import ArrivalEstimate, estimate_arrivals
from pfl_sim.model.arrival_simulator import (
    cramer_rao_rms,
    known_association_positions,
    listening_time,
    simulate_arrivals,
)
from pfl_sim.model.arrivals import ECHO_SCALES, Array, ArrivalSetup, Clutter, Errors, Hearing, Pulses
from pfl_sim.model.geometry import Floats
from pfl_sim.model.propagation import Propagation
from pfl_sim.model.space import Space
from pfl_sim.problems.arrivals.case import ArrivalCase
from pfl_sim.problems.arrivals.scenario import ArrivalScenario
from pfl_sim.problems.tdoa.trial import Limit, score_positions
from pfl_sim.streams import generator

_WRONG_WIDTH = 30.0  # noise deviations, unless the scenario gives it
_ECHO_LAG = 1 / 8  # crossings of the array, likewise


class Frame(NamedTuple):
    """All that the estimator is told. The setup's rate of sources is the method's to fill in."""

    setup: ArrivalSetup
    pulses: Pulses


def build(scenario: ArrivalScenario) -> ArrivalSetup:
    array = Array(
        np.array(list(scenario.receivers.values())), Space(scenario.region.build()), Propagation(scenario.speed)
    )
    wrong_width = scenario.wrong_width or _WRONG_WIDTH * scenario.noise_std
    errors = Errors(scenario.noise_std, wrong_share=scenario.wrong_share, wrong_width=wrong_width)
    hearing = Hearing.everywhere(scenario.p_d)
    if scenario.hearing_range:
        logit = scenario.hearing_falloff * math.log(0.1 + scenario.hearing_range / array.spacing)
        hearing = replace(hearing, logits=logit, falloff=scenario.hearing_falloff)
    rate = scenario.clutter_mean / listening_time(array, scenario.emission_window)
    lag = scenario.echo_lag / array.crossing if scenario.echo_lag else _ECHO_LAG
    return ArrivalSetup(array, errors, hearing, Clutter(rate, scenario.echoes * _echo_shares(lag)), math.nan)


def _echo_shares(lag: float) -> Floats:
    """The mixture of the two nearest of ECHO_SCALES that has this mean."""
    return np.array([np.interp(lag, ECHO_SCALES, one) for one in np.eye(len(ECHO_SCALES))])


def warm_up(case: ArrivalCase) -> None:
    """A small run of the case's own method and noise, which decide what is compiled."""
    scenario = case.scenario.model_copy(update={"sources": 1, "p_d": 1.0, "wrong_share": 0.0, "hearing_range": None})
    method = case.method.model_copy(update={"samples": 256, "kernels": 8})
    estimate(draw(scenario, generator(0)).measurements, method, generator(0))


def draw(scenario: ArrivalScenario, rng: np.random.Generator) -> Scene:
    setup = build(scenario)
    x, y, z = (part / scenario.true_speed for part in scenario.wind)
    real = replace(setup, array=replace(setup.array, propagation=Propagation(scenario.true_speed, (x, y, z))))
    truth = simulate_arrivals(real, scenario.sources_to_draw(), scenario.emission_window, rng)
    pulses, gains = truth.pulses, scenario.clock_gains
    truth = replace(
        truth,
        pulses=replace(pulses, times=pulses.times + gains[pulses.receiver_of] * (scenario.elapsed + pulses.times)),
        source_times=truth.source_times + gains * (scenario.elapsed + truth.source_times),
    )
    return Scene(truth, Frame(setup, truth.pulses))


def estimate(frame: Frame, method: Method, rng: np.random.Generator) -> ArrivalEstimate:
    return estimate_arrivals(with_source_rate(frame, method.expected_sources), frame.pulses, method, rng)


def with_source_rate(frame: Frame, expected_sources: float | None) -> ArrivalSetup:
    sources = expected_sources or _sources_from_counts(frame)
    return replace(frame.setup, source_rate=sources / frame.pulses.duration)


def _sources_from_counts(frame: Frame) -> float:
    """The sources that would give the arrivals in excess of the clutter, less one standard error."""
    (setup, pulses), array = frame, frame.setup.array
    region = array.space.region
    points = region.lower + region.sides * (np.indices((4, 4, 4)).reshape(3, -1).T + 0.5) / 4
    heard = setup.hearing.chances(array.log_ranges(points))[..., 0].sum(axis=1).mean()
    clutter = setup.clutter.rate * pulses.duration * len(array.receivers)
    excess = len(pulses) - clutter - math.sqrt(clutter)
    return max(excess / (max(heard, 1.0) * (1 + setup.clutter.echoes.sum())), 0.5)


def score(case: ArrivalCase, scene: Scene, found: ArrivalEstimate) -> dict[str, Any]:
    truth, setup = scene.truth, scene.measurements.setup
    limit = Limit(known_association_positions(setup, truth), cramer_rao_rms(setup, truth))
    fields = score_positions(case.ospa, setup.array.space.region, truth.sources, found, limit)
    return {**fields, "true_times": truth.emissions, "estimated_times": found.emissions}

"""The few measurements of each sensor that a fitted source might have caused, going by its other picks."""

import math
from typing import NamedTuple

import numpy as np

from pfl_sim.compiling.by_reference import by_reference
from pfl_sim.compiling.jit import compiled
from pfl_sim.flow.compiled.tdoa import count_below
from pfl_sim.inference.search.delays.fitting import Measured, linearize_sensor, without_pick
from pfl_sim.inference.search.delays.structures import Fits, FrameFitter
from pfl_sim.inference.search.gauss_newton import LEVERAGE
from pfl_sim.inference.search.thresholds import CONTENDER
from pfl_sim.model.compiled.algebra import covariance_at, dot, times, vector_at
from pfl_sim.model.geometry import Floats, Indices

OWN, OPTIONS = 0, 3  # its own pick comes first, and then the nearest others


@by_reference
class Options(NamedTuple):
    """Indexed [source, sensor, option]. An option that is not there has the place -1, and zeros."""

    places: Indices
    odds: Floats  # against a miss, with the measurement being clutter
    residuals: Floats  # in standard deviations
    pulls: Floats  # [source, sensor, axis]: how far a residual of 1 moves the source


def options_of(frame: FrameFitter, sources: Fits) -> Options:
    shape = (*sources.picks.shape, OPTIONS)
    options = Options(np.empty(shape, np.int64), np.empty(shape), np.empty(shape), np.empty((*shape[:2], 3)))
    _list_options(frame.measured, sources.kernels, sources.picks, options)
    return options


@compiled
def _list_options(frame: Measured, kernels: Floats, picks: Indices, options: Options) -> None:
    ranges, R = frame.ranges, frame.variance
    for j in range(len(picks)):
        for s in range(picks.shape[1]):
            predicted, H = linearize_sensor(frame, vector_at(kernels, j), s)
            u = times(covariance_at(kernels, j), H)
            own, spread, grow = picks[j, s], max(dot(H, u), 0.0), 1.0
            if own >= 0:
                spread = min(spread, LEVERAGE * R)
                grow, undo = without_pick(spread, ranges[own] - predicted, R)
                predicted += undo * spread
            std = math.sqrt(R + grow * spread)
            peak = frame.log_gains[s] - math.log(std / math.sqrt(R))
            for axis in range(3):
                options.pulls[j, s, axis] = grow * u[axis] / std

            first, stop = frame.starts[s], frame.starts[s + 1]
            above = count_below(ranges, first, stop, predicted)
            below, m = above - 1, own
            for option in range(OPTIONS):
                if option != OWN:
                    below, above = below - (below == own), above + (above == own)
                    if below >= first and (above >= stop or predicted - ranges[below] < ranges[above] - predicted):
                        m, below = below, below - 1
                    else:
                        m, above = above if above < stop else -1, above + 1
                residual = (ranges[m] - predicted) / std if m >= 0 else 0.0
                log_odds = peak - 0.5 * residual * residual
                there = m >= 0 and (option == OWN or log_odds > CONTENDER)
                options.places[j, s, option] = m if there else -1
                options.odds[j, s, option] = math.exp(log_odds) if there else 0.0
                options.residuals[j, s, option] = residual if there else 0.0

"""Telling that a filter is lost, with no truth: its innovations are then far larger than it expects."""

import math

import numpy as np

from pfl_sim.filtering.base import Estimate
from pfl_sim.filtering.functions import wrapped
from pfl_sim.filtering.kalman import gain, unscented
from pfl_sim.filtering.observation import Observation
from pfl_sim.flow.moments import Moments
from pfl_sim.model.geometry import Floats

_LOST_VARIANCE = 4.0  # of a lost filter's innovations, over what it expects
_ALARM = 12.0  # the log of the odds on that, at which it is called lost
_MOST_ODDS = 2.0  # that one step can add, so that a jump or an outlier and the steps after it raise no alarm
_DRAWS = 100  # of the noise, which tell what its log-density usually is


def misfit(before: Estimate, after: Estimate, observation: Observation, thorough: bool) -> float:
    """How badly the step's measurement fits. For a sound filter it is about χ², with a degree for each entry seen.

    Where the filter has no innovation of its own, or the noise is not Gaussian, the innovation is taken in two parts:
    from the forecast to a state that the filter now holds likely, and from there to the measurement. An outlier that
    the noise allows then counts for little.
    """
    model, size = observation.model, len(observation.value)
    if after.misfit is not None and (model.sensor.gaussian or after.misfit == np.inf):
        if after.plausible is None or not thorough or model.h.matrix is not None or after.misfit == np.inf:
            return after.misfit
        # An innovation can look right to a tangent that is wrong. The state that it leads to then fits badly.
        return max(after.misfit, _left(after.plausible[None], observation))
    point = (after.mean if after.plausible is None else after.plausible)[None]
    centre = observation.centres(point)
    predicted = after.predicted or unscented(Moments(before.mean, before.covariance), model.f, model).moments
    expected, spread = unscented(predicted, model.h, model).moments
    move = wrapped(centre[0] - expected, model.h.angles)
    moved = gain(np.empty((size, 0)), spread, move)[1]

    return float(np.fmax(moved, _left(point, observation)))


def _left(point: Floats, observation: Observation) -> float:
    """The measurement's misfit to one state. Any noise's log-density is brought to the mean and spread of χ²."""
    model, size, centre = observation.model, len(observation.value), observation.centres(point)
    if model.sensor.gaussian:
        residuals = observation.residuals(centre[0])
        return float(np.vdot(residuals, model.sensor.precision(centre, point).times(residuals)))
    rng = np.random.default_rng(model.step.k)  # its own, so that the test leaves the filter's numbers alone
    centres, points = np.repeat(centre, _DRAWS, axis=0), np.repeat(point, _DRAWS, axis=0)
    try:
        usual = -2 * model.sensor.log_density(model.sensor.sample(rng, centres, points), centres, points)
    except (ValueError, OverflowError):
        return np.inf  # the filter has strayed to where the noise cannot even be drawn
    excess = -2 * observation.log_density(centre, point)[0] - usual.mean()
    return float(size + excess / max(usual.std() / math.sqrt(2 * size), 1.0))


class Watch:
    """Page's cumulative sum of the log-odds that the filter is lost."""

    def __init__(self) -> None:
        self._sum, self._streak, self._since = 0.0, 0.0, 1
        self.lost_since: int | None = None  # the step at which the innovations began to be too large

    def looks_closely(self, step: int) -> bool:
        """At every fourth step, and while in doubt. A closer look would add a fifth to each step of the EKF."""
        return self._sum > 0 or step % 4 == 1

    def add(self, step: int, misfit: float, size: int) -> None:
        odds = (misfit * (1 - 1 / _LOST_VARIANCE) - size * math.log(_LOST_VARIANCE)) / 2
        odds = odds if odds < _MOST_ODDS else _MOST_ODDS
        # The loss is dated by a sum that forgets sooner, and so not by what is left of an old outlier.
        if self._streak <= 0:
            self._streak, self._since = 0.0, step
        self._sum, self._streak = max(self._sum + odds, 0.0), self._streak + odds - _MOST_ODDS / 4
        # A filter that has been wrong from its start is called lost at the third step.
        if self._sum >= min(_ALARM, max(step, 3) * _MOST_ODDS) and self.lost_since is None:
            self.lost_since = self._since

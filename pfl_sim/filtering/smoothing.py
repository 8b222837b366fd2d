"""From each step's belief given the past to its belief given the whole series."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from pfl_sim.filtering.base import Estimate
from pfl_sim.filtering.functions import wrapped
from pfl_sim.filtering.kalman import invertible, unscented
from pfl_sim.filtering.model import Parts, StateSpaceModel, at_step
from pfl_sim.filtering.steps import Step
from pfl_sim.flow.moments import Moments
from pfl_sim.flow.stacks import symmetric, whiteners


def smoothed(filtered: list[Estimate], whole: StateSpaceModel, steps: Sequence[Step]) -> list[Estimate]:
    """The backward pass of Rauch, Tung and Striebel, with the transition linearized by sigma points."""
    done = filtered[-1:]
    for at in reversed(range(len(filtered) - 1)):
        now, later, model = filtered[at], done[-1], Parts.of(whole, steps[at + 1])
        with at_step(partial(int, model.step.k)):
            through = unscented(Moments(now.mean, now.covariance), model.f, model)
            whiten = whiteners(invertible(through.moments.covariance, model))
            G_T = whiten.T @ ((through.Y @ whiten.T).T @ through.X)
            left = through.X - through.Y @ G_T
            mean = now.mean + wrapped(later.mean - through.mean, model.f.angles) @ G_T
            covariance = symmetric(left.T @ left + G_T.T @ (through.noise + later.covariance) @ G_T)
        # Where the model gives NaN at a sigma point, the later measurements cannot be carried back.
        done.append(now._replace(mean=mean, covariance=covariance) if np.isfinite(covariance).all() else now)
    return done[::-1]

"""Chooses a region from the array, and widens it for as long as that explains more."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from pfl_sim.model.space import Space
from pfl_sim.recordings.calibration.trials import SURE, Sample, Trial, search_noise
from pfl_sim.recordings.models.base import Model
from pfl_sim.recordings.site import Site

_GROWTHS = (5.0, 25.0, 125.0)  # of the margin


def is_level(site: Site) -> bool:
    """Whether the array cannot tell heights at all."""
    in_a_row = np.linalg.matrix_rank(site.on_map - site.on_map[0], rtol=1e-6) < 2
    return not site.receivers.has_height or len(site.local) < 4 or bool(in_a_row and site.is_flat)


def in_best_region(sample: Sample, model: Model[Any], site: Site, lowest: float | None) -> Trial:
    """A flat array's sources are taken to be level with it, unless a free height explains them better."""
    speed, level = model.array.speed, is_level(site) or site.is_flat

    def within(level: bool) -> Trial:
        return search_noise(sample, _moved(model, site.surroundings(speed, level)), lowest).improved()

    best = within(level)
    if level and not is_level(site):
        raised = within(level=False)
        # A free height also takes up a little of each source's other errors.
        if raised.log_likelihood > best.log_likelihood + SURE + len(best.positions):
            best = raised
    return widened(best, site)


def widened(best: Trial, site: Site) -> Trial:
    """Sources beyond the region press against its edge, or are lost to clutter."""
    for growth in _GROWTHS:
        region, speed = best.model.array.space.region, best.model.array.speed
        space = site.surroundings(speed, not region.free[2], growth)
        if space.region.volume <= region.volume:
            continue
        if best.explained == 1 and not (best.is_poor or _on_edge(best)):
            break
        wider = best.sample.trial(_moved(best.model, space)).improved()
        # A source is less likely at any one place in a larger region. That says nothing of how well it fits there.
        dilution = math.log(space.region.volume / region.volume) * min(len(wider.positions), len(best.positions))
        if wider.log_likelihood + dilution < best.log_likelihood + SURE:
            break
        if not best.spare and (wider.explained, -_on_edge(wider)) <= (best.explained, -_on_edge(best)):
            break  # where everything fits exactly, a larger region would only make the positions vaguer
        best = wider
    return best


def _on_edge(trial: Trial) -> int:
    return int(trial.model.array.space.on_edge(trial.positions).sum())


def _moved(model: Model[Any], space: Space) -> Model[Any]:
    return replace(model, array=replace(model.array, space=space))

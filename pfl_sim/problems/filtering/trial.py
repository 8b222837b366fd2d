"""One run: simulate a model, filter its measurements alone, then score against its states."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri

from pfl_sim import registry
from pfl_sim.errors import InputError, quoted
from pfl_sim.experiment.problem import Scene
from pfl_sim.filtering.functions import wrapped
from pfl_sim.filtering.kalman import invertible
from pfl_sim.filtering.methods import FilterMethod
from pfl_sim.filtering.model import Parts, StateSpaceModel
from pfl_sim.filtering.series import Filtered, filter_series
from pfl_sim.flow.stacks import times, whiteners
from pfl_sim.model.geometry import Floats
from pfl_sim.problems.filtering.benchmarks.acoustic import acoustic
from pfl_sim.problems.filtering.benchmarks.bearings import bearings
from pfl_sim.problems.filtering.benchmarks.grids import counts, sensor_grid
from pfl_sim.problems.filtering.benchmarks.lorenz import lorenz63, lorenz96
from pfl_sim.problems.filtering.case import FilteringCase, FilteringScenario
from pfl_sim.problems.filtering.episode import Episode, root_mean_square

_EPISODES: dict[str, Callable[..., Episode]] = {
    "acoustic": acoustic, "sensor-grid": sensor_grid, "counts": counts, "bearings": bearings,
    "lorenz63": lorenz63, "lorenz96": lorenz96,
}  # fmt: skip
_HIGHEST_NEES = 1e12  # that of a cloud which has shrunk to a point
_TAIL = 0.025  # on each side of the 95% interval


class Observed(NamedTuple):
    """All that a filter is told."""

    model: StateSpaceModel
    measurements: Floats


def warm_up(case: FilteringCase) -> None:
    """Nothing is compiled."""


def draw(scenario: FilteringScenario, rng: np.random.Generator) -> Scene:
    if scenario.benchmark:
        episode = _EPISODES[scenario.model](rng, scenario.length, **scenario.parameters)
    else:
        episode = _own_episode(scenario, rng)
    return Scene(episode, Observed(episode.model, episode.measurements))


def _own_episode(scenario: FilteringScenario, rng: np.random.Generator) -> Episode:
    model = registry.entries("model")[scenario.model].bound(scenario.parameters)()
    if not isinstance(model, StateSpaceModel):
        raise InputError(f"the model {scenario.model} should return a pfl_sim.StateSpaceModel, got {quoted(model)}")
    size = len(model.prior.mean)
    scored = scenario.scored or list(range(size))
    if max(scored) >= size:
        raise InputError(f"scenario.scored: {scenario.model} has the entries 0 to {size - 1}, got {max(scored)}")
    return Episode(model, *model.simulate(scenario.length, rng), lambda offsets: root_mean_square(offsets[:, scored]))


def estimate(observed: Observed, method: FilterMethod, rng: np.random.Generator) -> Filtered:
    return filter_series(observed.model, observed.measurements, method, rng)


def _offsets(episode: Episode, found: Filtered) -> Floats:
    return wrapped(found.means - episode.matched(episode.states, found.means), Parts.of(episode.model).f.angles)


def nees(offsets: Floats, covariances: Floats, model: Parts) -> Floats:
    """The normalized estimation error squared, over the dimension; NaN where there is no covariance."""
    whitened = times(whiteners(invertible(covariances, model)), offsets)
    ratios = np.fmin(np.mean(whitened**2, axis=1), _HIGHEST_NEES)
    return np.where(np.isfinite(covariances).all(axis=(1, 2)), ratios, np.nan)


def _rounded(values: Floats) -> list[float]:
    return [float(f"{value:.5g}") for value in values]


def score(case: FilteringCase, scene: Scene, found: Filtered) -> dict[str, Any]:
    episode, n = scene.truth, found.means.shape[1]
    with np.errstate(all="ignore"):
        offsets = _offsets(episode, found)
        errors, ratios = episode.errors(offsets), nees(offsets, found.covariances, Parts.of(episode.model))
    lost, limit = not (np.isfinite(errors.overall) and errors.overall <= episode.lost_above), None
    if case.measure.limit_column:
        exact = estimate(scene.measurements, FilterMethod.model_validate("EKF"), np.random.default_rng(0))
        limit = episode.errors(_offsets(episode, exact)).overall
    inside = (chdtri(n, 1 - _TAIL) <= n * ratios) & (n * ratios <= chdtri(n, _TAIL))
    return {
        "error": None if lost else errors.overall,
        "lost": lost,
        "lost_at": found.lost_at,
        "raw_error": errors.overall,
        "limit_error": limit,
        "dimension": n,
        "ess": found.ess.mean(),
        "nees": ratios.mean(),
        "nees_inside": inside.mean() if np.isfinite(ratios).all() else None,
        "log_evidence": found.log_evidence.sum(),
        "diverged": int(found.diverged.sum()),
        "inflation": found.inflation.max(),
        "inconsistent": found.inconsistent_at is not None if case.method.kind.filter else None,
        "inconsistent_at": found.inconsistent_at,
        "error_by_step": _rounded(errors.by_step),
        "ess_by_step": _rounded(found.ess),
        "nees_by_step": _rounded(ratios),
    }

"""One run: draw a scene, estimate from its delays alone, then score against its truth."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pfl_sim.experiment.problem import Scene
from pfl_sim.flow.compiled.update import pack
from pfl_sim.inference import estimator
from pfl_sim.inference import warm_up as kernels
from pfl_sim.inference.estimate import Estimate
from pfl_sim.inference.methods import Method
from pfl_sim.model import metric, simulator
from pfl_sim.model.bounds import cramer_rao_rms, known_association_estimates
from pfl_sim.model.geometry import Delays, Floats, Region, Setup
from pfl_sim.model.settings import OspaSettings
from pfl_sim.problems.tdoa.case import TdoaCase
from pfl_sim.problems.tdoa.scenario import Scenario
from pfl_sim.streams import scene_generator


class Frame(NamedTuple):
    """All that the estimator is told."""

    setup: Setup
    delays: Delays


class Limit(NamedTuple):
    """What can be done with the true association."""

    positions: Floats
    bounds: Floats  # Cramér-Rao's, on each source's RMS error


def warm_up(case: TdoaCase) -> None:
    kernels.warm_up(methods=[case.method], setup=case.scenario.build())


def draw(scenario: Scenario, rng: np.random.Generator) -> Scene:
    setup = scenario.build()
    truth = simulator.simulate(replace(setup, region=scenario.source_box()), scenario.sources_to_draw(), rng)
    return Scene(truth, Frame(setup, truth.delays))


def draw_scene(scenario: Scenario, seed: int, run: int) -> simulator.Scene:
    """The scene that every method meets in this run."""
    return draw(scenario, scene_generator(seed, run)).truth


def estimate(frame: Frame, method: Method, rng: np.random.Generator) -> Estimate:
    return estimator.estimate(frame.setup, frame.delays, method, rng)


def score(case: TdoaCase, scene: Scene, found: Estimate) -> dict[str, Any]:
    truth, setup = scene.truth, scene.measurements.setup
    # The yardstick's prior is never wrong: it is widened to hold the sources.
    prior, box = setup.region, case.scenario.source_box()
    told = replace(setup, region=Region(np.minimum(prior.lower, box.lower), np.maximum(prior.upper, box.upper)))
    limit = Limit(known_association_estimates(told, truth), cramer_rao_rms(told, truth))
    return score_positions(case.ospa, setup.region, truth.sources, found, limit)


def score_positions(
    ospa: OspaSettings, region: Region, sources: Floats, found: Estimate, limit: Limit
) -> dict[str, Any]:
    """The fields of a `TdoaRecord`."""
    cutoff, order, work = ospa.cutoff, ospa.order, found.diagnostics
    result = metric.score(sources, found.positions, cutoff, order)
    covered = metric.coverage(sources, found.positions, found.covariances, result.matches)[:, region.free]
    bounds = np.minimum(limit.bounds, cutoff)
    return {
        "ospa": result.total,
        "n_true": len(sources),
        "n_estimated": len(found.positions),
        "ospa_position": result.position,
        "ospa_cardinality": result.cardinality,
        "missed": result.missed,
        "false": result.false,
        "limit_ospa": metric.ospa(sources, limit.positions, cutoff, order),
        "crb_rms": float(bounds.mean()) if len(bounds) else 0.0,
        "intervals": covered.size,
        "covered": int(covered.sum()),
        "steps": work.steps,
        "flows": work.flows,
        "diverged": work.diverged,
        "samples_drawn": work.samples,
        "ess": round(float(work.ess), 2),
        "bp_iterations": work.bp_iterations,
        "passes": work.passes,
        "crowded": work.crowded,
        "truth": sources.tolist(),
        "estimates": found.positions.tolist(),
        "existence": found.existence.tolist(),
        "covariances": [[float(f"{v:.6g}") for v in row] for row in pack(found.positions, found.covariances)[:, 3:]],
    }

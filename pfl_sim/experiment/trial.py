"""One Monte Carlo run: draw a scene, estimate from its delays alone, then score against its truth."""

import time
from typing import Any

import numpy as np

from pfl_sim.experiment.config import Case
from pfl_sim.experiment.scenario import Scenario
from pfl_sim.flow.compiled.update import pack
from pfl_sim.inference.estimator import estimate, generator
from pfl_sim.model.bounds import cramer_rao_rms, known_association_estimates
from pfl_sim.model.metric import coverage, ospa, score
from pfl_sim.model.simulator import Scene, simulate

_SCENE, _ESTIMATOR = 0, 1


def draw_scene(scenario: Scenario, seed: int, run: int) -> Scene:
    """Run i's scene depends on nothing but these, so it is the same for every method and every worker."""
    return simulate(scenario.build(), scenario.sources_to_draw(), generator(seed, run, _SCENE))


def estimator_generator(seed: int, run: int) -> np.random.Generator:
    return generator(seed, run, _ESTIMATOR)


def run_trial(case: Case, run: int) -> dict[str, Any]:
    """The run's record; docs/results.md describes its fields. Warm up first, or its time includes compiling."""
    setup, scene = case.scenario.build(), draw_scene(case.scenario, case.seed, run)
    rng = estimator_generator(case.seed, run)
    started = time.perf_counter()
    found = estimate(setup, scene.delays, case.method, rng)
    seconds = time.perf_counter() - started

    cutoff, order, work = case.ospa.cutoff, case.ospa.order, found.diagnostics
    result = score(scene.sources, found.positions, cutoff, order)
    covered = coverage(scene.sources, found.positions, found.covariances, result.matches)[:, setup.region.free]
    bounds = np.minimum(cramer_rao_rms(setup, scene), cutoff)
    return {
        "label": case.label,
        "run": run,
        "ospa": result.total,
        "n_true": len(scene.sources),
        "n_estimated": len(found.positions),
        "seconds": round(seconds, 6),
        "ospa_position": result.position,
        "ospa_cardinality": result.cardinality,
        "missed": result.missed,
        "false": result.false,
        "limit_ospa": ospa(scene.sources, known_association_estimates(setup, scene), cutoff, order),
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
        "truth": scene.sources.tolist(),
        "estimates": found.positions.tolist(),
        "existence": found.existence.tolist(),
        "covariances": [[float(f"{v:.6g}") for v in row] for row in pack(found.positions, found.covariances)[:, 3:]],
    }

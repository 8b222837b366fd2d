"""The flow update against NumPy, Stone Soup and the arithmetic that it cannot avoid; BS against NumPy's generators."""

import math
import re
from functools import partial
from typing import Any

import numba
import numpy as np

from benchmarks import numpy_update
from benchmarks.common import best_times, shipped, show, show_hardware
from pfl_sim.experiment.cases import expand
from pfl_sim.flow.compiled import weighting
from pfl_sim.flow.compiled.intrinsics import exp2
from pfl_sim.flow.compiled.update import FlowUpdate, pack
from pfl_sim.flow.diffusion import gromov_diffusion
from pfl_sim.flow.schedule import Schedule
from pfl_sim.inference.estimator import estimate, generator
from pfl_sim.inference.paper.delays.births import wide_births
from pfl_sim.model.geometry import Floats
from pfl_sim.model.tdoa import range_difference_gradients, range_differences
from pfl_sim.problems.tdoa.case import TdoaCase
from pfl_sim.problems.tdoa.trial import draw_scene

SAMPLES = 5000


def birth_update() -> tuple[FlowUpdate, Floats, Floats]:
    """Table I row 5 at its first sensor: 100 birth kernels and four measurements."""
    config = shipped("pfl-os", "schedule.beta=1.5", "schedule.first_step=1e-5")
    setup, (method,) = config.scenario.build(), config.all_methods
    flow = FlowUpdate(setup, method.schedule.build(), method.kind.diffusion(method), SAMPLES)
    return flow, wide_births(setup.region, 100, 1.0, generator(0)).kernels, np.array([-900.0, -250.0, 300.0, 1100.0])


def against_numpy() -> None:
    flow, kernels, ranges = birth_update()
    pairs = flow(kernels, 0, ranges, generator(1))
    arguments = flow, kernels[pairs.kernel_of], ranges[pairs.measurement_of], flow.setup.sensors[0]

    def in_numpy(real: type) -> Floats:
        normals = generator(1).standard_normal((4, SAMPLES), np.float32)[:3].astype(real)
        return numpy_update.update(*arguments, normals)[0]

    gap = np.abs(in_numpy(np.float64) - pairs.evidence).sum() / pairs.evidence.sum()
    times = best_times(
        lambda: flow(kernels, 0, ranges, generator(1)), lambda: in_numpy(np.float32), lambda: in_numpy(np.float64)
    )
    names = ("compiled, float32", "NumPy, float32", "NumPy, float64")
    rows = [[name, f"{1e3 * time:.2f}", f"{time / times[0]:.1f}"] for name, time in zip(names, times, strict=True)]
    note = f"{len(pairs.ess)} flows of {SAMPLES} samples. On the same normals the evidences differ by {gap:.0e}."
    show("(a) One sensor's update", ["Code", "ms", "Ratio"], rows, note)


def against_stone_soup() -> None:
    from stonesoup.models.measurement.nonlinear import NonLinearGaussianMeasurement
    from stonesoup.types.array import StateVector, StateVectors
    from stonesoup.types.detection import Detection
    from stonesoup.types.hypothesis import SingleHypothesis
    from stonesoup.types.prediction import ParticleStatePrediction
    from stonesoup.updater.particle import GromovFlowParticleUpdater

    setup = birth_update()[0].setup
    sensor, mean, covariance = setup.sensors[:1], np.array([200.0, -300.0, 100.0]), 50.0**2 * np.eye(3)
    measured = range_differences(mean + 30, sensor)

    class RangeDifference(NonLinearGaussianMeasurement):
        ndim_meas = 1

        def function(self, state: Any, **_: Any) -> Any:
            return StateVector(range_differences(np.asarray(state.state_vector, float)[:, 0], sensor))

        def jacobian(self, state: Any, **_: Any) -> Floats:
            return range_difference_gradients(np.asarray(state.state_vector, float)[:, 0], sensor)

    model = RangeDifference(ndim_state=3, mapping=(0, 1, 2), noise_covar=np.array([[setup.range_std**2]]))
    particles = StateVectors(generator(0).multivariate_normal(mean, covariance, SAMPLES).T)
    prediction = ParticleStatePrediction(particles, weight=np.full(SAMPLES, 1 / SAMPLES))
    hypothesis = SingleHypothesis(prediction, Detection(StateVector(measured), measurement_model=model))
    flow = FlowUpdate(setup, Schedule(2, 1 / (2**20 - 1), "end"), gromov_diffusion, SAMPLES)
    (ours,) = best_times(lambda: flow(pack(mean, covariance)[None], 0, measured, generator(1)), rounds=50)
    (theirs,) = best_times(lambda: GromovFlowParticleUpdater(model).update(hypothesis), rounds=1)
    note = (
        f"One kernel, {SAMPLES} samples, the same 20 steps. The work differs: Stone Soup moves every particle through "
        "every step in Python, linearizing at each, and weights none. pflsim moves one mean and covariance, then "
        "draws and weights the samples."
    )
    rows = [["pflsim", f"{1e3 * ours:.3f}", "1"], ["Stone Soup", f"{1e3 * theirs:.0f}", f"{theirs / ours:.0f}"]]
    show("(b) One Gromov flow update", ["Code", "ms", "Ratio"], rows, note)


@numba.njit(fastmath=True)
def _bare_polynomial(a: Floats, b: Floats, repeats: int) -> float:
    total = np.float32(0)
    for repeat in range(repeats):
        offset = np.float32(repeat * 1e-3)
        for i in range(len(a)):
            total += exp2(math.sqrt(a[i] + offset) - math.sqrt(b[i] + offset))
    return total


@numba.njit(fastmath=True)
def _bare_library(a: Floats, b: Floats, repeats: int) -> float:
    total = np.float32(0)
    for repeat in range(repeats):
        offset = np.float32(repeat * 1e-3)
        for i in range(len(a)):
            total += math.exp(math.sqrt(a[i] + offset) - math.sqrt(b[i] + offset))
    return total


def vector_square_roots(*arguments: Any) -> set[str]:
    """The packed square-root instructions in the float32 weighting loop, on x86 and on ARM."""
    # A cached function cannot be inspected, so this compiles the same source again.
    loop = numba.njit(error_model="numpy")(weighting.accumulate.py_func)
    loop(*arguments)
    found = re.findall(r"v?sqrtps\s+%[xyz]mm|fsqrt\S*\s+v\d+\S*", loop.inspect_asm(loop.signatures[0]))
    return {" ".join(instruction.split()) for instruction in found}


def against_bare_loop() -> None:
    flow, kernels, ranges = birth_update()
    pairs, receivers, half = flow(kernels, 0, ranges, generator(1)), flow.setup.sensors[0], flow.setup.region.upper
    kernel_of, measured = pairs.kernel_of, ranges[pairs.measurement_of]
    proposals = flow.propose(kernels, kernel_of, measured, receivers, flow.setup.range_std)
    normals = generator(1).standard_normal((4, SAMPLES), np.float32)
    weighting.prepare_normals(normals, half)
    sums, flows = np.zeros((len(measured), weighting.COLUMNS)), len(measured) - pairs.diverged
    a, b = generator(2).random((2, SAMPLES), np.float32)
    flowed = weighting.Pairs(kernels, kernel_of, proposals, measured, receivers, flow.setup.range_std, half)
    arguments = sums, normals, flowed
    times = best_times(
        lambda: weighting.accumulate(*arguments),
        lambda: _bare_polynomial(a, b, flows),
        lambda: _bare_library(a, b, flows),
        rounds=30,
    )
    names = ("pflsim's weighting", "bare loop, pflsim's exponential", "bare loop, math.exp")
    rows = [
        [name, f"{flows * SAMPLES / time / 1e6:.0f}", f"{1e9 * time / flows / SAMPLES:.2f}", f"{times[0] / time:.2f}"]
        for name, time in zip(names, times, strict=True)
    ]
    note = f"Vector instructions in the weighting loop: {', '.join(sorted(vector_square_roots(*arguments))) or 'NONE'}."
    show("(d) Weighted samples, float32", ["Loop", "Million/s", "ns each", "pflsim's time / this"], rows, note)


def _fill_repeatedly(rng: np.random.Generator, block: Floats, repeats: int) -> None:
    for _ in range(repeats):
        rng.random(out=block, dtype=block.dtype)


def _particles_of_a_run(case: TdoaCase, run: int) -> int:
    delays = draw_scene(case.scenario, case.seed, run).delays
    return estimate(case.scenario.build(), delays, case.method, generator(run)).diagnostics.samples


def bootstrap_against_generators(runs: int = 3) -> None:
    """Whole runs of BS, weighting and resampling included, against only drawing as many coordinates in NumPy."""
    block, repeats = 8192, 2500  # a block stays in the cache, where NumPy is fastest
    rivals = {
        f"{bits.__name__}, {real.__name__}": partial(
            _fill_repeatedly, np.random.Generator(bits(0)), np.empty((3, block), real), repeats
        )
        for bits in (np.random.SFC64, np.random.PCG64DXSM)
        for real in (np.float64, np.float32)
    }
    cases = [case for table in ("table1", "supplement-table1") for case in expand(shipped(table))[:2]]
    trials = [partial(_particles_of_a_run, case, run) for case in cases for run in range(runs)]
    particles = np.reshape([trial() for trial in trials], (-1, runs)).sum(axis=1)
    times = np.array(best_times(*rivals.values(), *trials, rounds=3))
    theirs, ours = times[: len(rivals)] / (block * repeats), times[len(rivals) :].reshape(-1, runs).sum(axis=1)
    costs = [*zip(rivals, theirs, strict=True), *zip((case.label for case in cases), ours / particles, strict=True)]
    rows = [[name, f"{1e9 * cost:.2f}", f"{cost / theirs.min():.2f}"] for name, cost in costs]
    show("(e) A particle of BS", ["Code", "ns each", "Against NumPy's fastest"], rows)


if __name__ == "__main__":
    show_hardware()
    against_numpy()
    against_stone_soup()
    against_bare_loop()
    bootstrap_against_generators()

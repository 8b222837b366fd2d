"""One sensor's flow update of many Gaussian kernels: gate, migrate, sample, weight."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pfl_sim.flow.compiled.migration import migrate_pairs, widen_for_curvature
from pfl_sim.flow.compiled.tdoa import gate
from pfl_sim.flow.compiled.weighting import COLUMNS, accumulate, prepare_normals, summarize
from pfl_sim.flow.diffusion import Diffusion, rank_one_form
from pfl_sim.flow.migration import Gaussian, Measurement, migrate
from pfl_sim.flow.schedule import Schedule
from pfl_sim.model.geometry import Floats, Indices, Region, Setup
from pfl_sim.model.tdoa import range_difference_gradients, range_differences

# float32 rounds a range by 6e-8 of itself: up to this ratio, by about a thousandth of the noise.
FLOAT32_RANGE_TO_NOISE = 2e4
_BLOCK = 8192  # samples drawn at a time
_UPPER = np.triu_indices(3)
_SQUARE = np.array([[3, 4, 5], [4, 6, 7], [5, 7, 8]])


def pack(means: Floats, covariances: Floats) -> Floats:
    """Kernels from means (..., 3) and covariances (..., 3, 3)."""
    return np.ascontiguousarray(np.concatenate([means, covariances[..., _UPPER[0], _UPPER[1]]], axis=-1))


def unpack(kernels: Floats) -> tuple[Floats, Floats]:
    return kernels[..., :3], kernels[..., _SQUARE]


def sample_precision(setup: Setup) -> Any:
    return np.float32 if setup.reach <= FLOAT32_RANGE_TO_NOISE * setup.range_std else np.float64


def tdoa_problem(
    region: Region, mean: Floats, covariance: Floats, receivers: Floats, measured: float, sigma: float
) -> tuple[Gaussian, Measurement]:
    """One kernel and one range difference as the matrix form takes them, on a centred region's free axes."""
    axes = np.eye(3)[region.free]
    measurement = Measurement(
        measured,
        sigma**2,
        lambda x: range_differences(x @ axes, receivers[None]),
        lambda x: range_difference_gradients(x @ axes, receivers[None]) @ axes.T,
    )
    return Gaussian(axes @ mean, axes @ covariance @ axes.T), measurement


class PairUpdates(NamedTuple):
    """One entry for each (kernel, measurement) pair that passed the gate."""

    kernel_of: Indices
    measurement_of: Indices
    kernels: Floats  # the posterior's moments; meaningless where the evidence is 0
    evidence: Floats  # ∫ f(z|x) kernel(x) dx over the region
    ess: Floats
    diverged: int


@dataclass(frozen=True, eq=False)
class FlowUpdate:
    """How kernels are updated. `setup` is centred."""

    setup: Setup
    schedule: Schedule
    diffusion: Diffusion
    samples: int
    gate_width: float = 6.0  # in standard deviations; a pair beyond 6 has 1e-8 of a near one's weight
    widen: bool = False  # whether proposals allow for the hyperboloid's curvature
    sharpest: float = 0.0  # a sensor's noise is taken as at least this share of its baseline

    def __call__(self, kernels: Floats, sensor: int, ranges: Floats, rng: np.random.Generator) -> PairUpdates:
        """Update every kernel with each of the sensor's range differences, which are sorted."""
        receivers, half = self.setup.sensors[sensor], self.setup.region.upper
        sigma = max(self.setup.range_std, self.sharpest * self.setup.baselines.item(sensor))
        kernel_of, measurement_of = gate(kernels, ranges, receivers, sigma**2, self.gate_width)
        measured = ranges[measurement_of]
        proposals = self.propose(kernels, kernel_of, measured, receivers, sigma)
        sums, diverged = np.zeros((len(measured), COLUMNS)), 0
        for drawn in range(0, self.samples if len(measured) else 0, _BLOCK):
            normals = rng.standard_normal((4, min(_BLOCK, self.samples - drawn)), sample_precision(self.setup))
            prepare_normals(normals, half)
            diverged = accumulate(sums, normals, kernels, kernel_of, proposals, measured, receivers, sigma, half)
        evidence, ess = summarize(sums, proposals, self.samples)
        return PairUpdates(kernel_of, measurement_of, proposals, evidence, ess, diverged)

    def propose(self, kernels: Floats, kernel_of: Indices, measured: Floats, receivers: Floats, sigma: float) -> Floats:
        form = rank_one_form(self.diffusion, self.setup.region.dimension)
        if form is None:
            pairs = zip(kernels[kernel_of], measured, strict=True)
            proposals = np.reshape([self._migrate_in_matrix_form(*pair, receivers, sigma) for pair in pairs], (-1, 9))
        else:
            R, times, steps = sigma**2, self.schedule.times, self.schedule.steps
            proposals = migrate_pairs(kernels, kernel_of, measured, receivers, R, times, steps, *form)
        if self.widen:
            widen_for_curvature(proposals, kernels, kernel_of, receivers)
        return proposals

    def _migrate_in_matrix_form(self, kernel: Floats, measured: float, receivers: Floats, sigma: float) -> Floats:
        problem = tdoa_problem(self.setup.region, *unpack(kernel), receivers, measured, sigma)
        result, axes = migrate(*problem, self.schedule, self.diffusion), np.eye(3)[self.setup.region.free]
        return pack(result.mean @ axes, axes.T @ result.covariance @ axes)

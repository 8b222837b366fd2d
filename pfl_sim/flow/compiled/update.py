"""One sensor's flow update of many Gaussian kernels: gate, migrate, sample, weight."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pfl_sim.flow.compiled.migration import Flow, migrate_pairs, widen_for_curvature
from pfl_sim.flow.compiled.resampling import draw_samples
from pfl_sim.flow.compiled.tdoa import gate
from pfl_sim.flow.compiled.weighting import COLUMNS, MASS, NORMAL_ROWS, Pairs, accumulate, prepare_normals, summarize
from pfl_sim.flow.diffusion import Diffusion, rank_one_form
from pfl_sim.flow.kernels import Kernels, Linearization, migrate_kernels
from pfl_sim.flow.migration import Gaussian, Measurement
from pfl_sim.flow.schedule import AnySchedule, Grid, Schedule
from pfl_sim.model.compiled.algebra import COVARIANCE, MEAN, PLACES
from pfl_sim.model.geometry import Floats, Indices, Region, Setup
from pfl_sim.model.tdoa import range_difference_gradients, range_differences

# float32 rounds a range by 6e-8 of itself: up to this ratio, by about a thousandth of the noise.
FLOAT32_RANGE_TO_NOISE = 2e4
BLOCK = 8192  # samples drawn at a time
_UPPER = np.triu_indices(3)
_SQUARE = COVARIANCE.start + np.array(PLACES)  # a kernel's columns, laid out as its covariance matrix
_DIAGONAL = np.diag(_SQUARE)
_FAR_EDGE = 200  # times the region: an edge that no prior reaches, and that still keeps weights finite
_FLAT = 1e6  # times the longest range: a noise so wide that the likelihood is flat
# How many samples the flow's covariance counts as. Four keep a kernel definite when one sample has all the weight.
FLOW_WORTH = {"blended": 4.0, "samples": 0.0, "flow": math.inf, "kalman": math.inf}


def pack(means: Floats, covariances: Floats) -> Floats:
    """Kernels from means (..., 3) and covariances (..., 3, 3)."""
    return np.ascontiguousarray(np.concatenate([means, covariances[..., _UPPER[0], _UPPER[1]]], axis=-1))


def unpack(kernels: Floats) -> tuple[Floats, Floats]:
    return kernels[..., MEAN], kernels[..., _SQUARE]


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


def _spread_along_gradient(kernels: Floats, receivers: Floats) -> tuple[Floats, Floats]:
    """PHᵀ and HPHᵀ, with H at each kernel's mean."""
    means, covariances = unpack(kernels)
    H = range_difference_gradients(means, receivers[None])[:, 0]
    u = np.einsum("kij,kj->ki", covariances, H)
    return u, np.einsum("ki,ki->k", H, u)


def _kalman_covariances(kernels: Floats, receivers: Floats, sigma: float) -> Floats:
    """P - PHᵀHP / (HPHᵀ + R), laid out as in a kernel."""
    u, s = _spread_along_gradient(kernels, receivers)
    return kernels[:, COVARIANCE] - u[:, _UPPER[0]] * u[:, _UPPER[1]] / (s + sigma**2)[:, None]


def _rounding_of_variances(sums: Floats) -> Floats:
    """A bound on float32's error in the samples' covariance. Added to it, it keeps one of rank zero definite."""
    return 1e-6 * sums[:, _DIAGONAL].sum(axis=1) / np.maximum(sums[:, MASS], 1e-300)


# Resamples: given a count and a uniform number for each pair, that many of its weighted samples, pair by pair.
Draw = Callable[[Indices, Floats], Floats]


class PairUpdates(NamedTuple):
    """One entry for each (kernel, measurement) pair that passed the gate."""

    kernel_of: Indices
    measurement_of: Indices
    kernels: Floats  # the posterior's moments; meaningless where the evidence is 0
    evidence: Floats  # ∫ f(z|x) kernel(x) dx over the region
    ess: Floats
    diverged: int
    steps: int = 0  # the most that a flow took
    draw: Draw | None = None


@dataclass(frozen=True, eq=False)
class FlowUpdate:
    """How kernels are updated. `setup` is centred."""

    setup: Setup
    schedule: AnySchedule
    diffusion: Diffusion
    samples: int
    gate_width: float = 6.0  # in standard deviations; a pair beyond 6 has 1e-8 of a near one's weight
    widen: bool = False  # whether proposals allow for the hyperboloid's curvature
    sharpest: float = 0.0  # a sensor's noise is taken as at least this share of its baseline
    confined: bool = True  # whether samples outside the region get no weight
    covariance: str = "blended"  # where an updated kernel's covariance comes from: a key of FLOW_WORTH
    normalized: bool = False  # whether kernel / proposal is scaled to a mean of 1 over each pair's samples
    keep_samples: bool = False  # for `PairUpdates.draw`

    def __call__(self, kernels: Floats, sensor: int, ranges: Floats, rng: np.random.Generator) -> PairUpdates:
        """Update every kernel with each of the sensor's range differences, which are sorted."""
        receivers, half = self.setup.sensors[sensor], self.setup.region.upper * (1 if self.confined else _FAR_EDGE)
        sigma = max(self.setup.range_std, self.sharpest * self.setup.baselines.item(sensor))
        kernel_of, measurement_of = gate(kernels, ranges, receivers, sigma**2, self.gate_width)
        measured, grid = ranges[measurement_of], self._grid(kernels, receivers, sigma)
        proposals = self.propose(kernels, kernel_of, measured, receivers, sigma, grid)
        pairs = Pairs(kernels, kernel_of, proposals, measured, receivers, sigma, half)
        sums, flat_sums, diverged, draw = self._weigh(pairs, rng)

        updated = proposals.copy() if draw else proposals
        evidence, ess = summarize(sums, updated, self.samples, FLOW_WORTH[self.covariance])
        if flat_sums is not None:
            evidence = self._normalize(evidence, flat_sums, updated)
        if self.covariance == "samples":
            updated[:, _DIAGONAL] += _rounding_of_variances(sums)[:, None] * self.setup.region.free
        elif self.covariance == "kalman":
            updated[:, COVARIANCE] = _kalman_covariances(kernels, receivers, sigma)[kernel_of]
        return PairUpdates(kernel_of, measurement_of, updated, evidence, ess, diverged, len(grid.steps), draw)

    def _weigh(self, pairs: Pairs, rng: np.random.Generator) -> tuple[Floats, Floats | None, int, Draw | None]:
        """Every pair's sums; the same under a flat likelihood, if `normalized`; the diverged flows; and `draw`."""
        sums, diverged, blocks = np.zeros((len(pairs.ranges), COLUMNS)), 0, []
        flat_sums = np.zeros_like(sums) if self.normalized else None
        for drawn in range(0, self.samples if len(sums) else 0, BLOCK):
            shape = NORMAL_ROWS, min(BLOCK, self.samples - drawn)
            normals = rng.standard_normal(shape, sample_precision(self.setup))
            prepare_normals(normals, pairs.half)
            diverged = accumulate(sums, normals, pairs)
            if flat_sums is not None:
                accumulate(flat_sums, normals, pairs._replace(sigma=_FLAT * self.setup.reach))
            if self.keep_samples:
                blocks.append(normals)
        return sums, flat_sums, diverged, partial(draw_samples, np.hstack(blocks), pairs) if blocks else None

    def _normalize(self, evidence: Floats, flat_sums: Floats, kernels: Floats) -> Floats:
        """Divide by the mean of kernel / proposal, which is the evidence under a flat likelihood over its height."""
        flat_evidence, _ = summarize(flat_sums, kernels.copy(), self.samples, 0.0)
        mean_ratio = flat_evidence * (_FLAT * self.setup.reach) * math.sqrt(2 * math.pi)
        return np.divide(evidence, mean_ratio, out=np.zeros_like(evidence), where=mean_ratio > 0)

    def propose(
        self,
        kernels: Floats,
        kernel_of: Indices,
        measured: Floats,
        receivers: Floats,
        sigma: float,
        grid: Grid | None = None,
    ) -> Floats:
        """Each pair's kernel at the end of its flow."""
        form = rank_one_form(self.diffusion, self.setup.region.dimension)
        if form is None:
            proposals = self._migrate_in_matrix_form(kernels[kernel_of], measured, receivers, sigma)
        else:
            grid = grid or self._grid(kernels, receivers, sigma)
            proposals = migrate_pairs(kernels, kernel_of, measured, receivers, Flow(sigma**2, *form), grid)
        if self.widen:
            widen_for_curvature(proposals, kernels, kernel_of, receivers)
        return proposals

    def _grid(self, kernels: Floats, receivers: Floats, sigma: float) -> Grid:
        if isinstance(self.schedule, Schedule):
            return Grid(self.schedule.times.reshape(-1, 1), self.schedule.steps.reshape(-1, 1))
        _, spreads = _spread_along_gradient(kernels, receivers)
        return self.schedule.grid(spreads / sigma**2)

    def _migrate_in_matrix_form(self, kernels: Floats, measured: Floats, receivers: Floats, sigma: float) -> Floats:
        """Each kernel with its own measurement, on the region's free axes."""
        if not len(kernels):
            return kernels
        axes, (means, covariances) = np.eye(3)[self.setup.region.free], unpack(kernels)

        def linearize(moving: Floats) -> Linearization:
            residuals = measured[:, None] - range_differences(moving @ axes, receivers[None])
            H = range_difference_gradients(moving @ axes, receivers[None]) @ axes.T
            return Linearization.of(residuals, H, np.array([[sigma**-2]]))

        priors = Kernels(means @ axes.T, axes @ covariances @ axes.T)
        result = migrate_kernels(priors, linearize, self.schedule, self.diffusion)
        return pack(result.means @ axes, axes.T @ result.covariances @ axes)

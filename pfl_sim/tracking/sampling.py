"""The paper's methods on sources that are already known: the sensor loop, started from predicted Gaussians."""

import numpy as np

from pfl_sim.flow.compiled.update import FlowUpdate, pack
from pfl_sim.flow.moments import mixture_moments
from pfl_sim.inference.estimate import Diagnostics
from pfl_sim.inference.methods import Method
from pfl_sim.inference.paper.delays.births import Mixture
from pfl_sim.inference.paper.delays.mixture import MixtureBeliefs
from pfl_sim.inference.paper.delays.particles import ParticleBeliefs
from pfl_sim.inference.paper.delays.sensor_loop import (
    Beliefs,
    clutter_intensities,
    detection_probability,
    update_existence,
)
from pfl_sim.model.geometry import Floats, Setup
from pfl_sim.tracking.gaussian_sum import NEGLIGIBLE
from pfl_sim.tracking.scans import UNHEARD, Predicted

_MOST_PARTICLES = 20_000  # for a known source; N_p is sized for a whole region, a hundred million times as large
_LEAST_SOUNDING = 0.01  # the sensor loop would prune a dormant track before its first measurement


class _PredictedMixtures(MixtureBeliefs):
    def __init__(self, setup: Setup, predicted: Predicted, method: Method, rng: np.random.Generator) -> None:
        assert method.kind.diffusion is not None and method.kernels is not None
        flow = FlowUpdate(setup, method.schedule.build(), method.kind.diffusion(method), method.samples)
        count = len(predicted.sounding)
        kernels = Mixture(pack(predicted.positions, predicted.covariances), np.ones(count))
        super().__init__(kernels, flow, method.kernels, rng, Diagnostics(), NEGLIGIBLE)
        self.starts = np.array([0, *range(count + 1)], np.int64)  # an empty prior, then a kernel for each source


class _PredictedParticles(ParticleBeliefs):
    def __init__(self, setup: Setup, predicted: Predicted, method: Method, rng: np.random.Generator) -> None:
        samples = min(method.samples, _MOST_PARTICLES)
        super().__init__(setup, samples, rng, Diagnostics())
        variances, axes = np.linalg.eigh(predicted.covariances)
        roots = axes * np.sqrt(np.maximum(variances, 0))[:, None] * setup.region.free[:, None]
        self._points += list(predicted.positions[..., None] + roots @ rng.standard_normal((3, samples)))
        self._shares += [np.full(samples, 1 / samples)] * len(roots)


def update_by_sampling(
    setup: Setup, ranges: list[Floats], predicted: Predicted, method: Method, rng: np.random.Generator
) -> tuple[Floats, Floats, Floats]:
    """Each source's mean, covariance and log ratio after one frame. `setup` is centred."""
    beliefs: Beliefs = (_PredictedMixtures if method.kind.diffusion else _PredictedParticles)(
        setup, predicted, method, rng
    )
    p_d, existence = detection_probability(setup), np.maximum(predicted.sounding, _LEAST_SOUNDING)
    rows, log_masses = np.arange(len(existence)), np.zeros(len(existence))
    for sensor, (values, clutter) in enumerate(zip(ranges, clutter_intensities(setup), strict=True)):
        evidence = beliefs.evidence(sensor, values, False)
        existence, parents, missed, gains, _ = update_existence(existence, evidence, 0.0, p_d, p_d / clutter)
        beliefs.update(parents, missed, gains)
        rows = rows[parents - 1]
        log_masses = log_masses[parents - 1] + np.log(missed + (gains * evidence[parents]).sum(axis=1))

    positions, covariances = predicted.positions.copy(), predicted.covariances.copy()
    log_ratios = np.full(len(positions), UNHEARD)  # for those that the loop pruned
    log_ratios[rows] = log_masses
    for belief, row in enumerate(rows.tolist(), 1):
        positions[row], covariances[row] = mixture_moments(*beliefs.support(belief))
    return positions, covariances, log_ratios

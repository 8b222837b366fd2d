"""One receiver's flow update of many Gaussian kernels of (x, y, z, u): migrate, sample, weight."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pfl_sim.flow.compiled.update import BLOCK, FLOAT32_RANGE_TO_NOISE, FLOW_WORTH
from pfl_sim.flow.compiled.weighting import DIVERGED_AT
from pfl_sim.flow.diffusion import Diffusion, rank_one_form
from pfl_sim.flow.kernels import Kernels, Linearization, migrate_kernels
from pfl_sim.flow.schedule import AnySchedule, AutoSchedule, Grid
from pfl_sim.flow.stacks import cholesky, inverse, symmetric, times
from pfl_sim.inference.estimate import Diagnostics
from pfl_sim.inference.paper.arrivals import weighting
from pfl_sim.inference.paper.arrivals.measurement import POSITION, STATE_SIZE, Pairs, U, predict
from pfl_sim.inference.paper.arrivals.migration import migrate_pairs
from pfl_sim.inference.paper.arrivals.weighting import ONE
from pfl_sim.model.arrivals import Array
from pfl_sim.model.compiled.propagation import Medium, medium_of
from pfl_sim.model.geometry import Floats, Indices


@dataclass(frozen=True, eq=False)
class FlowUpdate:
    array: Array
    schedule: AnySchedule
    diffusion: Diffusion
    samples: int
    rng: np.random.Generator
    diagnostics: Diagnostics

    @cached_property
    def medium(self) -> Medium:
        return medium_of(self.array.propagation, self.array.space)

    @cached_property
    def free(self) -> Indices:
        return np.flatnonzero([*self.array.space.region.free, True])

    def __call__(self, pairs: Pairs) -> tuple[Kernels, Floats]:
        """Each pair's posterior, and its evidence ∫ f(z|x) kernel(x) dx over the region, which is 0 if it diverged."""
        proposals, count = self.migrate(pairs), len(pairs.lags)
        roots, prior_roots = self._roots(proposals), self._roots(pairs.kernels)
        with np.errstate(over="ignore", invalid="ignore"):
            extent = (proposals.means[:, POSITION] ** 2).sum(axis=1) + (roots[:, POSITION] ** 2).sum(axis=(1, 2))
            extent += 0 * (proposals.means[:, U] + (roots + prior_roots).sum(axis=(1, 2)))  # NaN unless finite
        sound = np.flatnonzero(extent <= (DIVERGED_AT * np.linalg.norm(self.array.space.region.sides)) ** 2)
        evidence, ess = np.zeros(count), np.zeros(count)
        posteriors, evidence[sound], ess[sound] = self._weigh(
            pairs.only(sound), proposals.means[sound], roots[sound], prior_roots[sound]
        )
        proposals.means[sound], proposals.covariances[sound] = posteriors
        work = self.diagnostics
        work.flows, work.diverged = work.flows + count, work.diverged + count - len(sound)
        work.samples += self.samples if len(sound) else 0
        work.updates, work.ess_total = work.updates + int(np.count_nonzero(ess)), work.ess_total + ess.sum()
        return proposals, evidence

    def migrate(self, pairs: Pairs) -> Kernels:
        form, priors = rank_one_form(self.diffusion, len(self.free)), pairs.kernels
        if form is None:
            return self._migrate_in_matrix_form(pairs)
        R, stiffness = pairs.sigma**2, np.ones(1)
        if isinstance(self.schedule, AutoSchedule):
            H = predict(self.medium, priors.means, pairs.firsts, pairs.receiver)[1]
            stiffness = np.einsum("ki,kij,kj->k", H, priors.covariances, H) / R
        grid = Grid(*(np.array(part, order="C") for part in self.schedule.grid(stiffness)))
        self.diagnostics.steps = max(self.diagnostics.steps, len(grid.steps))
        moved = Kernels(priors.means.copy(), priors.covariances.copy())
        migrate_pairs(self.medium, pairs, moved, grid, form)
        return Kernels(moved.means, np.triu(moved.covariances) + np.triu(moved.covariances, 1).mT)

    def _migrate_in_matrix_form(self, pairs: Pairs) -> Kernels:
        free, states, steps = self.free, pairs.kernels.means.copy(), 0

        def linearize(means: Floats) -> Linearization:
            nonlocal steps
            states[:, free], steps = means, steps + 1
            predicted, gradients = predict(self.medium, states, pairs.firsts, pairs.receiver)
            precision = np.array([[pairs.sigma**-2]])
            return Linearization.of((pairs.lags - predicted)[:, None], gradients[:, None, free], precision)

        priors = Kernels(states[:, free], pairs.kernels.covariances[:, free[:, None], free])
        moved = migrate_kernels(priors, linearize, self.schedule, self.diffusion)
        self.diagnostics.steps = max(self.diagnostics.steps, steps)
        states[:, free] = moved.means
        return Kernels(states, self._on_all_axes(moved.covariances))

    def _on_all_axes(self, matrices: Floats) -> Floats:
        padded = np.zeros((len(matrices), STATE_SIZE, STATE_SIZE))
        padded[:, self.free[:, None], self.free] = matrices
        return padded

    def _roots(self, kernels: Kernels) -> Floats:
        return self._on_all_axes(cholesky(kernels.covariances[:, self.free[:, None], self.free]))

    def _weigh(self, pairs: Pairs, means: Floats, roots: Floats, prior_roots: Floats) -> tuple[Kernels, Floats, Floats]:
        """The posteriors, the evidence and the ESS, from proposals with these means and Cholesky factors."""
        reach = self.array.ranges(self.array.space.region.centre[None]).max() + self.array.space.region.sides.max()
        precision = np.float32 if reach <= FLOAT32_RANGE_TO_NOISE * pairs.sigma else np.float64
        terms, sums = self._terms(pairs, means, roots, prior_roots), weighting.Sums.empty(len(means))
        with np.errstate(over="ignore"):
            terms = terms.astype(weighting.terms_of(precision))
        for drawn in range(0, self.samples if len(means) else 0, BLOCK):
            normals = np.zeros((STATE_SIZE, min(BLOCK, self.samples - drawn)), precision)
            normals[self.free] = self.rng.standard_normal((len(self.free), normals.shape[1]), precision)
            weighting.accumulate(sums, normals, terms)

        mass = sums.moments[:, ONE, ONE]
        volumes = (roots[:, self.free, self.free] / prior_roots[:, self.free, self.free]).prod(axis=1)
        evidence = mass / self.samples * np.exp2(sums.shifts) * volumes / (math.sqrt(2 * math.pi) * pairs.sigma)
        ess = mass**2 / np.maximum(sums.squares, 1e-300)
        moments = (sums.moments + np.tril(sums.moments, -1).mT) / np.maximum(mass, 1e-300)[:, None, None]
        first, trust = moments[:, ONE, :ONE], (ess / (ess + FLOW_WORTH["blended"]))[:, None, None]
        scatter = trust * (moments[:, :ONE, :ONE] - first[:, :, None] * first[:, None]) + (1 - trust) * np.eye(
            STATE_SIZE
        )
        return Kernels(means + times(roots, first), symmetric(roots @ scatter @ roots.mT)), evidence, ess

    def _terms(self, pairs: Pairs, means: Floats, roots: Floats, prior_roots: Floats) -> NDArray[Any]:
        space, free = self.array.space, self.free
        samples = np.concatenate([roots, means[..., None]], axis=2)  # as functions of (ε, 1)
        terms = np.zeros(len(means), weighting.terms_of(np.float64))
        prior, offset, early = terms["prior"], terms["offset"], terms["early"][:, 0]
        prior[:] = samples
        prior[..., ONE] -= pairs.kernels.means
        prior[:, free] = inverse(prior_roots[:, free[:, None], free]) @ prior[:, free]
        terms["place"] = samples[:, POSITION] / np.where(space.region.free, space.region.sides / 2, 1)[:, None]
        # The map is taken as flat across one proposal: it bends far less than the range difference does.
        places = means[:, POSITION] + space.region.centre
        offset[..., :ONE] = space.jacobian(places) @ roots[:, POSITION] / pairs.sigma
        offset[..., ONE] = (space.to_local(places) - pairs.receiver) / pairs.sigma
        terms["baseline"] = (pairs.receiver - pairs.firsts) / pairs.sigma
        # The loop takes plain distances. What the medium adds to them is taken as constant across a proposal, too.
        own, first = np.linalg.norm([offset[..., ONE], offset[..., ONE] + terms["baseline"]], axis=-1)
        late = pairs.lags - predict(self.medium, means, pairs.firsts, pairs.receiver)[0]
        early[:, :ONE], early[:, ONE] = roots[:, U] / pairs.sigma, first - own - late / pairs.sigma
        return terms

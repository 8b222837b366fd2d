"""The model of arrival times: errors belong to receivers, and a source has an unknown emission time."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from pfl_sim.inference.methods import Method
from pfl_sim.inference.paper.arrivals.estimator import estimate_arrivals
from pfl_sim.inference.search.arrivals import learning
from pfl_sim.inference.search.arrivals.confirming import confirmed_search, without_arbitrary
from pfl_sim.inference.search.arrivals.found import Found
from pfl_sim.inference.search.arrivals.search import Plan, search
from pfl_sim.inference.search.arrivals.structures import clutter_rates
from pfl_sim.model.arrivals import ArrivalSetup, Clutter, Errors, Hearing, Pulses
from pfl_sim.model.geometry import NEVER, Floats, Indices, Mask
from pfl_sim.recordings.models.base import Known, Model, Piece, Rates, Solution
from pfl_sim.recordings.models.delays import likeliest_picks
from pfl_sim.streams import generator


@dataclass(frozen=True, eq=False)
class Stretch(Piece):
    pulses: Pulses
    ends: Indices  # (entries, 2): the pulses that each is the difference of; the same one twice if it needs only one
    core: Mask | None = None  # of the entries; the rest overlap the stretches on either side

    def __len__(self) -> int:
        return len(self.pulses)

    @property
    def own(self) -> Indices:
        return self.entries if self.core is None else self.entries[self.core]

    @property
    def stop(self) -> float:
        return self.start + float(self.pulses.times.max())

    def times_of(self, solution: Solution) -> Floats:
        return self.start + self.pulses.times[np.where(solution.firm, solution.places, 0).max(axis=1)]

    def sources_of(self, solution: Solution) -> Indices:
        first, second = solution.holders(len(self))[self.ends.T]
        return np.where(first == second, first, -1)

    def negated(self) -> Self:
        order = np.lexsort((-self.pulses.times, self.pulses.receiver_of))
        return replace(
            self, pulses=replace(self.pulses, times=-self.pulses.times[order]), ends=order.argsort()[self.ends]
        )


@dataclass(frozen=True, eq=False)
class ArrivalSolution(Solution):
    found: Found | None = None  # from PFL-R alone


@dataclass(frozen=True, eq=False)
class ArrivalModel(Model[Stretch]):
    name = "arrivals"
    timed = True

    period: float  # s: the usual length of a frame, or 1 for a stream. `--clutter-mean` counts over it
    errors: Errors = Errors(1.0)  # noqa: RUF009
    hearing: Hearing = learning.FIRST_HEARING
    clutter: Clutter = Clutter(1.0)  # noqa: RUF009
    source_rate: float = 1.0

    @property
    def noise_std(self) -> float:
        return self.errors.overall_std

    @cached_property
    def setup(self) -> ArrivalSetup:
        return ArrivalSetup(self.array, self.errors, self.hearing, self.clutter, self.source_rate)

    def across(self, values: Floats) -> Floats:
        return values

    def _stated_clutter(self, known: Known) -> Clutter | None:
        return None if known.clutter_mean is None else Clutter(max(known.clutter_mean, NEVER) / self.period)

    def restarted(self, noise_std: float, pieces: list[Stretch], known: Known) -> Self:
        duration, receivers = sum(piece.pulses.duration for piece in pieces), len(self.array.receivers)
        each = sum(map(len, pieces)) / sum(len(np.unique(piece.pulses.receiver_of)) for piece in pieces)
        all_pulses = sum(map(len, pieces)) / receivers / duration
        return replace(
            self,
            errors=learning.first_errors(noise_std),
            hearing=learning.FIRST_HEARING if known.p_d is None else Hearing.everywhere(known.p_d),
            clutter=self._stated_clutter(known) or Clutter(all_pulses * (0.02 + 0.5 * (1 - 1 / each))),
            source_rate=each * len(pieces) / duration,
        )

    def with_noise(self, noise_std: float) -> Self:
        width = max(self.errors.wrong_width, learning.first_errors(noise_std).wrong_width)
        return replace(self, errors=Errors(noise_std, 0.0, self.errors.wrong_share, width))

    def corrected(self, piece: Stretch) -> Pulses:
        pulses = piece.pulses
        if not self.corrections.values:
            return pulses
        return replace(pulses, times=self.corrections.steadied(pulses.receiver_of, piece.start, pulses.times))

    def solve(self, piece: Stretch, method: Method, seed: int) -> ArrivalSolution:
        if not method.kind.refined:
            return self._solve_as_the_paper_does(self.corrected(piece), method, seed)
        return self._as_solution(without_arbitrary(search(self.setup, self.corrected(piece), seed), self.array))

    def solve_again(self, piece: Stretch, earlier: Solution, method: Method, seed: int) -> ArrivalSolution:
        assert isinstance(earlier, ArrivalSolution)
        assert earlier.found is not None
        plan = Plan(earlier.found.as_guesses(), passes=0)
        return self._as_solution(without_arbitrary(search(self.setup, self.corrected(piece), seed, plan), self.array))

    def solve_thoroughly(self, piece: Stretch, method: Method, seed: int) -> ArrivalSolution:
        return self.solve_pulses(self.corrected(piece), method, seed)

    def solve_pulses(self, pulses: Pulses, method: Method, seed: int) -> ArrivalSolution:
        """`solve_thoroughly`, for pulses that are already corrected."""
        if not method.kind.refined:
            return self._solve_as_the_paper_does(pulses, method, seed)
        return self._as_solution(*confirmed_search(self.setup, pulses, seed))

    def _as_solution(self, found: Found, withheld: int = 0) -> ArrivalSolution:
        return ArrivalSolution(
            positions=found.positions,
            covariances=found.covariances,
            existence=found.existence,
            rivals=found.rivals,
            places=found.arrivals,
            weights=found.weights,
            residuals=found.residuals,
            log_evidence=float(found.log_evidence.sum()),
            crowded=found.crowded,
            withheld=withheld,
            found=found,
        )

    def _solve_as_the_paper_does(self, pulses: Pulses, method: Method, seed: int) -> ArrivalSolution:
        array, found = self.array, estimate_arrivals(self.setup, pulses, method, generator(seed))
        expected = found.emissions[:, None] + array.travel_times(found.positions)
        gradients = array.range_gradients(found.positions) / array.speed
        gradients = gradients - gradients.mean(axis=1, keepdims=True)
        variances = self.noise_std**2 + np.einsum("jra,jab,jrb->jr", gradients, found.covariances, gradients)
        chances = self.hearing.chances(array.log_ranges(found.positions)) @ self.hearing.loudness
        odds, rates = chances / (1 - chances), clutter_rates(self.setup, pulses)
        own = [pulses.receiver_of == receiver for receiver in range(len(array.receivers))]
        misses = [pulses.times[at] - expected[:, receiver, None] for receiver, at in enumerate(own)]
        picks = likeliest_picks(misses, variances, [odds[:, r, None] / rates[at] for r, at in enumerate(own)])
        heard = (picks >= 0).any(axis=1)  # a source with no arrival has no time either
        return ArrivalSolution(
            positions=found.positions[heard],
            covariances=found.covariances[heard],
            existence=found.existence[heard],
            rivals=np.full((heard.sum(), 3), np.nan),
            places=picks[heard],
            weights=(picks[heard] >= 0) / self.noise_std**2,
            residuals=np.where(picks >= 0, pulses.times[picks] - expected, np.nan)[heard],
            log_evidence=0.0,
        )

    def learnt(self, pieces: list[Stretch], solutions: list[ArrivalSolution | None], known: Known) -> Self:
        stretches, left, parts = [self.corrected(piece) for piece in pieces], [], []
        for pulses, solution in zip(stretches, solutions, strict=True):
            left.append(np.ones(len(pulses), np.bool_))
            if solution is not None and solution.found is not None:
                parts.append(solution.found)
                left[-1][solution.found.arrivals[solution.found.picked]] = False
        rate = (sum(map(len, parts)) + 0.5) / sum(pulses.duration for pulses in stretches)
        clutter = self._stated_clutter(known) or learning.learn_clutter(self.array, stretches, left)
        if not parts:
            return replace(self, clutter=clutter, source_rate=rate)
        found = Found.joined(parts)
        errors = learning.learn_errors(self.errors, found, known.finest, free_noise=not known.noise)
        hearing = self.hearing if known.p_d else learning.learn_hearing(self.hearing, self.array, found)
        return replace(self, errors=errors, hearing=hearing, clutter=clutter, source_rate=rate)

    def log_likelihood_of_clutter(self, piece: Stretch) -> float:
        return learning.log_likelihood_of_clutter(self.setup, self.corrected(piece))

    def most_spare(self, piece: Stretch) -> int:
        return len(np.unique(piece.pulses.receiver_of)) - self.unknowns

    def rates(self, pieces: list[Stretch], solutions: list[ArrivalSolution]) -> Rates:
        array, clutter = self.array, self.clutter
        positions = np.concatenate([solution.positions for solution in solutions])
        log_ranges = array.log_ranges(positions if len(positions) else array.space.region.centre[None])
        counts = sum(np.bincount(piece.pulses.receiver_of, minlength=len(array.receivers)) for piece in pieces)
        echoes = counts / sum(piece.pulses.duration for piece in pieces) * clutter.echoes.sum()
        p_d = (self.hearing.chances(log_ranges) @ self.hearing.loudness).mean(axis=0)
        return Rates(p_d, clutter.factors * (clutter.rate + echoes) * self.period)

    def details(self) -> dict[str, float]:
        errors, hearing = self.errors, self.hearing
        return {
            "rough_share": errors.rough_share,
            "wrong_share": errors.wrong_share,
            "wrong_width": errors.wrong_width,
            "falloff": hearing.falloff,
            "faint_share": 1 - hearing.loudness[0],
            "echoes": float(self.clutter.echoes.sum() * np.mean(self.clutter.factors)),
        }

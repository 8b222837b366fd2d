"""A model tried on a sample of a recording, and the search for the noise at which it fits best."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pfl_sim.inference.methods import Method
from pfl_sim.model.geometry import Floats
from pfl_sim.model.picks import RIVAL_ODDS
from pfl_sim.recordings.models.base import Known, Model, Piece, Solution

PFL_R = Method(name="PFL-R")
# Noise, as a share of the time that a wave takes to cross the array.
ASSUMED_NOISE = 1e-3  # where nothing shows it
_POOR_NOISE = 0.015  # most real arrays do better
LEAST_NOISE, MOST_NOISE = 1e-6, 0.04  # the range that is searched
_RUNG = 4.0  # the factor between two starts; learning reaches the noise from that far off
SMALL_SAMPLE = 400  # measurements
DECISIVE = 10.0  # in log likelihood: odds of 20,000 to 1
SURE = -math.log(RIVAL_ODDS)  # likewise: the loser has no bearing on a 95% interval
_SETTLED = 0.03  # the change of the noise at which learning stops: its standard error from a small sample
MOST_STEPS = 6  # of any iteration that searches the sample again


@dataclass(frozen=True, eq=False)
class Sample:
    pieces: list[Any]
    known: Known
    seed: int

    @staticmethod
    def spread_over(pieces: list[Any], measurements: int, known: Known, seed: int) -> "Sample":
        """About that many measurements. The golden ratio spreads them evenly, in step with no period of a file."""
        order = np.argsort(np.arange(len(pieces)) * (5**0.5 - 1) / 2 % 1)
        taken = np.searchsorted(np.cumsum([len(pieces[i]) for i in order]), measurements) + 1
        return Sample([pieces[i] for i in np.sort(order[:taken])], known, seed)

    @property
    def is_small(self) -> bool:
        """A large sample is for finding rare sources, which no large noise would leave to be told from clutter."""
        return sum(map(len, self.pieces[1:])) < 2 * SMALL_SAMPLE

    def knowing(self, **known: Any) -> "Sample":
        return replace(self, known=self.known._replace(**known))

    def negated(self) -> "Sample":
        return replace(self, pieces=[piece.negated() for piece in self.pieces])

    def trial(self, model: Model[Any]) -> "Trial":
        return Trial(self, model, [model.solve(piece, PFL_R, self.seed) for piece in self.pieces])

    def clutter_alone(self, model: Model[Any]) -> Model[Any]:
        """The model with the parameters that suit the sample if it has no source."""
        return model.learnt(self.pieces, [None] * len(self.pieces), self.known)

    def from_noise(self, model: Model[Any], noise_std: float) -> "Trial":
        """A fresh start, and one step of learning."""
        return self.trial(model.restarted(noise_std, self.pieces, self.known)).improved()

    def from_noise_quickly(self, model: Model[Any], noise_std: float) -> "Trial":
        """With one search, whose ghosts are then fitted away. `benchmarks.arrivals rare` fails without that."""
        return self.trial(model.restarted(noise_std, self.pieces, self.known)).refitted().refitted()


@dataclass(frozen=True, eq=False)
class Trial:
    sample: Sample
    model: Model[Any]
    solutions: list[Solution]

    @cached_property
    def log_likelihood(self) -> float:
        pieces: list[Piece] = self.sample.pieces
        clutter = sum(map(self.model.log_likelihood_of_clutter, pieces))
        return clutter + sum(solution.log_evidence for solution in self.solutions)

    @cached_property
    def without_sources(self) -> "Trial":
        """The best account of the sample that has no source in it."""
        return Trial(self.sample, self.sample.clutter_alone(self.model), [])

    @property
    def gain(self) -> float:
        return self.log_likelihood - self.without_sources.log_likelihood

    def joined(self, field: str) -> Any:
        return np.concatenate([getattr(solution, field) for solution in self.solutions])

    @cached_property
    def positions(self) -> Floats:
        return self.joined("positions")

    @cached_property
    def times(self) -> Floats:
        pieces: list[Piece] = self.sample.pieces
        return np.concatenate([piece.times_of(own) for piece, own in zip(pieces, self.solutions, strict=True)])

    @cached_property
    def spare(self) -> int:
        """The measurements beyond those that fix the sources: the degrees of freedom of the noise."""
        return int(self.model.spare(self.joined("firm")).sum())

    @property
    def explained(self) -> float:
        """The share of the measurements that a source rests on."""
        return float(self.joined("firm").sum() / sum(map(len, self.sample.pieces)))

    @property
    def is_convincing(self) -> bool:
        return self.gain > 2 * DECISIVE

    @property
    def may_be_clutter(self) -> bool:
        """Whether the sources may be only what clutter gives, once a model is bent to suit them.

        The few that much clutter gives have little to spare, though the bending can make their evidence look good.
        """
        if max(map(self.model.most_spare, self.sample.pieces)) <= 0:
            return False
        return self.gain < (0 if self.explained > 0.3 else 3 * DECISIVE + len(self.positions))

    @property
    def is_poor(self) -> bool:
        """Whether other readings of the input are worth trying."""
        return not self.is_convincing or self.model.noise_std > _POOR_NOISE * self.model.array.crossing

    def beats(self, other: "Trial") -> bool:
        """By more than chance, and by more than a slightly wrong model adds up to over many measurements."""
        return self.log_likelihood > other.log_likelihood + DECISIVE + 0.1 * max(other.gain, 0)

    def improved(self) -> "Trial":
        nothing_to_learn = self.sample.known.is_complete and not self.model.timed
        if nothing_to_learn or (
            not len(self.positions) and math.isclose(self.log_likelihood, self.without_sources.log_likelihood)
        ):
            return self
        return self.sample.trial(self.model.learnt(self.sample.pieces, self.solutions, self.sample.known))

    def refitted(self) -> "Trial":
        """`improved`, but the sources are only fitted again, and no more are looked for."""
        sample = self.sample
        model = self.model.learnt(sample.pieces, self.solutions, sample.known)
        earlier = zip(sample.pieces, self.solutions, strict=True)
        again = [model.solve_again(piece, own, PFL_R, sample.seed) if len(own) else own for piece, own in earlier]
        return Trial(sample, model, again)

    def settled(self) -> "Trial":
        """Learn until the noise holds still."""
        trial = self
        for _ in range(MOST_STEPS):
            trial, before = trial.improved(), trial
            if abs(trial.model.noise_std / before.model.noise_std - 1) < _SETTLED:
                break
        return trial


def search_noise(sample: Sample, model: Model[Any], lowest: float | None = None) -> Trial:
    """The likeliest of fresh starts from ever larger noise.

    Learning alone would not do. From too little noise it finds no source to learn from, and from too much it
    explains clutter by sources and stays there.
    """
    crossing = model.array.crossing
    if sample.known.noise or max(map(model.most_spare, sample.pieces)) <= 0:
        return sample.from_noise(model, lowest or max(ASSUMED_NOISE * crossing, sample.known.finest))
    rung = lowest or max(LEAST_NOISE * crossing, sample.known.finest)
    start_from, highest, factor = sample.from_noise, MOST_NOISE, _RUNG
    if not sample.is_small:
        start_from, highest, factor = sample.from_noise_quickly, _POOR_NOISE / _RUNG, _RUNG**2
    best = start_from(model, rung)
    while (rung := rung * factor) < highest * crossing * _RUNG**0.5:
        # With one measurement to spare each, sources can be the luckiest subsets of far noisier ones.
        settled = best.is_convincing and (best.explained > 0.9 or best.spare > 2.5 * len(best.positions))
        if settled and rung > _RUNG**1.5 * best.model.noise_std:
            break
        best = max(best, start_from(model, rung), key=lambda trial: trial.log_likelihood)
    return best

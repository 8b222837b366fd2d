"""Turns the single best explanation of the arrivals into an estimate that admits to the other ones."""

import math
from typing import NamedTuple

import numpy as np

from pfl_sim.compiling.by_reference import by_reference
from pfl_sim.compiling.jit import inlined, subroutine
from pfl_sim.inference.search.arrivals.fitting import Expected, count_spare, expect, least_squares, odds_to_hear, weigh
from pfl_sim.inference.search.arrivals.likelihood import nearest_free
from pfl_sim.inference.search.arrivals.state import NOBODY, SearchState, hand_over
from pfl_sim.inference.search.arrivals.structures import Heard, Model
from pfl_sim.inference.search.gauss_newton import NEWTON_STEPS, clip, uniform_precision
from pfl_sim.model.compiled.algebra import Symmetric, Vector, plus, plus_outer, store_kernel, times, vector_at
from pfl_sim.model.compiled.errors import firm_density, wrong_density
from pfl_sim.model.compiled.picks import same_picks, same_place, share_in_common
from pfl_sim.model.geometry import Floats, Indices
from pfl_sim.model.picks import RIVAL_ODDS

_VAGUE = 0.1  # of the region's variance: a coordinate known no better keeps all of the pull


@by_reference
class Doubts(NamedTuple):
    """For each row, what the trials that nearly won have to say against it."""

    log_odds: Floats  # against all the sets without this source
    rivals: Floats  # (rows, 3): the likeliest other place for the same source
    rival_odds: Floats  # of that place, or 0
    chance_evidence: Floats  # the most log evidence of a ghost that wants one of its arrivals


@by_reference
class Sightings(NamedTuple):
    """For each row and receiver: its pick, or else the nearest free arrival, against what the other picks expect."""

    emissions: Floats  # for each row
    arrivals: Indices  # or -1
    errors: Floats
    spreads: Floats  # the variance of what was expected
    prizes: Floats  # the odds of hearing the source, over the intensity of clutter at that arrival
    residuals: Floats  # against the fit itself


def new_doubts(rows: int) -> Doubts:
    return Doubts(
        log_odds=np.empty(rows),
        rival_odds=np.empty(rows),
        rivals=np.zeros((rows, 3)),  # the rows of sources that have none are read too
        chance_evidence=np.full(rows, -np.inf),
    )


def new_sightings(rows: int, receivers: int) -> Sightings:
    return Sightings(np.empty(rows), np.empty((rows, receivers), np.int64), *np.empty((4, rows, receivers)))


@subroutine
def clear_doubts(state: SearchState, doubts: Doubts) -> None:
    for row in range(state.used[0]):
        doubts.log_odds[row], doubts.rival_odds[row] = state.fits.log_evidence[row], 0.0


@inlined
def _against_both(log_odds: float, other: float) -> float:
    """The log odds against two alternatives together, from those against each."""
    return min(log_odds, other) - math.log1p(math.exp(-abs(log_odds - other)))


@subroutine
def note_loser(state: SearchState, doubts: Doubts, victims: int, first_new: int, margin: float) -> None:
    """Record what a trial that lost by `margin` did to its victims."""
    fits, kernels, odds = state.fits, state.fits.kernels, math.exp(-margin)
    for v in range(victims):
        victim, heir = state.victims[v], NOBODY
        for row in range(first_new, state.used[0]):
            heir = row if heir < 0 and same_picks(fits.picks, victim, fits.picks, row) else heir
        # A row with the same picks is this source, perhaps in another place. With none, it is gone.
        if heir < 0:
            doubts.log_odds[victim] = _against_both(doubts.log_odds[victim], margin)
        elif odds > max(doubts.rival_odds[victim], RIVAL_ODDS) and not same_place(kernels, victim, kernels, heir):
            doubts.rival_odds[victim] = odds
            for axis in range(3):
                doubts.rivals[victim, axis] = kernels[heir, axis]


@subroutine
def note_ghost(state: SearchState, doubts: Doubts, row: int) -> None:
    """A row that is not chosen is a ghost, unless it is a chosen source over again. It shows what chance can do."""
    fits = state.fits
    for j in range(fits.picks.shape[1]):
        holder = state.holder[fits.picks[row, j]] if fits.weights[row, j] > 0.0 else NOBODY
        # Just half is not enough here: the commonest ghost has four picks, and two of them from one source.
        if holder >= 0 and share_in_common(fits.picks, row, fits.picks, holder) > 0.5:
            return
    for j in range(fits.picks.shape[1]):
        holder = state.holder[fits.picks[row, j]] if fits.weights[row, j] > 0.0 else NOBODY
        if holder >= 0:
            doubts.chance_evidence[holder] = max(doubts.chance_evidence[holder], fits.log_evidence[row])


@subroutine
def _doubt_of_pick(
    model: Model, heard: Heard, state: SearchState, row: int, j: int, expected: Expected, odds: float
) -> float:
    """What the other ways to pick at one receiver add to the covariance, as a multiple of pull × pull."""
    held, weight = state.fits.picks[row, j], state.fits.weights[row, j]
    # A firm pick moves the source by pull × error / variance, and takes pull × pull / variance off its covariance.
    kept = weight / (1.0 + weight * expected.spread)
    moved = kept * (heard.times[held] - expected.time) if weight > 0.0 else 0.0
    loose, firm, added = 1.0, 0.0, 0.0
    for m in nearest_free(heard, state.holder, j, expected.time):
        if m >= 0:
            error, prize = heard.times[m] - expected.time, odds * heard.rarity[m]
            density, deserved = firm_density(model.errors, error, expected.spread)
            loose, firm = loose + prize * wrong_density(model.errors, error, expected.spread), firm + prize * density
            if m != held or weight == 0.0:
                added += prize * density * (error * deserved / (1.0 + deserved * expected.spread) - moved) ** 2
    return (added + loose * (moved * moved + kept)) / (loose + firm)


@inlined
def _needless_pull(x: float, variance: float, precision: float) -> float:
    return max(1.0 - variance * precision / _VAGUE, 0.0) * precision * x


@inlined
def _released(x: Vector, C: Symmetric, half: Vector) -> Vector:
    """Take the fit's pull toward the region's centre off the coordinates that are known well without it.

    Left on, it costs the reef fish of `benchmarks.recorded` 7%.
    """
    P = uniform_precision(half)
    pull = _needless_pull(x[0], C[0], P[0]), _needless_pull(x[1], C[3], P[3]), _needless_pull(x[2], C[5], P[5])
    return clip(plus(x, 1.0, times(C, pull)), half)


@subroutine
def describe(model: Model, heard: Heard, state: SearchState, doubts: Doubts, sightings: Sightings, row: int) -> None:
    """Fill in a chosen row's sightings, and widen its covariance by the doubts."""
    fits = state.fits
    solved = least_squares(model, heard, fits, row, vector_at(fits.kernels, row), NEWTON_STEPS)
    loudness, C = weigh(model, heard, fits, row, solved)[1], solved.covariance
    checked = count_spare(model, fits, row) > 0  # else each firm pick alone fixes a direction, and cannot be doubted
    hand_over(state, row, NOBODY)
    for j in range(fits.picks.shape[1]):
        m, weight = fits.picks[row, j], fits.weights[row, j]
        expected = expect(model, heard, solved, j, m, weight)
        odds = odds_to_hear(model, j, expected.distance, loudness)
        if checked or weight == 0.0:
            C = plus_outer(C, _doubt_of_pick(model, heard, state, row, j, expected, odds), expected.pull, expected.pull)
        if m < 0:
            before, m = nearest_free(heard, state.holder, j, expected.time)
            if before >= 0 and (m < 0 or expected.time - heard.times[before] < heard.times[m] - expected.time):
                m = before
        sightings.arrivals[row, j], sightings.spreads[row, j] = m, expected.spread
        sightings.errors[row, j] = heard.times[m] - expected.time if m >= 0 else math.nan
        sightings.residuals[row, j] = heard.times[m] - solved.emission - expected.distance if m >= 0 else math.nan
        sightings.prizes[row, j] = odds * heard.rarity[m] if m >= 0 else 0.0
    hand_over(state, row, row)
    sightings.emissions[row] = solved.emission
    if doubts.rival_odds[row] > 0.0:
        to_rival, odds = plus(vector_at(doubts.rivals, row), -1.0, solved.x), doubts.rival_odds[row]
        C = plus_outer(C, odds / (1.0 + odds), to_rival, to_rival)
    store_kernel(fits.kernels, row, _released(solved.x, solved.covariance, model.half), C)

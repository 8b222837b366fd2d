"""`delays.sensor_loop` with receivers for sensors, whose chance p(x) of hearing a source depends on its place.

The update by 1 - p(x) + Σ_m ν_m p(x) f(z_m|x) / k_m is taken in two steps. Every source is missed, by 1 - p(x), and
then the pulses count at the odds p(x) / (1 - p(x)). That is the paper's update for a sensor whose silence is free.
"""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from pfl_sim.inference.estimate import Diagnostics
from pfl_sim.inference.paper.arrivals.hearing_grid import cells_of
from pfl_sim.inference.paper.delays.sensor_loop import update_existence
from pfl_sim.inference.search.arrivals.structures import clutter_rates
from pfl_sim.model.arrivals import ArrivalSetup, Pulses
from pfl_sim.model.geometry import NEVER, Floats, Indices

GATE = 6.0  # standard deviations; a pulse beyond them has 1e-8 of a near one's weight


class Turn(NamedTuple):
    """One receiver's pulses, as each belief sees them."""

    receiver: int
    sigma: float  # the noise of an arrival, in metres
    chances: Floats  # p(x) in each cell
    firsts: Indices  # for each belief, the receiver that started it
    lags: Floats  # (beliefs, pulses): the metres by which each pulse follows the one that started the belief
    starts: Indices  # for each belief, the first of the pulses that the two receivers' distance allows
    stops: Indices  # and the place after the last


class ArrivalBeliefs(Protocol):
    """The densities of (x, y, z, u) of all potential sources."""

    def miss(self, chances: Floats) -> Floats:
        """Multiply each belief by 1 - p(x), and normalize it; return the masses."""

    def evidence(self, turn: Turn) -> Floats:
        """e[j, m] = ∫ p(x) / (1 - p(x)) f(z_m|x) f_j(x) dx."""

    def update(self, kept: Indices, gains: Floats) -> None:
        """Keep these beliefs, each times 1 + Σ_m gains[m] p(x) / (1 - p(x)) f(z_m|x)."""

    def start(self, count: int, density: Floats, turn: Turn) -> None:
        """Add beliefs whose position has this density over the cells, and whose u is N(0, σ²)."""

    def support(self, belief: int) -> tuple[Floats, Floats, Floats]:
        """A belief's weights, means and covariances (zero for particles)."""


class Sources(NamedTuple):
    existence: Floats
    origins: Indices  # the pulse that started each


def receiver_loop(
    setup: ArrivalSetup, pulses: Pulses, beliefs: ArrivalBeliefs, diagnostics: Diagnostics
) -> Iterator[Sources]:
    """Update `beliefs` with each receiver, and yield the potential sources after each."""
    array, cells = setup.array, cells_of(setup)
    sigma = float(array.speed * setup.errors.overall_std)  # one Gaussian for the fine and the rough arrivals
    rarity = array.speed / (clutter_rates(setup, pulses) + _wrong_peak_rates(setup)[pulses.receiver_of])  # 1 / k
    undetected = np.full(len(cells), setup.source_rate / array.speed / len(cells))  # for each metre of time
    existence, origins = np.empty(0), np.empty(0, np.int64)
    diagnostics.passes += 1
    # Silent receivers come last. Taken first, they would make every birth so unlikely that it was pruned.
    counts = np.bincount(pulses.receiver_of, minlength=len(array.receivers))
    for receiver in np.argsort(counts == 0, kind="stable").tolist():
        own, chances = np.flatnonzero(pulses.receiver_of == receiver), cells.chances[receiver]
        missed = existence * beliefs.miss(chances)
        existence = missed / (missed + (1 - existence))
        if len(own):
            firsts = pulses.receiver_of[origins]
            lags = (pulses.times[own] - pulses.times[origins, None]) * array.speed
            reach = (array.baselines[firsts, receiver] + GATE * np.sqrt(2) * sigma)[:, None]
            starts, stops = (lags < -reach).sum(axis=1), (lags <= reach).sum(axis=1)
            turn = Turn(receiver, sigma, chances, firsts, lags, starts, stops)
            # The prior is flat in time, so every pulse has the same evidence for a new source.
            births = undetected * chances
            evidence = np.vstack([np.full(len(own), births.sum()), beliefs.evidence(turn)]) * rarity[own]
            existence, parents, _, gains, iterations = update_existence(existence, evidence, 1.0, 0.0, 1.0)
            old, started = parents > 0, own[gains[parents == 0].argmax(axis=1)]
            beliefs.update(parents[old] - 1, gains[old] * rarity[own])
            if len(started):
                beliefs.start(len(started), births / births.sum(), turn)
            origins = np.concatenate([origins[parents[old] - 1], started])
            diagnostics.bp_iterations = max(diagnostics.bp_iterations, iterations)
        undetected *= 1 - chances
        yield Sources(existence, origins)


def _wrong_peak_rates(setup: ArrivalSetup) -> Floats:
    """A wrong peak counts as a miss and a false pulse. These are the false pulses a second, for each receiver."""
    share = setup.errors.wrong_share
    return setup.source_rate * cells_of(setup).chances.mean(axis=1) * share / max(1 - share, NEVER)

"""Improves the chosen set by trials: a candidate is forced in, those that it robs are fitted again, and the change
is kept if the set then has more evidence.
"""

import math

from pfl_sim.compiling.jit import subroutine
from pfl_sim.inference.search.arrivals.fitting import count_spare, fit
from pfl_sim.inference.search.arrivals.state import (
    FIRST_ROW,
    NOBODY,
    SearchState,
    append,
    can_go_on,
    count_fit,
    hand_over,
)
from pfl_sim.inference.search.arrivals.structures import Heard, Model
from pfl_sim.inference.search.thresholds import CONTENDER, OWN_SHARE


@subroutine
def _list_victims(model: Model, state: SearchState, row: int) -> tuple[int, float]:
    """How many chosen rows hold one of this row's firm picks, and about how much evidence they stand to lose."""
    fits, count, damage = state.fits, 0, 0.0
    for j in range(fits.picks.shape[1]):
        victim = state.holder[fits.picks[row, j]] if fits.weights[row, j] > 0.0 else NOBODY
        listed = victim < 0
        for other in range(count):
            listed |= state.victims[other] == victim
        if not listed:
            stolen = 0
            for k in range(j, fits.picks.shape[1]):
                stolen += (
                    fits.picks[row, k] == fits.picks[victim, k] and fits.weights[row, k] * fits.weights[victim, k] > 0
                )
            damage += fits.log_evidence[victim] * min(stolen / (count_spare(model, fits, victim) + 1), 1.0)
            state.victims[count], count = victim, count + 1
    return count, damage


@subroutine
def _enter(model: Model, heard: Heard, state: SearchState, row: int) -> float:
    """Choose a new fit of a row to the free arrivals, if that is worth having; return the evidence gained."""
    new = append(state, row)
    count_fit(state)
    if fit(model, heard, state.fits, new, state.holder) <= 0.0:
        state.used[0] -= 1
        return 0.0
    hand_over(state, new, new)
    return state.fits.log_evidence[new]


@subroutine
def _best_follower(model: Model, state: SearchState, rows: int, ceiling: float) -> int:
    """The best row below `ceiling` that wants an arrival freed by this trial, and can have nearly all it wants."""
    fits, best, best_evidence = state.fits, NOBODY, 0.0
    for row in range(FIRST_ROW, rows):
        if best_evidence < fits.log_evidence[row] < ceiling:
            free, held, freed = 0, 0, False
            for j in range(fits.picks.shape[1]):
                if fits.weights[row, j] > 0.0:
                    is_free = state.holder[fits.picks[row, j]] < 0
                    free, held = free + is_free, held + (not is_free)
                    freed |= is_free and state.before[fits.picks[row, j]] >= 0
            if freed and free >= model.fewest and 3 * held <= free:
                best, best_evidence = row, fits.log_evidence[row]
    return best


@subroutine
def force_in(model: Model, heard: Heard, state: SearchState, row: int) -> tuple[float, int]:
    """Begin a trial; return its gain in log evidence and the number of its victims. `undo` takes it back.

    Rows from the first new one on are what the trial has chosen. A hopeless one changes nothing, and gains -inf.
    """
    fits, rows = state.fits, state.used[0]
    for m in range(len(state.holder)):
        state.before[m] = state.holder[m]
    victims, damage = _list_victims(model, state, row)
    if fits.log_evidence[row] < max(OWN_SHARE * damage + CONTENDER, 0.0):
        return -math.inf, 0
    gain = 0.0
    for v in range(victims):
        hand_over(state, state.victims[v], NOBODY)
        gain -= fits.log_evidence[state.victims[v]]
    # The challenger keeps its firm picks from the victims, and takes the rest of its own only after them.
    for to in (row, NOBODY):
        for j in range(fits.picks.shape[1]):
            if fits.weights[row, j] > 0.0:
                state.holder[fits.picks[row, j]] = to
        for v in range(victims if to == row else 0):
            gain += _enter(model, heard, state, state.victims[v])
    gain += _enter(model, heard, state, row)
    ceiling = math.inf
    while victims and can_go_on(state):
        follower = _best_follower(model, state, rows, ceiling)
        if follower < 0:
            break
        gain, ceiling = gain + _enter(model, heard, state, follower), fits.log_evidence[follower]
    return gain, victims


@subroutine
def undo(state: SearchState, rows: int) -> None:
    """Take back a trial, before which this many rows were in use."""
    state.used[0] = rows
    for m in range(len(state.holder)):
        state.holder[m] = state.before[m]

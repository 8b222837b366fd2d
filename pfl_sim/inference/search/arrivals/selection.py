"""Improves the chosen set by trials: a candidate is forced in, those that it robs are fitted again, and the change
is kept if the set then has more evidence.
"""

import math

from pfl_sim.flow.compiled.jit import subroutine
from pfl_sim.inference.search.arrivals.board import FIRST_ROW, NOBODY, Board, append, count_fit, hand_over
from pfl_sim.inference.search.arrivals.fitting import count_firm, fit
from pfl_sim.inference.search.arrivals.packed import Heard, Model
from pfl_sim.inference.search.arrivals.proposing import CONTENDER

_OWN_SHARE = 0.4  # of the damage; the sources that follow a challenger in may make up for the rest
_FOLLOWERS = 3


@subroutine
def _list_victims(model: Model, board: Board, row: int) -> tuple[int, float]:
    """How many chosen rows hold one of this row's firm picks, and about how much evidence they stand to lose."""
    fits, count, damage = board.fits, 0, 0.0
    for j in range(fits.picks.shape[1]):
        victim = board.holder[fits.picks[row, j]] if fits.weights[row, j] > 0.0 else NOBODY
        listed = victim < 0
        for other in range(count):
            listed |= board.victims[other] == victim
        if not listed:
            stolen = 0
            for k in range(j, fits.picks.shape[1]):
                stolen += (
                    fits.picks[row, k] == fits.picks[victim, k] and fits.weights[row, k] * fits.weights[victim, k] > 0
                )
            damage += fits.log_evidence[victim] * min(stolen / (count_firm(fits, victim) - model.fewest + 1), 1.0)
            board.victims[count], count = victim, count + 1
    return count, damage


@subroutine
def _enter(model: Model, heard: Heard, board: Board, row: int) -> float:
    """Choose a new fit of a row to the free arrivals, if that is worth having; return the evidence gained."""
    new = append(board, row)
    count_fit(board)
    if fit(model, heard, board.fits, new, board.holder) <= 0.0:
        board.used[0] -= 1
        return 0.0
    hand_over(board, new, new)
    return board.fits.log_evidence[new]


@subroutine
def _best_follower(model: Model, board: Board, rows: int, ceiling: float) -> int:
    """The best row below `ceiling` that wants an arrival freed by this trial, and can have nearly all it wants."""
    fits, best, best_evidence = board.fits, NOBODY, 0.0
    for row in range(FIRST_ROW, rows):
        if best_evidence < fits.log_evidence[row] < ceiling:
            free, held, freed = 0, 0, False
            for j in range(fits.picks.shape[1]):
                if fits.weights[row, j] > 0.0:
                    is_free = board.holder[fits.picks[row, j]] < 0
                    free, held = free + is_free, held + (not is_free)
                    freed |= is_free and board.before[fits.picks[row, j]] >= 0
            if freed and free >= model.fewest and 3 * held <= free:
                best, best_evidence = row, fits.log_evidence[row]
    return best


@subroutine
def force_in(model: Model, heard: Heard, board: Board, row: int) -> tuple[float, int]:
    """Begin a trial; return its gain in log evidence and the number of its victims. `undo` takes it back.

    Rows from the first new one on are what the trial has chosen. A hopeless one changes nothing, and gains -inf.
    """
    fits, rows = board.fits, board.used[0]
    for m in range(len(board.holder)):
        board.before[m] = board.holder[m]
    victims, damage = _list_victims(model, board, row)
    if fits.log_evidence[row] < max(_OWN_SHARE * damage + CONTENDER, 0.0):
        return -math.inf, 0
    gain = 0.0
    for v in range(victims):
        hand_over(board, board.victims[v], NOBODY)
        gain -= fits.log_evidence[board.victims[v]]
    # The challenger keeps its firm picks from the victims, and takes the rest of its own only after them.
    for to in (row, NOBODY):
        for j in range(fits.picks.shape[1]):
            if fits.weights[row, j] > 0.0:
                board.holder[fits.picks[row, j]] = to
        for v in range(victims if to == row else 0):
            gain += _enter(model, heard, board, board.victims[v])
    gain += _enter(model, heard, board, row)
    ceiling = math.inf
    for _ in range(_FOLLOWERS if victims else 0):
        follower = _best_follower(model, board, rows, ceiling)
        if follower < 0:
            break
        gain, ceiling = gain + _enter(model, heard, board, follower), fits.log_evidence[follower]
    return gain, victims


@subroutine
def undo(board: Board, rows: int) -> None:
    """Take back a trial, before which this many rows were in use."""
    board.used[0] = rows
    for m in range(len(board.holder)):
        board.holder[m] = board.before[m]

"""The state of a search: every fit made so far, and which of them are chosen."""

from typing import NamedTuple

import numpy as np

from pfl_sim.compiling.by_reference import by_reference
from pfl_sim.compiling.jit import constant, inlined, subroutine
from pfl_sim.inference.search.arrivals.structures import Fits, copy_row, empty_fits
from pfl_sim.model.compiled.picks import same_place
from pfl_sim.model.geometry import Floats, Indices

DRAFT_ROW, BEST_ROW, FIRST_ROW = map(constant, range(1, 4))  # of the table of fits, after `fitting.SPARE_ROW`
NOBODY = constant(-1)
_ROWS_AN_ARRIVAL = 8  # of the table of fits: a limit on memory
MOST_DRAWS = 8_000_000  # after which a search gives up: a limit on time, of 10 to 20 s


@by_reference
class Partners(NamedTuple):
    """The receivers that an anchor can pair with, nearest first, and the span of each one's arrivals that can."""

    receivers: Indices
    firsts: Indices
    stops: Indices


@by_reference
class SearchState(NamedTuple):
    """A row is chosen if it holds its picks. Rows are never changed: a new fit of one is a new row."""

    fits: Fits
    used: Indices  # one entry: the rows in use
    holder: Indices  # for each arrival: the chosen row that picks it, or -1
    before: Indices  # `holder` as it was when a trial began
    reserved: Indices  # like `holder`: the arrivals that a pass of the search leaves alone
    victims: Indices  # the rows that a trial has robbed
    partners: Partners
    misfits: Floats  # for each node
    uniforms: Floats  # random numbers, used round and round
    last_uniform: Indices  # one entry: the place of the last one used
    draws: Indices  # one entry: the work so far, in draws of a combination of arrivals


def new_state(arrivals: int, receivers: int, nodes: int, uniforms: Floats) -> SearchState:
    holder, before, reserved = np.full((3, arrivals), NOBODY)
    return SearchState(
        fits=empty_fits(FIRST_ROW + _ROWS_AN_ARRIVAL * (arrivals + receivers), receivers),
        used=np.array([FIRST_ROW]),
        holder=holder,
        before=before,
        reserved=reserved,
        victims=np.empty(receivers, np.int64),
        partners=Partners(*np.empty((3, receivers), np.int64)),
        misfits=np.empty(nodes),
        uniforms=uniforms,
        last_uniform=np.zeros(1, np.int64),
        draws=np.zeros(1, np.int64),
    )


@inlined
def uniform(state: SearchState) -> float:
    place = state.last_uniform[0] + 1
    state.last_uniform[0] = place = place if place < len(state.uniforms) else 0
    return state.uniforms[place]


@inlined
def count_fit(state: SearchState) -> None:
    """A fit takes about as long as one draw for each receiver."""
    state.draws[0] += len(state.victims)


@inlined
def can_go_on(state: SearchState) -> bool:
    """Whether there is time for one more trial, and room for its candidate, twice, and a victim at each receiver."""
    has_room = state.used[0] + len(state.victims) + 2 < len(state.fits.log_evidence)
    return has_room and state.draws[0] < MOST_DRAWS


@subroutine
def append(state: SearchState, row: int) -> int:
    """Copy a row to a new one."""
    copy_row(state.fits, row, state.used[0])
    state.used[0] += 1
    return state.used[0] - 1


@subroutine
def hand_over(state: SearchState, row: int, to: int) -> None:
    """Give a row's picks to a holder: itself, or NOBODY."""
    for j in range(state.fits.picks.shape[1]):
        if state.fits.picks[row, j] >= 0:
            state.holder[state.fits.picks[row, j]] = to


@subroutine
def is_chosen(state: SearchState, row: int) -> bool:
    for j in range(state.fits.picks.shape[1]):
        if state.fits.picks[row, j] >= 0:
            return state.holder[state.fits.picks[row, j]] == row
    return False


@subroutine
def is_known(state: SearchState, row: int) -> bool:
    """Whether a row in use has the same firm picks and the same place."""
    fits = state.fits
    for other in range(state.used[0] - 1, FIRST_ROW - 1, -1):
        same = same_place(fits.kernels, row, fits.kernels, other)
        for j in range(fits.picks.shape[1] if same else 0):
            firm = fits.weights[row, j] > 0.0
            same &= firm == (fits.weights[other, j] > 0.0) and (not firm or fits.picks[row, j] == fits.picks[other, j])
        if same:
            return True
    return False

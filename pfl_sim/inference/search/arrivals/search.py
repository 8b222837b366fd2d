"""Passes over the arrivals, each of which anchors a proposal, until the chosen set no longer improves."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from pfl_sim.compiling.by_reference import by_reference
from pfl_sim.compiling.jit import compiled, constant, subroutine
from pfl_sim.flow.compiled.update import unpack
from pfl_sim.inference.search.arrivals.fitting import count_spare, fit
from pfl_sim.inference.search.arrivals.found import Found, Guesses
from pfl_sim.inference.search.arrivals.proposing import best_node, is_trusted, propose
from pfl_sim.inference.search.arrivals.selection import force_in, undo
from pfl_sim.inference.search.arrivals.state import (
    BEST_ROW,
    DRAFT_ROW,
    FIRST_ROW,
    MOST_DRAWS,
    NOBODY,
    SearchState,
    append,
    can_go_on,
    hand_over,
    is_chosen,
    is_known,
    new_state,
)
from pfl_sim.inference.search.arrivals.structures import (
    Heard,
    Layout,
    Model,
    copy_row,
    pack_layout,
    pack_model,
    pack_pulses,
)
from pfl_sim.inference.search.arrivals.uncertainty import (
    Doubts,
    Sightings,
    clear_doubts,
    describe,
    new_doubts,
    new_sightings,
    note_ghost,
    note_loser,
)
from pfl_sim.inference.search.gauss_newton import clip
from pfl_sim.inference.search.thresholds import CONTENDER, NEGLIGIBLE
from pfl_sim.model.arrivals import Array, ArrivalSetup, Pulses
from pfl_sim.model.compiled.algebra import covariance_at, dot, plus, store_kernel, vector_at
from pfl_sim.model.geometry import Floats, Indices

# What each pass leaves alone: the arrivals of trusted sources, none, or those of all sources.
_TRUSTED, _NONE, _ALL = map(constant, range(3))
_EFFORTS = (6.0, 3.0, 3.0)  # for each kind of pass: the draws for each way to combine an anchor's arrivals
_ROUNDS = 4  # a limit on time
_DRAWS_AN_ANCHOR = 3000  # likewise
_TOO_MANY = 4  # ways to combine arrivals for each draw, past which a source is likely to be overlooked
_RESTARTS = 6  # parts of the region, in the search for a second root


class Plan(NamedTuple):
    """How a search goes about it."""

    guesses: Guesses | None = None
    backward: bool = False  # take the anchors from the last to the first
    passes: int = _ROUNDS * len(_EFFORTS)  # at most; with none, the guesses are only fitted again


@by_reference
class _Work(NamedTuple):
    """What the passes of a search have to do, and may spend."""

    anchors: Indices
    passes: int
    draws: int  # for one anchor in one pass; no pass begins once that many are spent for each anchor


@lru_cache(maxsize=2)
def _uniforms(seed: int) -> Floats:
    return np.random.default_rng(seed).random(65521)  # a prime, so that draws do not fall into step with the cycle


def search(setup: ArrivalSetup, pulses: Pulses, seed: int, plan: Plan = Plan()) -> Found:  # noqa: B008
    """All pulses get the same random numbers, wherever they are in a file."""
    array, layout = setup.array, pack_layout(setup.array)
    state = new_state(len(pulses), len(array.receivers), len(layout.nodes), _uniforms(seed))
    if plan.guesses is not None:
        _put_on(state, plan.guesses, setup)
    doubts, seen = new_doubts(len(state.fits.picks)), new_sightings(*state.fits.picks.shape)
    anchors = np.argsort(-pulses.times if plan.backward else pulses.times, kind="stable")
    work = _Work(anchors, plan.passes, min(_DRAWS_AN_ANCHOR, MOST_DRAWS // (len(_EFFORTS) * max(len(pulses), 1))))
    crowded = _search(pack_model(setup), layout, pack_pulses(setup, pulses), state, doubts, seen, work)
    return _read_off(state, doubts, seen, array, crowded)


def _put_on(state: SearchState, guesses: Guesses, setup: ArrivalSetup) -> None:
    fits, rows = state.fits, slice(FIRST_ROW, FIRST_ROW + len(guesses.positions))
    fits.kernels[rows, :3] = guesses.positions - setup.array.space.region.centre
    fits.picks[rows], fits.weights[rows] = guesses.picks, guesses.firm / pack_model(setup).errors.variance
    state.used[0] = rows.stop


def _read_off(state: SearchState, doubts: Doubts, seen: Sightings, array: Array, crowded: bool) -> Found:
    """The chosen rows in the order of their emissions, in map metres and seconds."""
    fits, speed = state.fits, array.speed
    rows = np.unique(state.holder[state.holder >= 0])
    rows = rows[np.argsort(seen.emissions[rows], kind="stable")]
    (positions, covariances), centre = unpack(fits.kernels[rows]), array.space.region.centre
    return Found(
        positions=positions + centre,
        covariances=covariances,
        emissions=seen.emissions[rows] / speed,
        existence=expit(np.maximum(doubts.log_odds[rows], 0)),
        log_evidence=fits.log_evidence[rows],
        rivals=np.where(doubts.rival_odds[rows, None] > 0, doubts.rivals[rows] + centre, np.nan),
        arrivals=seen.arrivals[rows],
        picked=fits.picks[rows] >= 0,
        weights=fits.weights[rows] * speed**2,
        residuals=seen.residuals[rows] / speed,
        errors=seen.errors[rows] / speed,
        spreads=seen.spreads[rows] / speed**2,
        prizes=seen.prizes[rows] / speed,
        chance_evidence=doubts.chance_evidence[rows],
        crowded=np.full(len(rows), crowded),
    )


@subroutine
def _is_settled(model: Model, heard: Heard, state: SearchState, arrival: int) -> bool:
    """Whether an arrival that has a holder is a firm pick of a trusted source."""
    row = state.holder[arrival]
    return state.fits.weights[row, heard.receiver_of[arrival]] > 0.0 and is_trusted(model, state.fits, row)


@subroutine
def _reserve(model: Model, heard: Heard, state: SearchState, kind: int) -> bool:
    """Set what a pass leaves alone; return whether every pick is settled."""
    all_trusted = True
    for m in range(len(state.holder)):
        row = state.holder[m]
        trusted = row < 0 or _is_settled(model, heard, state, m)
        state.reserved[m] = row if kind == _ALL or (kind == _TRUSTED and trusted) else NOBODY
        all_trusted &= trusted
    return all_trusted


@subroutine
def _try(model: Model, heard: Heard, state: SearchState, doubts: Doubts, row: int, noting: bool | np.bool_) -> float:
    """Force a row in, and keep the change if it is a gain; return that gain."""
    rows = state.used[0]
    gain, victims = force_in(model, heard, state, row)
    if gain > NEGLIGIBLE:
        return gain
    if noting:
        note_loser(state, doubts, victims, rows, max(-gain, 0.0))
    undo(state, rows)
    return 0.0


@subroutine
def _add_second_thoughts(model: Model, layout: Layout, heard: Heard, state: SearchState, row: int) -> None:
    """Add the fits of a chosen row with any arrival that it likes, from its mirror image, and from other starts.

    A nearly flat array hardly tells a source from its reflection, and a few receivers can also fix a second one.
    """
    fits, nodes, normal = state.fits, len(layout.nodes), layout.normal
    x, few = vector_at(fits.kernels, row), count_spare(model, fits, row) <= 2
    mirrored = clip(plus(x, -2.0 * dot(plus(x, -1.0, layout.on_plane), normal), normal), model.half)
    for attempt in range(2 + _RESTARTS if few else 2):
        start, part = x if attempt == 0 else mirrored, attempt - 2
        if part >= 0:
            start = best_node(layout, heard, state, row, part * nodes // _RESTARTS, (part + 1) * nodes // _RESTARTS)
        copy_row(fits, row, DRAFT_ROW)
        store_kernel(fits.kernels, DRAFT_ROW, start, covariance_at(fits.kernels, row))
        contends = fit(model, heard, fits, DRAFT_ROW, state.reserved) > CONTENDER
        if contends and can_go_on(state) and not is_known(state, DRAFT_ROW):
            append(state, DRAFT_ROW)


@subroutine
def _challenge(model: Model, heard: Heard, state: SearchState, doubts: Doubts) -> float:
    """Try every row that is not chosen. If none gains anything, `doubts` is complete."""
    clear_doubts(state, doubts)
    gain = 0.0
    for row in range(FIRST_ROW, state.used[0]):
        if can_go_on(state) and not is_chosen(state, row):
            gain += _try(model, heard, state, doubts, row, gain == 0.0)
    return gain


@subroutine
def _pass(
    model: Model, layout: Layout, heard: Heard, state: SearchState, doubts: Doubts, work: _Work, kind: int
) -> tuple[float, float]:
    """Propose a source for each anchor that is open; return the gain, and the most ways that any anchor had."""
    gain = most_ways = 0.0
    if _reserve(model, heard, state, kind) and kind == _ALL:
        return gain, most_ways
    for anchor in work.anchors:
        if not can_go_on(state):
            break
        if state.holder[anchor] >= 0 and (kind == _ALL or _is_settled(model, heard, state, anchor)):
            continue
        proposed, ways = propose(model, layout, heard, state, anchor, _EFFORTS[kind], work.draws)
        most_ways = max(most_ways, ways)
        if proposed and can_go_on(state) and not is_known(state, BEST_ROW):
            gained = _try(model, heard, state, doubts, append(state, BEST_ROW), np.False_)
            if gained > 0.0:
                gain += gained
                _reserve(model, heard, state, kind)
    return gain, most_ways


@subroutine
def _reconsider(model: Model, layout: Layout, heard: Heard, state: SearchState, doubts: Doubts) -> float:
    """Try the rows that are not chosen, until none gains anything; return the gain."""
    _reserve(model, heard, state, _NONE)
    for row in range(FIRST_ROW, state.used[0]):
        if is_chosen(state, row):
            _add_second_thoughts(model, layout, heard, state, row)
    total = 0.0
    for _ in range(_ROUNDS):
        gain = _challenge(model, heard, state, doubts)
        if gain == 0.0:
            return total
        total += gain
    clear_doubts(state, doubts)
    return total


@compiled
def _search(
    model: Model, layout: Layout, heard: Heard, state: SearchState, doubts: Doubts, sightings: Sightings, work: _Work
) -> bool:
    """Fill the state, the doubts and the sightings; return whether the arrivals were too crowded to try."""
    for guess in range(FIRST_ROW, state.used[0]):
        if fit(model, heard, state.fits, guess, state.holder) > 0.0:
            hand_over(state, guess, guess)
    crowded, passes = False, 0
    for _ in range(_ROUNDS):
        progress = 0.0
        for kind in range(len(_EFFORTS)):
            if passes < work.passes and state.draws[0] < work.draws * len(work.anchors):
                gain, ways = _pass(model, layout, heard, state, doubts, work, kind)
                # The first pass always gains, and that is no reason for another round.
                progress += gain if passes else 0.0
                crowded |= passes == 0 and ways > _TOO_MANY * work.draws
                passes += 1
        if progress + _reconsider(model, layout, heard, state, doubts) < NEGLIGIBLE:
            break
    for row in range(FIRST_ROW, state.used[0]):
        if is_chosen(state, row):
            describe(model, heard, state, doubts, sightings, row)
        else:
            note_ghost(state, doubts, row)
    return crowded or not can_go_on(state)

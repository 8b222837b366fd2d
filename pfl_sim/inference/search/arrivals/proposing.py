"""Proposes the best source that one arrival, the anchor, can belong to.

The anchor and a few arrivals drawn from other receivers fix a position. If the remaining receivers bear it out,
it is fitted to them all.
"""

import math

from pfl_sim.compiling.jit import constant, inlined, subroutine
from pfl_sim.flow.compiled.tdoa import count_below
from pfl_sim.inference.search.arrivals.fitting import Solved, count_spare, expect, fit, least_squares
from pfl_sim.inference.search.arrivals.likelihood import chances_to_hear, nearest_free, times_each
from pfl_sim.inference.search.arrivals.state import BEST_ROW, DRAFT_ROW, NOBODY, SearchState, count_fit, uniform
from pfl_sim.inference.search.arrivals.structures import Fits, Heard, Layout, Model, copy_row
from pfl_sim.inference.search.thresholds import CONTENDER
from pfl_sim.model.compiled.algebra import Vector, plus, store_kernel, vector_at
from pfl_sim.model.compiled.errors import firm_density
from pfl_sim.model.geometry import Indices

_QUICK_STEPS = constant(12)  # of Gauss-Newton, for a draw; one that needs more seldom has a solution
_SLACK = 4.0  # standard deviations by which the drawn arrivals may miss: 6e-5 of true ones do
# A trusted source has this log evidence, and a spare pick for each wrong peak and these more. Its arrivals anchor
# nothing, which saves most of the time.
_TRUSTED_EVIDENCE, _TRUSTED_SPARE = 8.0, 2


@subroutine
def is_trusted(model: Model, fits: Fits, row: int) -> bool:
    """Whether a source has the evidence, and the arrivals to spare, that chance does not give."""
    spare = count_spare(model, fits, row)
    for j in range(fits.picks.shape[1]):
        spare -= fits.picks[row, j] >= 0 and fits.weights[row, j] == 0.0
    return fits.log_evidence[row] > _TRUSTED_EVIDENCE and spare >= _TRUSTED_SPARE


@inlined
def _reach(model: Model, layout: Layout, one: int, other: int) -> float:
    """How far apart one source's arrivals at two receivers can be."""
    return layout.baselines[one, other] + _SLACK * math.sqrt(2.0 * model.errors.variance)


@subroutine
def _list_partners(model: Model, layout: Layout, heard: Heard, state: SearchState, anchor: int) -> tuple[int, float]:
    """How many receivers have an open arrival near enough in time, and how many ways the nearest can be combined."""
    own, partners, near = heard.receiver_of[anchor], state.partners, 2 * (model.fewest - 1)
    count, log_options = 0, 0.0
    for rank in range(len(model.receivers)):
        j = layout.neighbours[own, rank]
        reach = _reach(model, layout, own, j)
        first = count_below(heard.times, heard.starts[j], heard.starts[j + 1], heard.times[anchor] - reach)
        stop = count_below(heard.times, first, heard.starts[j + 1], heard.times[anchor] + reach)
        options = 0
        for m in range(first, stop):
            options += state.reserved[m] < 0
        if options and j != own:
            partners.receivers[count], partners.firsts[count], partners.stops[count] = j, first, stop
            log_options += math.log(options) if count < near else 0.0
            count += 1
    return count, math.exp(log_options * (model.fewest - 1) / max(min(count, near), 1))


@inlined
def _pick(model: Model, heard: Heard, fits: Fits, arrival: int) -> None:
    j = heard.receiver_of[arrival]
    fits.picks[DRAFT_ROW, j], fits.weights[DRAFT_ROW, j] = arrival, 1.0 / model.errors.variance


@subroutine
def _draw(model: Model, heard: Heard, state: SearchState, anchor: int, partners: int) -> None:
    """Fill the draft with the anchor and the fewest other arrivals that fix a source."""
    fits = state.fits
    for j in range(len(model.receivers)):
        fits.picks[DRAFT_ROW, j], fits.weights[DRAFT_ROW, j] = -1, 0.0
    _pick(model, heard, fits, anchor)
    for _ in range(model.fewest - 1):
        # Near receivers are likeliest to hear the same source, and far ones fix it best: the rank is log-uniform.
        rank = min(int(3.0 * (1.0 + partners / 3.0) ** uniform(state)) - 3, partners - 1)
        while fits.picks[DRAFT_ROW, state.partners.receivers[rank]] >= 0:
            rank = (rank + 1) % partners
        arrival, total = -1, 0.0
        for m in range(state.partners.firsts[rank], state.partners.stops[rank]):
            if state.reserved[m] < 0:
                total += heard.rarity[m]
                arrival = m if arrival < 0 or uniform(state) * total < heard.rarity[m] else arrival
        _pick(model, heard, fits, arrival)


@subroutine
def _is_possible(model: Model, layout: Layout, heard: Heard, picks: Indices) -> bool:
    """Whether every two of the picks are near enough in time. That rules out most draws before any fit."""
    for one in range(len(picks)):
        for other in range(one if picks[one] >= 0 else 0):
            if picks[other] >= 0:
                lag = heard.times[picks[one]] - heard.times[picks[other]]
                if abs(lag) > _reach(model, layout, one, other):
                    return False
    return True


@subroutine
def best_node(layout: Layout, heard: Heard, state: SearchState, row: int, first: int, stop: int) -> Vector:
    """Of a run of nodes, the one that fits a row's firm picks best."""
    fits, misfits, reference = state.fits, state.misfits[first:stop], -1
    for node in range(len(misfits)):
        misfits[node] = 0.0
    for j in range(fits.picks.shape[1]):
        if fits.weights[row, j] > 0.0:
            if reference >= 0:
                lag = heard.times[fits.picks[row, j]] - heard.times[fits.picks[row, reference]]
                own, other = layout.node_ranges[j, first:stop], layout.node_ranges[reference, first:stop]
                for node in range(len(misfits)):
                    misfits[node] += (own[node] - other[node] - lag) ** 2
            reference = j
    best, least = 0, math.inf
    for node in range(len(misfits)):
        if misfits[node] < least:
            best, least = node, misfits[node]
    return vector_at(layout.nodes, first + best)


@subroutine
def _promise(model: Model, heard: Heard, state: SearchState, solved: Solved) -> float:
    """The draft's log evidence, roughly: each other receiver is weighed as if it were the only one."""
    product, log_scale = model.loudness, model.log_prior - math.log(solved.root_det) - 0.5 * solved.chi2
    for j in range(len(model.receivers)):
        expected, pick = expect(model, heard, solved, j, NOBODY, 0.0), state.fits.picks[DRAFT_ROW, j]
        if pick >= 0:
            missed, gain = 0.0, heard.rarity[pick] / math.sqrt(2.0 * math.pi * model.errors.variance)
        else:
            missed, gain = 1.0, model.errors.wrong_share
            for m in nearest_free(heard, state.reserved, j, expected.time):
                if m >= 0:
                    gain += (
                        heard.rarity[m] * firm_density(model.errors, heard.times[m] - expected.time, expected.spread)[0]
                    )
        factors = plus((missed, missed, missed), gain - missed, chances_to_hear(model, j, expected.distance))
        product, log_scale = times_each(product, log_scale, factors)
    return log_scale + math.log(product[0] + product[1] + product[2])


@subroutine
def propose(
    model: Model, layout: Layout, heard: Heard, state: SearchState, anchor: int, effort: float, most_draws: int
) -> tuple[bool, float]:
    """Whether BEST_ROW now has a contender, and the ways of combining the nearest receivers' arrivals.

    `effort` is the number of draws for each way.
    """
    fits = state.fits
    partners, ways = _list_partners(model, layout, heard, state, anchor)
    if partners < model.fewest - 1:
        return False, 0.0
    fits.log_evidence[BEST_ROW], bar = CONTENDER, CONTENDER
    budget = state.draws[0] + most_draws
    for _ in range(int(min(effort * ways, most_draws)) + 1):
        if state.draws[0] > budget:
            break
        state.draws[0] += 1
        _draw(model, heard, state, anchor, partners)
        if not _is_possible(model, layout, heard, fits.picks[DRAFT_ROW]):
            continue
        start = best_node(layout, heard, state, DRAFT_ROW, 0, len(layout.nodes))
        solved = least_squares(model, heard, fits, DRAFT_ROW, start, _QUICK_STEPS)
        promise = _promise(model, heard, state, solved) if solved.chi2 < _SLACK**2 else -math.inf
        if not promise > bar:
            continue
        store_kernel(fits.kernels, DRAFT_ROW, solved.x, solved.covariance)
        count_fit(state)
        log_evidence = fit(model, heard, fits, DRAFT_ROW, state.reserved)
        own = heard.receiver_of[anchor]
        if fits.picks[DRAFT_ROW, own] == anchor and fits.weights[DRAFT_ROW, own] > 0.0:
            bar = promise
            if log_evidence > fits.log_evidence[BEST_ROW]:
                copy_row(fits, DRAFT_ROW, BEST_ROW)
                if ways <= 1.0 and model.fewest + count_spare(model, fits, BEST_ROW) > partners:
                    break
    return fits.log_evidence[BEST_ROW] > CONTENDER, ways

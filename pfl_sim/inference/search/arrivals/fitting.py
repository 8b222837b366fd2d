"""Fits one source to all receivers: Gauss-Newton on its position, in turn with re-association.

The emission time enters linearly, so it is taken out by centring: with weights w, the residuals and their
gradients are measured from their weighted means, and what is left is a fit of the position alone.
"""

import math
from typing import NamedTuple

from pfl_sim.compiling.jit import constant, inlined, subroutine
from pfl_sim.inference.search.arrivals.likelihood import chances_to_hear, nearest_free, times_each
from pfl_sim.inference.search.arrivals.structures import Fits, Heard, Model, copy_row
from pfl_sim.inference.search.gauss_newton import (
    LEVERAGE,
    NEWTON_STEPS,
    free_part,
    invert,
    start_walk,
    uniform_precision,
    walk_on,
)
from pfl_sim.inference.search.thresholds import NEGLIGIBLE
from pfl_sim.model.compiled.algebra import (
    Symmetric,
    Vector,
    dot,
    plus,
    plus_outer,
    scaled,
    store_kernel,
    times,
    vector_at,
)
from pfl_sim.model.compiled.errors import firm_density, log_firm_density, wrong_density
from pfl_sim.model.compiled.projection import Place, place
from pfl_sim.model.compiled.propagation import range_from
from pfl_sim.model.geometry import Indices

SPARE_ROW = constant(0)  # of a table of fits: where `fit` works
# With less of either, rough arrivals of the towed tag pass for wrong peaks: `benchmarks.field`.
_SURE = 2.0  # times the noise's variance: a prediction this sharp is acted on at once
_SETBACKS = 2  # rounds with no gain in evidence, after which a fit is left as it was


class _Equations(NamedTuple):
    """Of least squares, made linear at one position. Newton's step solves J step = descent."""

    J: Symmetric
    descent: Vector
    chi2: float
    emission: float
    mean_gradient: Vector
    total_weight: float


class Solved(NamedTuple):
    """A weighted least-squares solution."""

    x: Vector
    at: Place
    emission: float
    covariance: Symmetric
    root_det: float  # of the information on position and time together
    mean_gradient: Vector
    total_weight: float
    chi2: float


class Expected(NamedTuple):
    """What a source's other picks say of its arrival at one receiver."""

    time: float
    spread: float  # that prediction's variance
    pull: Vector  # the covariance of the position with it
    distance: float


@inlined
def _normal_equations(model: Model, heard: Heard, fits: Fits, row: int, x: Vector) -> _Equations:
    # The region's own precision holds a direction that the picks hardly fix, such as an aircraft's height.
    at, J = place(model.medium.projection, x), uniform_precision(model.half)
    descent, total, emission, mean, chi2 = scaled(times(J, x), -1.0), 0.0, 0.0, (0.0, 0.0, 0.0), 0.0
    for j in range(fits.picks.shape[1]):
        weight = fits.weights[row, j]
        if weight > 0.0:
            # Welford's update, which centres as it goes and so cancels no digits.
            distance, H = range_from(model.medium, at, vector_at(model.receivers, j))
            H = plus(free_part(H, model.half), -1.0, mean)
            residual, share = heard.times[fits.picks[row, j]] - distance - emission, weight / (total + weight)
            reduced = total * share
            total, emission, mean = total + weight, emission + share * residual, plus(mean, share, H)
            chi2 += reduced * residual * residual
            descent, J = plus(descent, reduced * residual, H), plus_outer(J, reduced, H, H)
    return _Equations(J, descent, chi2, emission, mean, total)


@subroutine
def least_squares(model: Model, heard: Heard, fits: Fits, row: int, x: Vector, steps: int) -> Solved:
    """The best position in the region for a row's firm picks, from a start at x."""
    half, prior, walk = model.half, uniform_precision(model.half), start_walk(x)
    best = _Equations(prior, (0.0, 0.0, 0.0), math.inf, 0.0, (0.0, 0.0, 0.0), 1.0)
    for _ in range(steps):
        x = walk.x
        here = _normal_equations(model, heard, fits, row, x)
        walk = walk_on(walk, here.chi2 + dot(x, times(prior, x)), here.J, here.descent, half)
        if walk.improved:
            best = here
        if walk.done:
            break
    (C, root_det), at = invert(best.J), place(model.medium.projection, walk.best_x)
    root_det *= math.sqrt(best.total_weight)
    return Solved(walk.best_x, at, best.emission, C, root_det, best.mean_gradient, best.total_weight, best.chi2)


@subroutine
def expect(model: Model, heard: Heard, solved: Solved, receiver: int, pick: int, weight: float) -> Expected:
    """The prediction for a receiver, with its own pick, of this weight, left out."""
    distance, H = range_from(model.medium, solved.at, vector_at(model.receivers, receiver))
    H = plus(free_part(H, model.half), -1.0, solved.mean_gradient)
    pull, time = times(solved.covariance, H), solved.emission + distance
    spread = max(dot(H, pull), 0.0) + 1.0 / solved.total_weight
    if weight == 0.0:
        return Expected(time, spread, pull, distance)
    grow = 1.0 / (1.0 - min(spread * weight, LEVERAGE))
    return Expected(time - (grow - 1.0) * (heard.times[pick] - time), grow * spread, scaled(pull, grow), distance)


@subroutine
def weigh(model: Model, heard: Heard, fits: Fits, row: int, solved: Solved) -> tuple[float, Vector]:
    """A row's log evidence, and the probability of each class of loudness."""
    product, log_scale = model.loudness, model.log_prior - math.log(solved.root_det)
    for j in range(fits.picks.shape[1]):
        distance = range_from(model.medium, solved.at, vector_at(model.receivers, j))[0]
        chances, pick = chances_to_hear(model, j, distance), fits.picks[row, j]
        factors = plus((1.0, 1.0, 1.0), -1.0, chances)
        if pick >= 0:
            error = heard.times[pick] - solved.emission - distance
            firm = fits.weights[row, j] > 0.0
            density = firm_density(model.errors, error, 0.0)[0] if firm else wrong_density(model.errors, error, 0.0)
            factors = scaled(chances, max(density * heard.rarity[pick], 1e-30))
        product, log_scale = times_each(product, log_scale, factors)
    total = product[0] + product[1] + product[2]
    return log_scale + math.log(total), scaled(product, 1.0 / total)


@inlined
def odds_to_hear(model: Model, receiver: int, distance: float, loudness: Vector) -> float:
    chance = dot(chances_to_hear(model, receiver, distance), loudness)
    return chance / (1.0 - chance)


@inlined
def _log_density(model: Model, error: float, spread: float, weight: float) -> float:
    if weight > 0.0:
        return log_firm_density(model.errors, error, spread)[0]
    return math.log(wrong_density(model.errors, error, spread))


@subroutine
def _reassociate(
    model: Model, heard: Heard, fits: Fits, row: int, holder: Indices, solved: Solved, loudness: Vector
) -> bool:
    """Give receivers the picks that the others favour; return whether the position needs fitting again.

    Of the changes that would move the source much, only the best is made, since it alters the case for the rest.
    """
    spare, changed = count_spare(model, fits, row), False
    boldest, boldest_gain, boldest_pick, boldest_weight = -1, NEGLIGIBLE, -1, 0.0
    for j in range(fits.picks.shape[1]):
        held, held_weight = fits.picks[row, j], fits.weights[row, j]
        if heard.starts[j] == heard.starts[j + 1] or (held_weight > 0.0 and spare <= 0):
            continue
        expected = expect(model, heard, solved, j, held, held_weight)
        odds = odds_to_hear(model, j, expected.distance, loudness)
        pick, weight, best = -1, 0.0, 1.0
        before, after = nearest_free(heard, holder, j, expected.time)
        for m in (held, before, after):
            if m >= 0:
                error, prize = heard.times[m] - expected.time, odds * heard.rarity[m]
                density, deserved = firm_density(model.errors, error, expected.spread)
                as_firm, as_wrong = prize * density, prize * wrong_density(model.errors, error, expected.spread)
                if max(as_firm, as_wrong) > best:
                    pick, weight, best = m, deserved if as_firm > as_wrong else 0.0, max(as_firm, as_wrong)
        stays_firm, stays_loose = pick == held and weight * held_weight > 0.0, weight == held_weight == 0.0
        if stays_firm or stays_loose or (held_weight == 0.0 and expected.spread < _SURE * model.errors.variance):
            changed |= pick != held or abs(weight - held_weight) > 0.1 * held_weight
            fits.picks[row, j], fits.weights[row, j] = pick, weight
        else:
            gain = math.log(best)
            if held >= 0:
                error = heard.times[held] - expected.time
                gain -= math.log(odds * heard.rarity[held]) + _log_density(model, error, expected.spread, held_weight)
            if gain > boldest_gain:
                boldest, boldest_gain, boldest_pick, boldest_weight = j, gain, pick, weight
    if boldest >= 0:
        fits.picks[row, boldest], fits.weights[row, boldest] = boldest_pick, boldest_weight
    return changed or boldest >= 0


@subroutine
def count_spare(model: Model, fits: Fits, row: int) -> int:
    """`spare_picks`, of the firm ones."""
    count = -model.fewest
    for j in range(fits.picks.shape[1]):
        count += fits.weights[row, j] > 0.0
    return count


@subroutine
def fit(model: Model, heard: Heard, fits: Fits, row: int, holder: Indices) -> float:
    """Fit a row in place, from its position and picks, using no arrival that has a holder; return its log evidence."""
    work, setbacks = SPARE_ROW, 0
    copy_row(fits, row, work)
    for j in range(fits.picks.shape[1]):
        if fits.picks[work, j] >= 0 and holder[fits.picks[work, j]] >= 0:
            fits.picks[work, j], fits.weights[work, j] = -1, 0.0
    fits.log_evidence[row] = -math.inf
    if count_spare(model, fits, work) < 0:
        return -math.inf
    for _ in range(fits.picks.shape[1] + 4):
        solved = least_squares(model, heard, fits, work, vector_at(fits.kernels, work), NEWTON_STEPS)
        fits.log_evidence[work], loudness = weigh(model, heard, fits, work, solved)
        store_kernel(fits.kernels, work, solved.x, solved.covariance)
        if fits.log_evidence[work] > fits.log_evidence[row]:
            copy_row(fits, work, row)
        else:
            setbacks += 1
        if setbacks > _SETBACKS or not _reassociate(model, heard, fits, work, holder, solved, loudness):
            break
    return fits.log_evidence[row]

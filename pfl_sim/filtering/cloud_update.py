"""One cloud's forecast times the likelihood, as PFL-M takes it: by tangents, and then by weights."""

from typing import NamedTuple

import numpy as np

from pfl_sim.filtering.clouds import Forecast, fewest_points, most_draws
from pfl_sim.filtering.kernels import corrected
from pfl_sim.filtering.model import Parts
from pfl_sim.filtering.observation import Observation
from pfl_sim.filtering.tangents import Tangent, Updated, widening
from pfl_sim.filtering.weights import Weights
from pfl_sim.flow.kernels import Kernels
from pfl_sim.flow.moments import Moments
from pfl_sim.flow.stacks import log_determinants
from pfl_sim.model.geometry import Floats, Indices

# The share of a cloud's kernels that a measurement must leave. With all of them, Lorenz-63 has the EnKF's error.
_KEPT = 0.05


class Part(NamedTuple):
    """One part of the posterior."""

    log_mass: float
    moments: Moments
    points: Floats
    weights: Floats  # they sum to 1
    noise: float  # the sampling variance of its mean, in units of its covariance
    gaussian: bool
    ess: float


def wanted_points(count: int, model: Parts) -> float:
    """The effective number of a cloud's points that a measurement must leave."""
    return min(max(_KEPT * count, fewest_points(model)), count / 2)


def _widened(forecast: Forecast, tangent: Tangent, model: Parts) -> Forecast:
    W = tangent.W
    seen = forecast._replace(
        offsets=forecast.offsets @ W.T, scatter=W @ forecast.scatter @ W.T, own=W @ forecast.own @ W.T + np.eye(len(W))
    )
    share, extra = widening(tangent.residuals(forecast.mean), seen, wanted_points(len(forecast.shares), model))
    forecast = forecast.widened(share) if share else forecast
    return forecast._replace(own=forecast.own + extra * forecast.scatter)


def _added_noise(weights: Floats, before: Floats) -> float:
    """The sampling variance that new weights give a mean, in units of the covariance."""
    return float(np.sum((weights - before) ** 2))


def linear_update(
    forecast: Forecast, gaussian: bool, tangent: Tangent, count: int, observation: Observation, rng: np.random.Generator
) -> Part:
    """Where the tangent is the likelihood itself."""
    forecast = forecast.widened(1.0) if gaussian else _widened(forecast, tangent, observation.model)
    update = Updated.of(forecast, tangent, observation.model)
    log_mass = update.weights.log_total + observation.log_likelihood(tangent.at) - tangent.logs(tangent.at)
    noise = _added_noise(update.weights.shares, forecast.shares)
    return Part(
        float(log_mass),
        update.moments,
        update.draws(count, rng),
        np.full(count, 1 / count),
        noise,
        gaussian,
        1 / (noise + 1 / count),
    )


def sampled_update(
    forecast: Forecast,
    gaussian: bool,
    tangents: list[Tangent],
    counts: Indices,
    observation: Observation,
    rng: np.random.Generator,
) -> list[Part]:
    """The modes of one cloud's posterior, one for each tangent. The first tangent is the likeliest."""
    model, total = observation.model, int(counts.sum())
    wanted, P = wanted_points(total, model), forecast.moments.covariance

    # Points from the forecast itself cover what no tangent does: a curved ridge, a heavy tail or a missed mode.
    # A tangent tells what share of them will count, and so how many it takes, and whether any number will do.
    rarity = np.exp(min(log_determinants(np.eye(len(each.W)) + each.W @ P @ each.W.T) for each in tangents) / 2)
    most = most_draws(total, model)
    spare = int(np.clip(2 * wanted * rarity, total / 2, most)) if rarity < most else 0
    wide = forecast.widened(1.0) if gaussian else forecast
    blind = wide.draws(spare, model, rng)
    blind_logs = observation.log_likelihood(blind) if spare else np.empty(0)
    enough = (
        blind_logs.max(initial=-np.inf) > -np.inf
        and Weights.from_logs(blind_logs).ess * max(total / spare, 1) >= wanted
    )
    if not (gaussian or enough):
        wide = _widened(forecast, tangents[0], model)
        if spare and not np.array_equal(wide.own, forecast.own):
            blind_logs = observation.log_likelihood(blind := wide.draws(spare, model, rng))

    updates = [Updated.of(wide, tangent, model) for tangent in tangents]
    points = np.concatenate([update.draws(count, rng) for update, count in zip(updates, counts, strict=True)])
    points, logs = np.concatenate([points, blind]), np.concatenate([observation.log_likelihood(points), blind_logs])
    # Each tangent's posterior over the forecast, which is a factor of every density here and so cancels.
    ratios = np.array(
        [tangent.logs(points) - update.weights.log_total for tangent, update in zip(tangents, updates, strict=True)]
    )
    guided = np.logaddexp.reduce(ratios + np.log(counts)[:, None])
    proposal = np.logaddexp(guided, np.log(spare))
    # A point is shared among the modes as their tangents would draw it.
    exact = ratios + np.log(counts)[:, None] - guided + logs - proposal

    modes = []
    for update, own, ratio in zip(updates, exact, ratios, strict=True):
        if not (own > -np.inf).any():
            continue
        weights, control = Weights.from_logs(own), Weights.from_logs(ratio - proposal)
        straight = Kernels(*(each[None] for each in update.moments))
        (mean,), (covariance,) = corrected(straight, points, weights.shares[None], control.shares[None], model)
        by_tangent = _added_noise(update.weights.shares, wide.shares) + _added_noise(weights.shares, control.shares)
        noise = min(by_tangent, 1 / weights.ess) if enough else by_tangent
        modes.append(
            Part(
                weights.log_total - control.log_total,
                Moments(mean, covariance),
                points,
                weights.shares,
                noise,
                False,
                weights.ess,
            )
        )
    return modes

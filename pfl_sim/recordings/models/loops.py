"""Finds the arrival times behind delays: those that share one reference, and those whose loops close."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from pfl_sim.model.arrivals import Array, Pulses
from pfl_sim.model.geometry import Floats, Indices, Mask
from pfl_sim.recordings.models.arrivals import ArrivalModel, Stretch
from pfl_sim.recordings.models.base import Solution
from pfl_sim.recordings.models.delays import DelayFrame, DelayModel
from pfl_sim.recordings.models.pieces import timed

_MOSTLY = 0.8  # of the delays
_BY_CHANCE = 0.05  # the most often that a loop of unrelated delays may close


def have_arrivals(model: DelayModel, frames: list[DelayFrame], tolerance: float) -> bool:
    """Whether most of these delays share a reference, or close loops to within `tolerance` seconds."""
    explained = total = 0
    for frame in frames:
        sensors, counts = np.unique(frame.sensor_of, return_counts=True)
        if len(sensors) <= model.unknowns and not _loops(model.pairs[sensors]):
            continue  # both models put such a source in the same place
        total += len(frame)
        if len(_references(model.pairs[sensors])):
            explained += len(frame)
        elif counts.max() == 1 or counts.mean() * tolerance < _BY_CHANCE * model.array.spacing / model.array.speed:
            groups = _closed_groups(model.pairs[frame.sensor_of], frame.delays, tolerance, len(model.array.receivers))
            explained += sum(len(group) for group in groups if _loops(model.pairs[frame.sensor_of[group]]))
    return total > 0 and explained >= _MOSTLY * total


def closing_noise(model: DelayModel, solutions: list[Solution]) -> tuple[float, int]:
    """The noise that is a delay's own, as the loops of each source's delays show it; and how many loops there were."""
    squares, loops = 0.0, 0
    for solution in solutions:
        for firm, residuals in zip(solution.firm, solution.residuals, strict=True):
            if count := _loops(model.pairs[firm]):
                squares += float(np.square(_arrivals(model.pairs[firm], residuals[firm])[2]).sum())
                loops += count
    return (squares / max(loops, 1)) ** 0.5, loops


def as_arrivals(model: DelayModel, frames: list[DelayFrame], tolerance: float) -> tuple[ArrivalModel, list[Stretch]]:
    """A frame with one reference is one stretch. Otherwise each group of delays that close their loops is one."""
    array: Array = model.array
    usage, stretches = np.bincount(model.pairs.ravel()), []
    for frame in frames:
        pairs = model.pairs[frame.sensor_of]
        if len(references := _references(pairs)):
            stretches.append(_from_reference(frame, pairs, int(references[usage[references].argmax()])))
            continue
        groups = _closed_groups(pairs, frame.delays, tolerance, len(array.receivers))
        for group in groups:
            receivers, times, _ = _arrivals(pairs[group], frame.delays[group])
            ends = np.searchsorted(receivers, pairs[group])
            pulses = Pulses(receivers, times, 0.0)
            stretches.append(Stretch(frame.frame, frame.entries[group], pulses, ends, start=frame.start))
    if not stretches:
        return ArrivalModel(array, array.crossing), []
    return timed(array, stretches)


def _references(pairs: Indices) -> Indices:
    """The receivers that are in every pair."""
    return np.flatnonzero(np.bincount(pairs.ravel()) == len(pairs))


def _from_reference(frame: DelayFrame, pairs: Indices, reference: int) -> Stretch:
    """All sources reach the reference at time 0, so it gets a pulse for each that there could be."""
    others, copies = pairs.sum(axis=1) - reference, np.bincount(frame.sensor_of).max()
    receiver_of = np.concatenate([others, np.full(copies, reference)])
    times = np.concatenate([np.where(pairs[:, 1] == reference, frame.delays, -frame.delays), np.zeros(copies)])
    order = np.lexsort((times, receiver_of))
    ends = order.argsort()[: len(others), None].repeat(2, axis=1)
    pulses = Pulses(receiver_of[order], times[order], 0.0, reference if copies > 1 else -1)
    return Stretch(frame.frame, frame.entries, pulses, ends, start=frame.start)


def _parts(pairs: Indices) -> Indices:
    """For each pair, which connected part of their graph it is in."""
    links = np.zeros((pairs.max() + 1,) * 2, np.bool_)
    links[*pairs.T] = True
    return connected_components(links, directed=False)[1][pairs[:, 0]]


def _loops(pairs: Indices) -> int:
    return len(pairs) - len(np.unique(pairs)) + len(np.unique(_parts(pairs))) if len(pairs) else 0


def _arrivals(pairs: Indices, delays: Floats) -> tuple[Indices, Floats, Floats]:
    """The receivers, the arrival times whose differences are nearest to these delays, and what is left of each."""
    receivers, ends = np.unique(pairs, return_inverse=True)
    a, b = ends.reshape(-1, 2).T
    laplacian = np.diag(np.bincount(ends.ravel()).astype(float))
    laplacian[a, b] = laplacian[b, a] = -1
    sums = np.bincount(a, delays, len(receivers)) - np.bincount(b, delays, len(receivers))
    times = np.linalg.lstsq(laplacian, sums, rcond=1e-10)[0]
    return receivers, times, delays - (times[a] - times[b])


def _closed_groups(pairs: Indices, delays: Floats, tolerance: float, receivers: int) -> list[Indices]:
    """Sets of delays that are each the differences of one set of arrivals. A delay is in one of them at most."""
    single = len(np.unique(pairs @ (receivers, 1))) == len(pairs)
    if single and np.abs(_arrivals(pairs, delays)[2]).max() <= tolerance:
        parts = _parts(pairs)
        return [np.flatnonzero(parts == part) for part in np.unique(parts)]
    # Each delay both ways round, so that arrival[tails] = arrival[heads] + steps.
    tails, heads, steps = np.concatenate(pairs.T), np.concatenate(pairs.T[::-1]), np.concatenate([delays, -delays])
    free, groups = np.ones(len(delays), np.bool_), []
    for seed in range(len(delays)):
        if free[seed]:
            group = _grow(seed, tails, heads, steps, free, tolerance)
            if len(group) > 1:
                free[group] = False
                groups.append(np.sort(group))
    return groups


def _grow(seed: int, tails: Indices, heads: Indices, steps: Floats, free: Mask, tolerance: float) -> Indices:
    """From one delay, add the receiver whose arrival most of the others agree on, for as long as two do."""
    arrivals, group, usable = np.full(tails.max() + 1, np.nan), [seed], np.tile(free, 2)
    arrivals[heads[seed]], arrivals[tails[seed]] = 0.0, steps[seed]
    while len(links := np.flatnonzero(usable & np.isnan(arrivals[tails]) & ~np.isnan(arrivals[heads]))):
        implied = arrivals[heads[links]] + steps[links]
        # One sort serves all receivers, once each has a range of its own.
        keys = implied + tails[links] * 4 * (np.abs(implied).max() + tolerance)
        order = keys.argsort()
        ends = np.searchsorted(keys[order], keys[order] + 2 * tolerance, side="right")
        first = int((ends - np.arange(len(order))).argmax())
        agreeing = order[first : ends[first]]
        agreeing = agreeing[np.unique(heads[links[agreeing]], return_index=True)[1]]
        receiver = tails[links[agreeing[0]]]
        if len(agreeing) < max(2, len(np.unique(heads[links[tails[links] == receiver]])) / 2):
            break
        arrivals[receiver] = implied[agreeing].mean()
        group += (links[agreeing] % len(free)).tolist()
    return np.array(group)

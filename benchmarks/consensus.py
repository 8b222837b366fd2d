"""The baseline that a practitioner would write instead: sample consensus, in vectorised NumPy.

Draw triples of measurements, solve each for a point, refine the best by least squares with
re-association, and keep points greedily by evidence. Each round draws only from the measurements that are
still unexplained, which is worth far more than drawing more triples. It uses none of pflsim's inference.
"""

import numpy as np

from pfl_sim.model.geometry import Delays, Floats, Indices, Mask, Setup

_SOLVE_STEPS, _REFINE_STEPS = 5, 3
_REFINED, _TRIPLES_FOR_ONE_MORE = 24, 100  # candidates in each round


def consensus(setup: Setup, delays: Delays, rng: np.random.Generator, triples: int, patience: int) -> Floats:
    """Positions of the sources. Rounds of `triples` go on until `patience` of them in a row find nothing."""
    frame = _Frame(setup.centred, [np.sort(values) * setup.speed for values in delays])
    pool, kept, fruitless, best = np.empty((3, 0)), np.empty((3, 0)), 0, 0.0
    free = np.ones(len(frame.ranges), bool)
    while fruitless < patience and frame.could_hold_a_source(free):
        points = frame.solve_triples(free, triples, rng)
        points, evidence, _ = frame.refine(frame.most_promising(points, triples), np.ones_like(free))
        fruitless += 1
        if (evidence > 0).any():
            # Choosing afresh from all rounds lets a real source displace a ghost made of its measurements.
            pool = np.hstack([pool, points[:, evidence > 0]])
            pool = pool[:, np.unique(np.round(pool[0] / frame.sigma, 1), return_index=True)[1]]
            chosen, left, total = frame.choose(pool)
            if total > best + 1:
                kept, free, best, fruitless = chosen, left, total, 0
    return kept.T + setup.region.centre


def _solve(J: Floats, g: Floats) -> tuple[Floats, Floats]:
    """J⁻¹g and det J for symmetric J (3, 3, n): Cramer's rule is several times faster than LAPACK here."""
    (a, b, c), (_, d, e), (_, _, f) = J
    A, B, C, D, E, F = d * f - e * e, c * e - b * f, b * e - c * d, a * f - c * c, b * c - a * e, a * d - b * b
    determinant = np.maximum(a * A + b * B + c * C, 1e-300)
    x, y, z = g / determinant
    return np.array([A * x + B * y + C * z, B * x + D * y + E * z, C * x + E * y + F * z]), determinant


class _Frame:
    """Points are (3, n) throughout, so that every operation runs along a long axis."""

    def __init__(self, setup: Setup, ranges: list[Floats]) -> None:
        self.setup, self.sigma, region = setup, setup.range_std, setup.region
        self.half, self.free_axes = region.upper[:, None], region.free[:, None, None]
        self.damping = np.diag(np.where(region.free, 12 * (self.sigma / np.maximum(region.sides, 1e-9)) ** 2, 1))
        self.ranges = np.concatenate(ranges)
        self.sensor_of = np.repeat(np.arange(len(ranges)), [len(values) for values in ranges])
        # Sensors are laid end to end on one line, so that one search finds every nearest measurement.
        self.offsets = 8 * setup.baselines.max() * np.arange(len(ranges))[:, None]
        self.line = self.ranges + self.offsets[self.sensor_of, 0]
        p_d, self.clutter = min(setup.p_d, 1 - 1e-6), max(setup.clutter_mean, 1e-6)
        self.odds, root = p_d / (1 - p_d), np.sqrt(2 * np.pi) * self.sigma
        self.gains = np.log(self.odds * 2 * setup.baselines / (self.clutter * root))[:, None]
        expected = max((len(self.ranges) / len(ranges) - self.clutter) / p_d, 0.3)
        self.log_unseen = np.log(expected) + len(ranges) * np.log(1 - p_d)
        self.log_prior = self.log_unseen + np.log(root**region.dimension / region.volume)

    def could_hold_a_source(self, free: Mask) -> bool:
        counts = np.bincount(self.sensor_of[free])
        log_odds = self.log_unseen + np.log1p(self.odds * counts / self.clutter).sum()
        return np.count_nonzero(counts) >= self.setup.region.dimension and log_odds > np.log(1e-3)

    def solve_triples(self, free: Mask, count: int, rng: np.random.Generator) -> Floats:
        counts = np.bincount(self.sensor_of[free])
        heard = np.flatnonzero(counts)
        sensors = heard[rng.random((len(heard), count)).argsort(axis=0)[: self.setup.region.dimension]]
        drawn = (np.cumsum(counts) - counts)[sensors] + (rng.random(sensors.shape) * counts[sensors]).astype(int)
        measured = self.ranges[free][drawn]
        receivers = np.ascontiguousarray(self.setup.sensors[sensors].transpose(3, 2, 0, 1))
        points = self.half * rng.uniform(-0.5, 0.5, (3, count))
        for _ in range(_SOLVE_STEPS):
            offsets = points[:, None, None] - receivers
            distances = np.sqrt(np.einsum("ipsn,ipsn->psn", offsets, offsets)) + 1e-30
            offsets /= distances
            residuals = measured - distances[0] + distances[1]
            points = self._step(points, offsets[:, 0] - offsets[:, 1], residuals, 1.0)[0]
        return points[:, np.abs(residuals).max(axis=0) < 30 * self.sigma]

    def _step(self, points: Floats, H: Floats, residuals: Floats, weights: Floats | float) -> tuple[Floats, Floats]:
        H = H * self.free_axes
        weighted = H * weights
        J = np.einsum("isn,jsn->ijn", weighted, H) + self.damping[..., None]
        step, determinant = _solve(J, np.einsum("isn,sn->in", weighted, residuals))
        return np.clip(points + step, -self.half, self.half), determinant

    def _nearest(self, points: Floats, free: Mask) -> tuple[Floats, Indices, Floats]:
        """Unit vectors from the receivers, and for each sensor the nearest free measurement and its residual."""
        offsets = points[:, None] - self.setup.receivers.T[..., None]
        distances = np.sqrt(np.einsum("irn,irn->rn", offsets, offsets)) + 1e-30
        a, b = self.setup.pairs.T
        predicted, line = distances[a] - distances[b] + self.offsets, self.line[free]
        nearest = np.searchsorted((line[1:] + line[:-1]) / 2, predicted)
        return offsets / distances, np.flatnonzero(free)[nearest], line[nearest] - predicted

    def most_promising(self, points: Floats, triples: int) -> Floats:
        residuals = self._nearest(points, np.ones(len(self.ranges), bool))[2]
        support = np.maximum(self.gains - 0.5 * (residuals / (3 * self.sigma)) ** 2, 0).sum(axis=0)
        return points[:, np.argsort(-support)[: _REFINED + triples // _TRIPLES_FOR_ONE_MORE]]

    def refine(self, points: Floats, free: Mask, steps: int = _REFINE_STEPS) -> tuple[Floats, Floats, Indices]:
        """Refined points, their log evidence, and their measurements (-1 for a miss). The gate narrows."""
        a, b = self.setup.pairs.T
        for width in (3.0, 2.0, 1.0, 1.0)[-steps - 1 :]:
            bearings, nearest, residuals = self._nearest(points, free)
            gains = self.gains - 0.5 * (residuals / (width * self.sigma)) ** 2
            points, determinant = self._step(points, bearings[:, a] - bearings[:, b], residuals, gains > 0)
        evidence = self.log_prior + np.maximum(gains, 0).sum(axis=0) - 0.5 * np.log(determinant)
        return points, evidence, np.where(gains > 0, nearest, -1)

    def choose(self, pool: Floats) -> tuple[Floats, Mask, float]:
        free, kept, total = np.ones(len(self.ranges), bool), [], 0.0
        pool, evidence, picks = self.refine(pool, free, steps=0)
        stale = np.zeros(len(evidence), bool)
        while evidence.max() > 0 and free.any():
            best = evidence.argmax()
            if stale[best]:
                # Only now is it worth refitting the candidates that have lost a measurement.
                pool[:, stale], evidence[stale], picks[:, stale] = self.refine(pool[:, stale], free, steps=1)
                stale[:] = False
                continue
            kept.append(pool[:, best].copy())
            total += evidence[best]
            free[picks[picks[:, best] >= 0, best]] = False
            lost = ((picks >= 0) & ~free[picks]).sum(axis=0)
            evidence[(lost > 0) & ((picks >= 0).sum(axis=0) - lost < self.setup.region.dimension)] = -np.inf
            evidence[best] = -np.inf
            stale = (lost > 0) & (evidence > 0)
        return np.reshape(kept, (-1, 3)).T, free, total

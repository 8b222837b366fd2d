"""The paper's model: each pair of receivers measures its delays with errors of its own."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from pfl_sim.inference.estimate import Estimate
from pfl_sim.inference.estimator import estimate
from pfl_sim.inference.methods import Method
from pfl_sim.inference.paper.delays.sensor_loop import clutter_intensities, detection_probability
from pfl_sim.inference.search.delays.selection import likeliest_pairs
from pfl_sim.model.geometry import Delays, Floats, Indices, Mask, Setup
from pfl_sim.model.listening import OFFLINE, receivers_off
from pfl_sim.model.position_fit import fit_ranges
from pfl_sim.recordings.models.base import RANK_TOLERANCE, Known, Model, Piece, Rates, Solution
from pfl_sim.streams import generator

_FIRST_P_D = 0.9
_PRIOR_PAIRS = 10.0  # what that guess is worth


@dataclass(frozen=True, eq=False)
class DelayFrame(Piece):
    """A frame's delays, by sensor and then by value. `entries` has a row for each: itself, or its two arrivals."""

    sensor_of: Indices
    delays: Floats  # s

    def __len__(self) -> int:
        return len(self.delays)

    def sources_of(self, solution: Solution) -> Indices:
        holders = solution.holders(len(self))[:-1]
        return holders if self.entries.ndim == 1 else np.repeat(holders[:, None], 2, axis=1)

    def negated(self) -> Self:
        order = np.lexsort((-self.delays, self.sensor_of))
        return replace(self, entries=self.entries[order], delays=-self.delays[order])


@dataclass(frozen=True, eq=False)
class DelayModel(Model[DelayFrame]):
    name = "delays"
    timed = False

    pairs: Indices
    noise: float = 1.0  # s
    p_d: float = _FIRST_P_D
    clutter_mean: float = 1.0
    p_d_is_fitted: bool = False  # it would fall until any few delays made a source, unless such sources were dropped

    @property
    def noise_std(self) -> float:
        return self.noise

    @cached_property
    def setup(self) -> Setup:
        """In local metres. A curved region is searched within its bounding box."""
        array = self.array
        box = array.space.bounding_box
        return Setup(array.receivers, self.pairs, box, array.propagation, self.noise, self.p_d, self.clutter_mean)

    def across(self, values: Floats) -> Floats:
        return values[:, self.pairs[:, 0]] - values[:, self.pairs[:, 1]]

    def restarted(self, noise_std: float, pieces: list[DelayFrame], known: Known) -> Self:
        heard = sum(len(np.unique(piece.sensor_of)) for piece in pieces)
        listening = sum(int(self._reporting(piece).sum()) for piece in pieces)
        each = sum(map(len, pieces)) / heard
        clutter = 0.02 * each + 0.5 * (each - 1) if known.clutter_mean is None else known.clutter_mean
        p_d = known.p_d or _FIRST_P_D * heard / listening
        return replace(self, noise=noise_std, p_d=p_d, clutter_mean=clutter, p_d_is_fitted=known.p_d is None)

    def with_noise(self, noise_std: float) -> Self:
        return replace(self, noise=noise_std)

    def _reporting(self, piece: DelayFrame) -> Mask:
        """The pairs whose receivers both have some delay in the frame."""
        return np.asarray(np.isin(self.pairs, self.pairs[piece.sensor_of]).all(axis=1))

    def listening(self, piece: DelayFrame) -> tuple[Mask, int]:
        """The pairs that count in a frame, and how many receivers were off."""
        off = receivers_off(self.setup, piece.sensor_of)
        return np.asarray(~off[self.pairs].any(axis=1)), int(off.sum())

    def corrected(self, piece: DelayFrame) -> Floats:
        late = self.corrections.lateness(np.arange(len(self.array.receivers)), piece.start)
        return (piece.delays - self.across(late[None])[0, piece.sensor_of]) * self.corrections.pace(piece.start)

    def solve(self, piece: DelayFrame, method: Method, seed: int) -> Solution:
        (listening, off), measured = self.listening(piece), self.corrected(piece)
        setup = replace(self.setup, pairs=self.pairs[listening]) if off else self.setup
        delays = np.split(measured, np.searchsorted(piece.sensor_of, np.flatnonzero(listening)[1:]))
        found = estimate(setup, delays, method, generator(seed))
        picks = np.full((len(found.positions), len(self.pairs)), -1)
        picks[:, listening] = _nearest_picks(setup, delays, found) if found.picks is None else found.picks
        log_evidence, rows = found.log_evidence + off * math.log(OFFLINE), np.lexsort(found.positions.T[::-1])
        if self.p_d_is_fitted and (unchecked := self._unchecked(piece, picks[rows] >= 0)).any():
            if found.log_evidences is not None:
                log_evidence = max(log_evidence - float(found.log_evidences[rows[unchecked]].sum()), 0.0)
            rows = rows[~unchecked]
        picks, space = picks[rows], self.array.space
        positions, covariances = found.positions[rows], found.covariances[rows]
        rivals = np.full_like(positions, np.nan) if found.rivals is None else found.rivals[rows]
        if space.geography is not None and len(rows):
            rivals = np.where(np.isnan(rivals), np.nan, space.to_map(np.nan_to_num(rivals)))
            positions, covariances = self._onto_map(positions, covariances, picks, measured)
        predicted = self.across(self.array.travel_times(positions))
        places = np.where(picks >= 0, picks, _nearest_free(piece.sensor_of, measured, picks, predicted))
        residuals = np.where(places >= 0, measured[places] - predicted, np.nan)
        weights = (picks >= 0) / self.noise**2
        existence, crowded = found.existence[rows], found.diagnostics.crowded
        return Solution(
            positions, covariances, existence, rivals, places, weights, residuals, log_evidence, crowded=crowded
        )

    def _unchecked(self, piece: DelayFrame, picked: Mask) -> Mask:
        """Sources that rest on the fewest receivers that fix any position, where others would have served as well."""
        in_frame = len(np.unique(self.pairs[piece.sensor_of]))
        receivers = np.array([len(np.unique(self.pairs[own])) for own in picked])
        passed_over = 2 if len(picked) == 1 else 1
        return (receivers <= self.unknowns + 1) & (in_frame - receivers >= passed_over)

    def _onto_map(self, local: Floats, covariances: Floats, picks: Indices, measured: Floats) -> tuple[Floats, Floats]:
        """Sources of the bounding box, fitted again within the curved region if they are outside it."""
        space, region = self.array.space, self.array.space.region
        positions = space.to_map(local)
        inverse = np.linalg.inv(space.jacobian(positions)) * region.free[:, None]
        for row in np.flatnonzero(((positions < region.lower) | (positions > region.upper)).any(axis=1)):
            positions[row] = self._refit(np.clip(positions[row], region.lower, region.upper), picks[row], measured)
        return positions, inverse @ covariances @ inverse.transpose(0, 2, 1)

    def _refit(self, start: Floats, picks: Indices, measured: Floats) -> Floats:
        if not (own := picks >= 0).any():
            return start
        (a, b), ranges = self.pairs[own].T, measured[picks[own]] * self.array.speed
        return fit_ranges(self.array, lambda rows: rows[a] - rows[b], ranges, start, self.setup.range_std)

    def learnt(self, pieces: list[DelayFrame], solutions: list[Solution | None], known: Known) -> Self:
        picks = chances = listened = spare = 0
        squares = 0.0
        for piece, solution in zip(pieces, solutions, strict=True):
            sensors = int(self.listening(piece)[0].sum())
            listened += sensors
            if solution is not None:
                picks, chances = picks + int(solution.firm.sum()), chances + sensors * len(solution)
                spare += int(self.spare(solution.firm).sum())
                squares += self.least_squares_left(solution)
        noise = self.noise if known.noise or not spare else max(math.sqrt(squares / spare), known.finest)
        p_d = (picks + _PRIOR_PAIRS * _FIRST_P_D) / (chances + _PRIOR_PAIRS)
        clutter = (sum(map(len, pieces)) - picks + 1) / listened  # the posterior mean under a flat prior
        if max(map(len, pieces)) <= self.unknowns:
            p_d, clutter = 1.0, 0.0  # the textbook problem, which has no answer unless its delays are believed
        clutter = clutter if known.clutter_mean is None else known.clutter_mean
        return replace(self, noise=noise, p_d=known.p_d or p_d, clutter_mean=clutter)

    def least_squares_left(self, solution: Solution) -> float:
        """The squared residuals, in s². A source is reported amid its likely picks, not where its best ones put it."""
        unit = solution.firm.astype(float)
        H, residuals = self.sensitivities(solution.positions, unit), self.whitened(solution.residuals, unit)[..., None]
        return float(np.square(residuals - H @ (np.linalg.pinv(H, rcond=RANK_TOLERANCE) @ residuals)).sum())

    def log_likelihood_of_clutter(self, piece: DelayFrame) -> float:
        densities = clutter_intensities(self.setup)[piece.sensor_of] * self.array.speed
        return float(np.log(densities).sum() - self.clutter_mean * self._reporting(piece).sum())

    def most_spare(self, piece: DelayFrame) -> int:
        return len(np.unique(piece.sensor_of)) - self.unknowns

    def rates(self, pieces: list[DelayFrame], solutions: list[Solution]) -> Rates:
        each = np.ones(len(self.array.receivers))
        return Rates(self.p_d * each, self.clutter_mean * each)


def _nearest_free(sensor_of: Indices, measured: Floats, picks: Indices, predicted: Floats) -> Indices:
    """For each source and sensor, the nearest delay that no source has picked, or -1."""
    nearest, free = np.full(picks.shape, -1), np.setdiff1d(np.arange(len(measured)), picks)
    for source, own in enumerate(predicted):
        # The last one written wins.
        farthest_first = free[np.argsort(-np.abs(measured[free] - own[sensor_of[free]]), kind="stable")]
        nearest[source, sensor_of[farthest_first]] = farthest_first
    return nearest


def _nearest_picks(setup: Setup, delays: Delays, found: Estimate) -> Indices:
    """The likeliest measurement of each source and sensor, for the methods that never commit to one."""
    gradients = setup.range_difference_gradients(found.positions)
    variances = setup.range_std**2 + np.einsum("jsa,jab,jsb->js", gradients, found.covariances, gradients)
    p_d = detection_probability(setup)
    odds = p_d / (1 - p_d) / clutter_intensities(setup)
    misses = [
        values * setup.speed - own[:, None]
        for values, own in zip(delays, setup.range_differences(found.positions).T, strict=True)
    ]
    return likeliest_picks(
        misses, variances, [np.full(miss.shape, own) for miss, own in zip(misses, odds, strict=True)]
    )


def likeliest_picks(misses: list[Floats], variances: Floats, odds: list[Floats]) -> Indices:
    """Each sensor's best assignment, from each source's miss of each measurement and its odds for a unit of miss."""
    picks, first = np.full(variances.shape, -1), 0
    for s, miss in enumerate(misses):
        variance = variances[:, s, None]
        log_odds = np.log(odds[s] / np.sqrt(2 * np.pi * variance)) - 0.5 * miss**2 / variance
        picks[:, s] = likeliest_pairs(log_odds, first)
        first += miss.shape[1]
    return picks

"""Finds places for labels around their points, so that none hides a point, a bar or another label. All is in points."""

from typing import NamedTuple

import numpy as np

from pfl_sim.model.geometry import Floats, Mask

_DISTANCES = (7, 14, 22, 32, 44, 58, 74, 92, 112, 140)
_ANGLES = np.radians([0, 180, 25, -25, 155, -155, 50, -50, 130, -130, 75, -75, 105, -105])
_OFFSETS = np.array([(far * np.cos(angle), far * np.sin(angle)) for far in _DISTANCES for angle in _ANGLES])
_MARKER, _GAP = 4.5, 1.0  # a marker's radius; the least space around a label
_LEADER_DOTS = 24  # a leader line is tested as so many dots
_ORDERS, _SWEEPS = 6, 4

# What a place costs, beside its distance from its point.
_OUTSIDE, _HIDING, _ON_BAR, _CROSSING = 1e5, 1e4, 40.0, 60.0


class Boxes(NamedTuple):
    """Corners, as (..., 2)."""

    lower: Floats
    upper: Floats

    @classmethod
    def around(cls, points: Floats, radius: float) -> "Boxes":
        return cls(points - radius, points + radius)

    def at(self, index: int) -> "Boxes":
        return Boxes(self.lower[index], self.upper[index])

    def meet(self, others: "Boxes") -> Mask:
        """(these..., others...): whether each two overlap."""

        def along(axis: int) -> Mask:
            starts_before = np.less_equal.outer(self.lower[..., axis], others.upper[..., axis])
            return starts_before & np.greater_equal.outer(self.upper[..., axis], others.lower[..., axis])

        return along(0) & along(1)


class _Places(NamedTuple):
    """Where one label could go: an entry for each of `_OFFSETS`."""

    boxes: Boxes
    leaders: Boxes  # (places, dots)
    costs: Floats  # as if there were no other label


def label_offsets(centres: Floats, sizes: Floats, bars: Boxes, frame: Boxes) -> Floats:
    """From each point to the middle of its label's near end. A label with a negative x offset lies to the left."""
    places = [_places(label, centres, sizes[label], bars, frame) for label in range(len(centres))]
    rng = np.random.default_rng(0)
    tries = (_settle(places, rng.permutation(len(places)).tolist()) for _ in range(_ORDERS))
    best = min(tries, key=lambda chosen: sum(_costs(places, label, chosen)[at] for label, at in chosen.items()))
    return _OFFSETS[[best[label] for label in range(len(places))]]


def _places(label: int, centres: Floats, size: Floats, bars: Boxes, frame: Boxes) -> _Places:
    (width, height), centre = size, centres[label]
    corners = centre + _OFFSETS - np.where(_OFFSETS[:, :1] < 0, (width, height / 2), (0, height / 2))
    boxes = Boxes(corners - _GAP, corners + size + _GAP)
    leaders = Boxes.around(centre + np.linspace(0, _OFFSETS, _LEADER_DOTS, axis=1), _GAP)
    other_markers = Boxes.around(np.delete(centres, label, axis=0), _MARKER)
    costs = (
        np.linalg.norm(_OFFSETS, axis=1)
        + _OUTSIDE * ((boxes.lower < frame.lower) | (boxes.upper > frame.upper)).any(axis=1)
        + _HIDING * boxes.meet(other_markers).sum(axis=1)
        + _ON_BAR * boxes.meet(bars).sum(axis=1)
        + _CROSSING * leaders.meet(other_markers).any(axis=1).sum(axis=1)
    )
    return _Places(boxes, leaders, costs)


def _settle(places: list[_Places], order: list[int]) -> dict[int, int]:
    """Each label in turn takes its best place given the others', until none moves."""
    chosen: dict[int, int] = {}
    for _ in range(_SWEEPS):
        before = dict(chosen)
        for label in order:
            chosen[label] = int(_costs(places, label, chosen).argmin())
        if chosen == before:
            break
    return chosen


def _costs(places: list[_Places], label: int, chosen: dict[int, int]) -> Floats:
    """Of each of a label's places, with the other labels where they were `chosen` to be."""
    own, others = places[label], [(places[other], at) for other, at in chosen.items() if other != label]
    if not others:
        return own.costs
    boxes = _stacked([other.boxes.at(at) for other, at in others])
    leaders = _stacked([other.leaders.at(at) for other, at in others])
    crossings = own.leaders.meet(boxes).any(axis=1).sum(axis=1) + own.boxes.meet(leaders).any(axis=2).sum(axis=1)
    return own.costs + _HIDING * own.boxes.meet(boxes).sum(axis=1) + _CROSSING * crossings


def _stacked(boxes: list[Boxes]) -> Boxes:
    return Boxes(np.array([box.lower for box in boxes]), np.array([box.upper for box in boxes]))

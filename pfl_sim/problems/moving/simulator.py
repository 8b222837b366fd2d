"""Draws moving sources, and a frame of delays at each step."""

from dataclasses import dataclass

import numpy as np

from pfl_sim.model.geometry import Floats, Region, Setup
from pfl_sim.model.simulator import Scene, simulate
from pfl_sim.model.track_metric import Paths


@dataclass(frozen=True)
class Traffic:
    """How many sources there are, and how they move."""

    sources: int
    crossings: int  # pairs of them that are in one place at the middle frame
    frames: int
    frame_period: float
    speed_std: float  # on each axis, at the middle frame
    acceleration_std: float


@dataclass(frozen=True, eq=False)
class MovingScene:
    """One draw. A tracker is given `times` and each frame's `delays`, and nothing else of it."""

    times: Floats
    frames: list[Scene]  # whose sources are in the order of their labels
    truth: Paths  # by frame, and then by label


def simulate_moving(setup: Setup, traffic: Traffic, rng: np.random.Generator, box: Region | None = None) -> MovingScene:
    """The sources keep to the `box`, or else to the whole region."""
    moving, measuring = rng.spawn(2)
    return observe(
        setup,
        np.arange(traffic.frames, dtype=float) * traffic.frame_period,
        draw_paths(box or setup.region, traffic, moving),
        measuring,
    )


def observe(setup: Setup, times: Floats, positions: Floats, rng: np.random.Generator) -> MovingScene:
    """The frames of sources at `positions`, (frames, sources, 3), which are NaN where a source is absent."""
    present = ~np.isnan(positions[..., 0])
    frames, labels = np.nonzero(present)
    scenes = [simulate(setup, points[there], rng) for points, there in zip(positions, present, strict=True)]
    return MovingScene(times, scenes, Paths(labels, frames, positions[present]))


def draw_paths(region: Region, traffic: Traffic, rng: np.random.Generator) -> Floats:
    """Every source is uniform in the region at the middle frame, and moves from there into the future and the past.

    One in three is there from the first frame, and the rest appear in the first third. They vanish likewise, or on
    leaving the region.
    """
    count, middle = traffic.sources, traffic.frames // 2
    places = region.lower + region.sides * rng.random((count, 3))
    places[1 : 2 * traffic.crossings : 2] = places[: 2 * traffic.crossings : 2]
    velocities = traffic.speed_std * rng.standard_normal((count, 3)) * region.free
    earlier = _move(region, traffic, places, -velocities, middle, rng)
    later = _move(region, traffic, places, velocities, traffic.frames - middle - 1, rng)
    return np.concatenate([earlier[::-1], places[None], later])


def _move(
    region: Region, traffic: Traffic, places: Floats, velocities: Floats, steps: int, rng: np.random.Generator
) -> Floats:
    """The next positions under white-noise acceleration, drawn exactly; NaN once a source has vanished."""
    period = traffic.frame_period
    scale = traffic.acceleration_std * np.sqrt(period)
    kicks, bends = scale * rng.standard_normal((2, steps, *places.shape)) * region.free
    after = velocities + np.cumsum(kicks, axis=0)
    # A step's mean velocity is halfway between its ends, plus a Brownian bridge's mean, of 1/12 of a kick's variance.
    positions = places + period * np.cumsum(after - kicks / 2 + bends / np.sqrt(12), axis=0)
    outside = ((positions < region.lower) | (positions > region.upper)).any(axis=2)
    gone = np.arange(steps)[:, None] >= steps * rng.uniform(1 / 3, 4 / 3, len(places))
    positions[gone | (np.cumsum(outside, axis=0) > 0)] = np.nan
    return positions

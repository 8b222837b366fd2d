"""Checks that need no estimate: of the array's geometry, and of delays against what it allows."""

import numpy as np

from pfl_sim.errors import InputError, warn
from pfl_sim.files.measurements import Recording
from pfl_sim.model.geometry import Floats, Mask, Setup
from pfl_sim.model.tdoa import range_difference_gradients, range_differences

ORDINARY_NOISE = 5.0  # standard deviations past baseline / speed
MIRROR_CHI2 = 7.4  # a mirror image that fits this much worse has odds of 1 in 40
OVERRIDE = "If the input is right as it is, add --no-checks."


def usable_delays(recording: Recording, setup: Setup, strict: bool) -> Mask:
    """Which delays go to the estimator: not the impossible ones, nor second listings of a frame."""
    source, delays = recording.table.source, recording.delays
    longest = setup.baselines[recording.sensor_of] / setup.speed
    impossible = np.abs(delays) > longest + ORDINARY_NOISE * setup.noise_std
    count = int(impossible.sum())
    if strict:
        _refuse_degrees(setup, mostly_impossible=2 * count > len(delays))
    if count:
        first = recording.table.lines[int(recording.rows[impossible].min())]
        found = (
            f"{source}: {count} of {len(delays)} delays are impossible, far longer than baseline / speed "
            f"(the first on {recording.table.row_word} {first})"
        )
        causes = _likely_causes(float(np.quantile(np.abs(delays) / longest, 0.9)), setup.speed)
        if strict and 2 * count > len(delays):
            raise InputError(f"{found}. {causes} {OVERRIDE}")
        warn(f"{found}, and count as clutter" + (f". {causes}" if 5 * count > len(delays) else ""))
    return ~impossible & ~_second_listings(recording)


def _likely_causes(excess: float, speed: float) -> str:
    if excess < 30:
        return f"Is the speed wrong? They allow about {speed / excess:.3g} m/s at most. Is their unit seconds?"
    unit = "milliseconds (--tdoa-unit ms)" if excess < 2e3 else "microseconds (--tdoa-unit us)"
    return (
        f"They are about {excess:.2g} times too long. Is their unit {unit} or samples (--tdoa-unit 48000Hz, "
        "with your rate)? Are the speed in m/s and the receivers in metres?"
    )


def _refuse_degrees(setup: Setup, mostly_impossible: bool) -> None:
    used = setup.sensors.reshape(-1, 3)
    across, height = np.ptp(used[:, :2], axis=0).max(), np.ptp(used[:, 2])
    nearer, farther = np.sort(np.abs(used[:, :2]).max(axis=0))
    like_a_map = nearer <= 90 and farther <= 360 and 0 < across < min(3.0, farther / 5)
    # A small array can truly stand at such numbers, so something else must be odd as well.
    if like_a_map and (mostly_impossible or across < setup.range_std or height > 50 * across):
        raise InputError(
            f"the receivers' x and y look like degrees of longitude and latitude: they span only {across:.3g}, "
            f"near ({used[0, 0]:g}, {used[0, 1]:g}). Project them, and the region, to metres. {OVERRIDE}"
        )


def _second_listings(recording: Recording) -> Mask:
    """Repeats in frames where nearly every delay has one, as when both (a, b) and (b, a) are listed.

    An occasional repeat stays: two sources can have the same delay to the nearest sample.
    """
    frame_of, repeat = recording.frame_of, np.zeros(len(recording.delays), np.bool_)
    repeat[1:] = (np.diff(frame_of) == 0) & (np.diff(recording.sensor_of) == 0) & (np.diff(recording.delays) == 0)
    repeat &= (np.bincount(frame_of, weights=repeat) > 0.4 * np.bincount(frame_of))[frame_of]
    if repeat.any():
        warn(f"{recording.table.source}: {int(repeat.sum())} delays repeat others of their frame, and are used once")
    return repeat


def directions_fixed(gradients: Floats, setup: Setup) -> int:
    """How many of the free coordinates sensors with these gradients determine."""
    free = gradients[:, setup.region.free]
    return int(np.linalg.matrix_rank(free, tol=1e-9)) if len(free) else 0


def fits_mirrored(points: Floats, setup: Setup, sensors: Floats) -> Mask:
    """Whether each point's mirror image is in the region, and these sensors cannot tell the two apart."""
    images, region = setup.mirror(points), setup.region
    misfit = (range_differences(images, sensors) - range_differences(points, sensors)) / setup.range_std
    inside = ((images >= region.lower) & (images <= region.upper)).all(axis=-1)
    return inside & ((misfit**2).sum(axis=-1) < MIRROR_CHI2)


def warn_about_geometry(setup: Setup) -> None:
    if setup.range_std > setup.baselines.max():
        warn(f"the noise amounts to {setup.range_std:.3g} m, more than the longest baseline; is it in seconds?")
        return
    region = setup.region
    points = region.lower + region.sides * np.random.default_rng(0).random((64, 3))
    fixed = max(
        directions_fixed(gradients, setup) for gradients in range_difference_gradients(points[:8], setup.sensors)
    )
    if fixed < region.dimension:
        warn(
            f"too few independent pairs to fix a position: they determine {fixed} of {region.dimension} "
            "coordinates. Add receivers off the array's line, or fix a coordinate with equal bounds in --region"
        )
        return
    far_apart = np.linalg.norm(setup.mirror(points) - points, axis=1) > 0.1 * region.sides[region.free].min()
    if (fits_mirrored(points, setup, setup.sensors) & far_apart).mean() > 0.05:
        warn(
            "the array is flat and the region lies on both sides of it, so a source has a mirror solution that "
            "fits as well. Limit --region to one side"
        )

"""The numbers that people and programs write for "missing", told from the same numbers as measurements."""

import numpy as np

from pfl_sim.errors import warn
from pfl_sim.model.geometry import Floats, Indices, Mask

_NINES = [10.0**digits - last for digits in range(2, 11) for last in (1, 0.1, 0.01, 0.001)]
_INTEGER_ENDS = [-(2**15), 2**15 - 1, 2**16 - 1, -(2**31), 2**31 - 1, 2**32 - 1]
# -999.25 is from well logs, and -12345 from SAC.
MARKERS = np.array([*_NINES, *np.negative(_NINES), *_INTEGER_ENDS, -999.25, -8888, -12345, -1])
_FILL = 1e20  # and beyond: NumPy's, netCDF's and the largest float. Unix nanoseconds stay under it
_TELLING_TIES = 3


def is_marker(cell: str) -> bool:
    """For a cell that cannot be a measurement in any case, as among timestamps."""
    try:
        value = float(cell.replace(",", "."))
    except ValueError:
        return False
    return value == 0 or _FILL <= abs(value) < np.inf or value in MARKERS


def marked(source: str, noun: str, values: Floats, frame_of: Indices, reach: float, are_times: bool) -> Mask:
    """Which values stand for a miss, with a warning. They are in the table's unit, and NaN where empty.

    A marker gives itself away by lying far from the rest of its frame, by recurring within frames as no other value
    does, or by being the only negative time. `reach` is how far apart one source's values can be.
    """
    rounded = np.round(values, 6)  # a unit's conversion and back leaves an error in the last digits
    suspect = np.isin(rounded, np.round(MARKERS, 6)) | (are_times & (values == 0))
    missing, real = np.zeros(len(values), np.bool_), ~suspect & ~np.isnan(values)
    if not suspect.any() or not real.any():
        return missing
    low, high = np.full((2, frame_of.max() + 1), np.nan)
    np.fmin.at(low, frame_of[real], values[real])
    np.fmax.at(high, frame_of[real], values[real])
    far = max(reach, float(np.nanmedian(high - low)))
    order = np.lexsort((values[real], frame_of[real]))
    ties = int(((np.diff(values[real][order]) == 0) & (np.diff(frame_of[real][order]) == 0)).sum())
    for marker in np.unique(rounded[suspect]).tolist():
        own = suspect & (rounded == marker)
        frames, count = np.unique(frame_of[own]), int(own.sum())
        gaps = np.fmax(low[frames] - marker, marker - high[frames])
        alone = max(np.nanmin(low) - marker, marker - np.nanmax(high)) if marker else 0.0  # in a frame of its own
        gaps = np.full(1, alone) if np.isnan(gaps).all() else gaps[~np.isnan(gaps)]
        # Times that count from a frame's first arrival have a 0 in every frame, and a stream may well begin with one.
        if marker == 0 and (count == 1 or 1 < len(frames) == len(np.unique(frame_of[real | own]))):
            evident = count > 1 and np.median(gaps) > _TELLING_TIES * far
        else:
            recurs = count - len(frames) >= ties + _TELLING_TIES
            evident = np.median(gaps) > far or recurs or (are_times and marker < 0 <= np.nanmin(low))
        if evident:
            missing |= own
            warn(f"{source}: {marker + 0.0:.12g} is taken to mark a missing {noun}, in {count} cells")
    return missing

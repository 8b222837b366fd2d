"""A truth that has times and no frames: a list of the sounds, or a path that was logged at a rate of its own."""

from dataclasses import replace

import numpy as np

from pfl_sim.errors import warn
from pfl_sim.model.geometry import Floats, Indices
from pfl_sim.recordings.inputs import ArrivalRows, Truth
from pfl_sim.recordings.request import Request

_SMOOTH = 0.1  # of the array's width: how well a path's neighbours usually give a point. Unrelated sources miss by half
_COINCIDING = 0.03  # of the truth's interval; a quarter of unrelated times come within 0.125 of one of its own
_DENSE = 2  # rows for each arrival at the busiest receiver: more than there can have been sounds
_LOST = 10  # usual intervals, beyond which a gap in a path is not bridged


def at_sounds(request: Request, times: Floats, points: Floats, crossing: float) -> Truth:
    """A stream's truth. A path becomes one row for each source that was found, which `times` and `points` give."""
    truth = request.truth
    assert truth is not None
    if not (paths := _paths(request, times)):
        return truth
    rows, places = _interpolated(request, paths, times)
    distances = np.nan_to_num(np.linalg.norm((places - points)[..., :2], axis=-1), nan=np.inf)
    nearest, found = distances.argmin(axis=0), np.arange(len(times))
    order = np.lexsort((times, nearest))
    order = order[np.isfinite(distances[nearest, found][order])]
    # A path makes one sound at a time, so a second source there and then is a false one.
    order = order[(np.diff(times[order], prepend=-np.inf) > crossing) | (np.diff(nearest[order], prepend=-1) != 0)]
    warn(
        f"{truth.table.source}: is a path, and was interpolated at the time of each source. It does not say when "
        "there were sounds, so none counts as missed"
    )
    return _with_rows(request, rows[nearest[order], order], places[nearest[order], order], times[order], 0 * order)


def at_frames(request: Request, times: Floats) -> Truth:
    """With its rows in the frames that have these times: each path at every frame, or each sound in the nearest."""
    truth = request.truth
    assert truth is not None and truth.times is not None
    frames = np.flatnonzero(np.isfinite(times))
    if paths := _paths(request, times[frames]):
        rows, places = _interpolated(request, paths, times[frames])
        path, frame = np.nonzero(np.isfinite(places[..., 0]))
        warn(f"{truth.table.source}: is a path, and was interpolated at the time of each frame")
        return _with_rows(request, rows[path, frame], places[path, frame], times[frames][frame], frames[frame])
    frames = frames[np.argsort(times[frames])]
    frame_of = frames[np.searchsorted((times[frames][1:] + times[frames][:-1]) / 2, truth.times)]
    return replace(truth, frame_of=frame_of, known=np.ones(len(times), np.bool_))


def _with_rows(request: Request, rows: Indices, places: Floats, times: Floats, frame_of: Indices) -> Truth:
    truth = request.truth
    assert truth is not None
    known = np.bincount(frame_of, minlength=len(truth.frames)) > 0
    coordinates = request.site.to_coordinates(places)
    return replace(
        truth, known=known, frame_of=frame_of, coordinates=coordinates, rows=truth.rows[rows], path_times=times
    )


def _paths(request: Request, sounds: Floats) -> list[Indices]:
    """Each source's rows in order of time, if they are smooth and are not just at the times of the sounds."""
    truth = request.truth
    assert truth is not None and truth.times is not None
    times, points = truth.times, request.site.to_map(truth.coordinates)
    labels = np.unique(truth.ids or np.zeros(len(times)), return_inverse=True)[1]
    order = np.lexsort((*points.T, times, labels))
    again = (np.diff(np.column_stack([labels, times, points])[order], axis=0) == 0).all(axis=1)
    order = order[np.append(True, ~again)]
    first, middle, last = order[:-2], order[1:-1], order[2:]
    first, middle, last = (own[labels[first] == labels[last]] for own in (first, middle, last))
    before, after = times[middle] - times[first], times[last] - times[middle]
    if not len(middle) or not len(sounds) or not np.median(before * after):
        return []
    share = (before / np.maximum(before + after, np.finfo(float).tiny))[:, None]
    misses = np.linalg.norm(points[first] + share * (points[last] - points[first]) - points[middle], axis=1)
    if np.median(misses) > _SMOOTH * request.site.receivers.width:
        return []
    ordered = np.unique(times)
    within = sounds[(sounds >= ordered[0]) & (sounds <= ordered[-1])]
    later = np.searchsorted(ordered, within).clip(1)
    phases = (within - ordered[later - 1]) / (ordered[later] - ordered[later - 1])
    unrelated = len(within) > 0 and np.quantile(np.minimum(phases, 1 - phases), 0.25) > _COINCIDING
    rows = request.rows
    most = np.bincount(rows.receiver_of).max() if isinstance(rows, ArrivalRows) and rows.stream else len(rows.frames)
    if not unrelated and np.bincount(labels).max() <= _DENSE * most:
        return []
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def _interpolated(request: Request, paths: list[Indices], times: Floats) -> tuple[Indices, Floats]:
    """(paths, times): the truth's next row, and the point in map metres, which is NaN where the path is unknown."""
    truth = request.truth
    assert truth is not None and truth.times is not None
    points, rows, places = request.site.to_map(truth.coordinates), [], []
    for path in paths:
        own = truth.times[path]
        later = np.searchsorted(own, times).clip(min(1, len(own) - 1), len(own) - 1)
        earlier, usual = (later - 1).clip(0), np.median(np.diff(own)) if len(own) > 1 else 0.0
        gaps = own[later] - own[earlier]
        # Half an interval past its rows, a path is no less known than between them.
        near = np.minimum(np.abs(own[later] - times), np.abs(own[earlier] - times)) <= usual / 2
        known = near | ((times >= own[0]) & (times <= own[-1]) & (gaps <= _LOST * usual))
        share = np.divide(times - own[earlier], gaps, out=np.zeros(len(times)), where=gaps > 0)[:, None]
        place = points[path[earlier]] + share * (points[path[later]] - points[path[earlier]])
        rows.append(path[later])
        places.append(np.where(known[:, None], place, np.nan))
    return np.array(rows), np.array(places)

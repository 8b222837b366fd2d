"""Scores findings against the truth, which no earlier stage looks at."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from pfl_sim import limits
from pfl_sim.errors import InputError, quoted, warn
from pfl_sim.model.geometry import Floats, Indices
from pfl_sim.model.metric import coverage, score
from pfl_sim.recordings.estimating import Findings
from pfl_sim.recordings.inputs import ArrivalRows
from pfl_sim.recordings.true_paths import at_frames, at_sounds

_COLUMNS = ("frame", "ospa", "n_true", "n_estimated", "missed", "false", "intervals", "covered", "has_truth")


def with_scored_truth(findings: Findings, emissions: Floats) -> Findings:
    """With a truth whose rows are at the frames or the sounds. `emissions` are in s after each source's frame."""
    fitted, sources = findings.fitted, findings.sources
    request, rows, truth = fitted.request, fitted.request.rows, fitted.request.truth
    if truth is None or not truth.by_time or truth.times is None:
        return findings
    if isinstance(rows, ArrivalRows) and rows.stream:
        times = rows.clock.seconds(0) + np.nan_to_num(emissions)
        truth = at_sounds(request, times, sources.positions, fitted.model.array.crossing)
    elif rows.frame_times is not None:
        truth = at_frames(request, rows.frame_times)
    else:
        assert isinstance(rows, ArrivalRows)
        early = pd.Series(emissions).groupby(sources.frame_of).mean().reindex(range(len(rows.frames))).fillna(0)
        truth = at_frames(request, rows.clock.seconds(slice(None)) + early.to_numpy())
    request = replace(request, truth=replace(truth, by_time=False))
    return replace(findings, fitted=replace(fitted, request=request))


def score_table(findings: Findings, emissions: Floats) -> pd.DataFrame:
    """One row a frame; in a stream, one for each group of sources that are close in time.

    Every source that is reported where the truth is known has intervals, so those of a false one fail to hold it.
    """
    findings = with_scored_truth(findings, emissions)
    request, sources = findings.fitted.request, findings.sources
    truth, site, cutoff, order = request.truth, request.site, request.ospa.cutoff, request.ospa.order
    assert truth is not None
    true, found = truth.coordinates.copy(), site.to_coordinates(sources.positions).copy()
    judged = findings.fitted.model.array.space.region.free & [True, True, truth.has_height]
    if not truth.has_height:
        true[:, 2] = found[:, 2] = 0
    true_local, found_local = site.to_local(true), site.to_local(found)
    true_on_map, found_on_map = site.to_map(true), site.to_map(found)
    rows = []
    for frame, known, own, theirs in scored_groups(findings, emissions):
        if len(own) * len(theirs) > limits.SCORED_PAIRS:
            raise InputError(f"{truth.table.source}: has too many sources in one frame to match; give it a time column")
        result = score(true_local[own], found_local[theirs], cutoff, order)
        pairs = _with_far_pairs(result.matches, true_local[own], found_local[theirs])
        covered = coverage(true_on_map[own], found_on_map[theirs], sources.covariances[theirs], pairs)[:, judged]
        intervals = len(theirs) * int(judged.sum()) * known
        counts = len(own), len(theirs), result.missed, result.false, intervals, int(covered.sum())
        rows.append((frame, result.total, *counts, known))
    scores = pd.DataFrame(rows, columns=list(_COLUMNS))
    if len(unknown := scores[~scores["has_truth"].astype(bool) & (scores["n_estimated"] > 0)]):
        where = f"frames that have sources, such as {quoted(unknown['frame'].iloc[0])}"
        warn(
            f"{truth.table.source}: has no row for {len(unknown)} {'sounds' if request.is_stream else where}, so those "
            "count as false. The frames that have truth are also scored alone"
        )
    return scores


def _with_far_pairs(matches: Indices, true: Floats, found: Floats) -> Indices:
    """The matches, and then the nearest pairs of what is left: a wide interval may hold a truth beyond the cutoff."""
    if len(matches) == min(len(true), len(found)):
        return matches
    own, theirs = np.setdiff1d(np.arange(len(true)), matches[:, 0]), np.setdiff1d(np.arange(len(found)), matches[:, 1])
    rows, columns = linear_sum_assignment(cdist(true[own], found[theirs]))
    return np.vstack([matches, np.column_stack([own[rows], theirs[columns]])])


def scored_groups(findings: Findings, emissions: Floats) -> Iterator[tuple[Any, bool, Indices, Indices]]:
    """What is scored together: its frame, whether that has truth, and the rows of the truth and of the sources."""
    request = findings.fitted.request
    truth, rows, array = request.truth, request.rows, findings.fitted.model.array
    assert truth is not None
    frames, known = rows.frame_values(truth.frames), truth.known.tolist()
    true_groups, found_groups = truth.frame_of, findings.sources.frame_of
    if isinstance(rows, ArrivalRows) and rows.stream and truth.times is not None and len(truth.times):
        times = np.nan_to_num(np.concatenate([truth.times - rows.clock.seconds(0), emissions]))
        # A source within the cutoff of the truth is within cutoff / speed of its time, if that is exact.
        loose = min(array.crossing, float(np.median(np.diff(np.sort(truth.times), append=np.inf))) / 4)
        ordered = np.sort(times)
        firsts = ordered[1:][np.diff(ordered) > max(min(2 * request.ospa.cutoff / array.speed, array.crossing), loose)]
        true_groups, found_groups = np.split(np.searchsorted(firsts, times, side="right"), [len(truth.times)])
        frames, known = frames[:1] * (len(firsts) + 1), [True] * (len(firsts) + 1)
        if truth.path_times is not None:  # a sound beyond the path is neither true nor false
            known = (np.bincount(true_groups, minlength=len(frames)) > 0).tolist()
    yield from zip(frames, known, _members(true_groups, len(frames)), _members(found_groups, len(frames)), strict=True)


def _members(group_of: Indices, groups: int) -> list[Indices]:
    order = np.argsort(group_of, kind="stable")
    return np.split(order, np.searchsorted(group_of[order], np.arange(1, groups)))

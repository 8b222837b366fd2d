"""The third stage: the sources of every piece of a recording, put together."""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pfl_sim.inference.methods import Method
from pfl_sim.model.geometry import Floats, Indices, Mask
from pfl_sim.parallel.cores import usable_cores
from pfl_sim.parallel.local import map_locally
from pfl_sim.progress import progress
from pfl_sim.recordings.calibration.fit import Fitted
from pfl_sim.recordings.flags import FLAGS, judge
from pfl_sim.recordings.models.base import Model, Piece, Solution

_BATCH = 1000  # measurements in one task of PFL-R
_FOR_A_WORKER = 30_000  # with fewer, PFL-R is done before another process has started


class Sources(NamedTuple):
    """One row a source. Positions and covariances are in map metres."""

    frame_of: Indices
    positions: Floats
    covariances: Floats
    existence: Floats
    alternatives: Floats  # a second position that fits, or else the same one
    flags: Mask  # (sources, FLAGS)


_NO_SOURCES = Sources(
    frame_of=np.empty(0, np.int64),
    positions=np.empty((0, 3)),
    covariances=np.empty((0, 3, 3)),
    existence=np.empty(0),
    alternatives=np.empty((0, 3)),
    flags=np.empty((0, len(FLAGS)), np.bool_),
)


@dataclass(frozen=True, eq=False)
class Findings:
    fitted: Fitted
    sources: Sources  # by frame
    source_of: Indices  # for each measurement of the recording: a row of `sources`, or -1
    withheld: Mapping[int, int] = field(default_factory=dict)  # by frame: sources too uncertain to list, in a crowd


class _Solved(NamedTuple):
    """Of one piece."""

    sources: Sources
    source_of: Indices  # for each of its entries
    withheld: int


class _Task(NamedTuple):
    first: int
    pieces: list[Piece]
    model: Model[Any]
    method: Method
    seed: int
    widening: float


def estimate(fitted: Fitted, shown: bool = False) -> Findings:
    """`shown` is whether to show the progress."""
    request, tasks = fitted.request, list(_tasks(fitted))
    jobs = request.options.jobs or usable_cores()
    if request.options.jobs is None and request.method.kind.refined:
        jobs = min(jobs, 1 + int(request.used.sum()) // _FOR_A_WORKER)
    with closing(map_locally(_work, tasks, min(jobs, len(tasks)))) as batches:
        outcomes = (outcome for batch in batches for outcome in batch)
        unit = "stretch" if request.is_stream else "frame"
        solved = dict(progress(outcomes, len(fitted.pieces), unit, shown=shown))

    source_of, parts, count = np.full(len(request.used), -1), [_NO_SOURCES], 0
    withheld: Counter[int] = Counter()
    for number, piece in enumerate(fitted.pieces):
        sources, own, left_out = solved.pop(number)
        withheld[piece.frame] += left_out
        kept = _belonging(piece, own, len(sources.existence), source_of)
        numbers = np.append(np.where(kept, count + np.cumsum(kept) - 1, -1), -1)[own]
        source_of[piece.entries[numbers >= 0]] = numbers[numbers >= 0]
        parts.append(Sources._make(column[kept] for column in sources))
        count += int(kept.sum())
    return Findings(fitted, Sources(*map(np.concatenate, zip(*parts, strict=True))), source_of, +withheld)


def _belonging(piece: Piece, own: Indices, sources: int, source_of: Indices) -> Mask:
    """Of a piece's sources, those that are not in its overlap alone, nor already known from the piece before."""
    if len(piece.own) == len(piece.entries):
        return np.ones(sources, np.bool_)
    inside = np.bincount(own[np.isin(piece.entries, piece.own)] + 1, minlength=sources + 1)[1:]
    known = np.bincount(own[source_of[piece.entries] >= 0] + 1, minlength=sources + 1)[1:]
    return (inside > 0) & (known < 2)


def _tasks(fitted: Fitted) -> Iterator[_Task]:
    request, first, size = fitted.request, 0, 0
    for number, piece in enumerate(fitted.pieces, 1):
        size += len(piece)
        if size >= _BATCH or number == len(fitted.pieces) or not request.method.kind.refined:
            pieces = fitted.pieces[first:number]
            yield _Task(first, pieces, fitted.model, request.method, request.options.seed, fitted.widening)
            first, size = number, 0


def _work(task: _Task) -> list[tuple[int, _Solved]]:
    solutions = [task.model.solve_thoroughly(piece, task.method, task.seed) for piece in task.pieces]
    sources, stops = _judged(task, solutions), np.cumsum([len(solution) for solution in solutions])
    solved = []
    for piece, solution, stop in zip(task.pieces, solutions, stops, strict=True):
        own = Sources._make(column[stop - len(solution) : stop] for column in sources)
        solved.append(_Solved(own, piece.sources_of(solution), solution.withheld))
    return list(enumerate(solved, task.first))


def _judged(task: _Task, solutions: list[Solution]) -> Sources:
    """All pieces' sources together. One piece at a time, judging would take longer than the search."""
    frame_of = np.repeat([piece.frame for piece in task.pieces], [len(solution) for solution in solutions])
    if not len(frame_of):
        return _NO_SOURCES
    every = Solution.joined(solutions)
    covariances, alternatives, flags = judge(task.model, every, task.widening)
    return Sources(frame_of, every.positions, covariances, every.existence, alternatives, flags)

"""Finds the column that splits a table into events, so that none is merged with another in silence."""

import numpy as np

from pfl_sim.errors import InputError, quoted, suggestion, warn
from pfl_sim.files.headings import TIME_WORDS, Match, column_option, describes_signal, plain_name
from pfl_sim.files.ignored import never_frames
from pfl_sim.files.names import natural_sorted
from pfl_sim.files.table import Table
from pfl_sim.files.times import holds_stamps
from pfl_sim.model.geometry import Floats, Indices

_SHUFFLES = 20
_RECURRING = 1.25  # the mean number of groups that a hearer is in, from which hearers count as recurring
_BROKEN_RUNS = 1.1  # the mean number of runs of rows that a group has, up to which it stands together
_LONG_RUN = 5  # arrivals a receiver; a longer stretch of one clock is a day or a file, and no event


def settle_frame_column(table: Table, heard_by: Indices, times: Floats | None = None) -> None:
    """Give the table the frame column that it evidently has, or ask. `heard_by` is each row's receiver or pair."""
    if "frame" in table.placement.declined:
        return
    if "frame" in table.columns and not _names_events(table, heard_by, times):
        table.drop("frame")
    if "frame" not in table.columns:
        _find_frames(table, heard_by, times)
    if "frame" in table.columns:
        _warn_of_restarts(table, heard_by, times)


def _names_events(table: Table, heard_by: Indices, times: Floats | None) -> bool:
    """Under a heading such as `ping`, a column may only number the rows, or name the whole recording."""
    if table.placement.matches["frame"] < Match.USUAL:
        return True
    values, hearers = len(set(table.columns["frame"])), len(np.unique(heard_by))
    if values == 1:
        return times is not None and len(table) <= _LONG_RUN * hearers
    return values < len(table) or hearers == 1


def _candidates(table: Table, times: Floats | None) -> list[int]:
    """The columns that nothing has taken into account."""
    unused = ("time", "date") if times is None else () if holds_stamps(table.columns["time"]) else ("date",)
    places = [table.placement.places[column] for column in unused if column in table.columns] + table.spare_places()
    return [
        place for place in places if not describes_signal(table.grid.headings[place]) and not never_frames(table, place)
    ]


def _warn_of_restarts(table: Table, heard_by: Indices, times: Floats | None) -> None:
    """Shots that are numbered anew in each session would be merged across the sessions."""
    for place in _candidates(table, times):
        cells = table.cells_at(place)
        groups = len(set(cells))
        if not 1 < groups <= len(cells) / 4 or not _in_runs(group_of := _numbered(cells), groups):
            continue
        slots = np.unique(_numbered(table.columns["frame"]) * (heard_by.max() + 1) + heard_by, return_inverse=True)[1]
        count = int(slots.max()) + 1
        if _meetings(group_of, slots, count) >= _RECURRING * count:
            warn(
                f"{table.source}: the same frames recur with each {quoted(table.grid.headings[place])}, and were "
                "merged. If they are different events, join the two columns into one frame column"
            )
            return


def _numbered(cells: list[str]) -> Indices:
    number_of = {cell: number for number, cell in enumerate(dict.fromkeys(cells))}
    return np.array([number_of[cell] for cell in cells], np.int64)


def _find_frames(table: Table, heard_by: Indices, times: Floats | None) -> None:
    for place in _candidates(table, times):
        heading = table.grid.headings[place]
        name, cells = plain_name(heading)[0], table.cells_at(place)
        misspelt = name.startswith("frame") or (suggestion(name, ["frame"]).startswith("did") and name != "name")
        if not (_splits(cells, heard_by, times) or (misspelt and 1 < len(set(cells)) < len(cells))):
            continue
        if times is None and name in TIME_WORDS:
            table.use("frame", place)
            return
        raise InputError(
            f"{table.grid.header_place}: is {quoted(heading)} the frame column? It splits the rows into "
            f"{len(set(cells))} groups. Give {column_option('frame', heading)} if so, and --column frame= if not"
        )


def _splits(cells: list[str], heard_by: Indices, times: Floats | None) -> bool:
    """Whether the rows that share a value look like one event's: several hearers, who hear other events too."""
    values, rows = set(cells), len(cells)
    fewest = 2 if times is None else 3
    if len(values - {""}) < 2 or len(values) * fewest > rows * 1.25:
        return False
    rank_of = {value: rank for rank, value in enumerate(natural_sorted(values))}
    group_of = np.array([rank_of[cell] for cell in cells], np.int64)
    hearers = np.unique(heard_by, return_inverse=True)[1]
    count = int(hearers.max()) + 1
    meetings = _meetings(group_of, hearers, count)
    if meetings < _RECURRING * count or meetings < 0.8 * fewest * len(values):
        return False  # a property of the receiver, or of the single row
    if times is not None and _in_runs(group_of[np.argsort(times, kind="stable")], len(values)):
        return rows <= _LONG_RUN * meetings
    by_hearer = np.argsort(hearers, kind="stable")
    rising = (np.diff(group_of[by_hearer]) >= 0) | (np.diff(hearers[by_hearer]) != 0)
    return _in_runs(group_of, len(values)) or bool(rising.all()) or _evenly_heard(group_of, hearers, count, meetings)


def _meetings(group_of: Indices, hearers: Indices, count: int) -> int:
    """How many different pairs of a group and a hearer there are."""
    return int(np.count_nonzero(np.diff(np.sort(group_of * count + hearers)))) + 1


def _in_runs(group_of: Indices, groups: int) -> bool:
    return bool(np.count_nonzero(np.diff(group_of)) + 1 <= _BROKEN_RUNS * groups)


def _evenly_heard(group_of: Indices, hearers: Indices, count: int, meetings: int) -> bool:
    """Whether groups hold each hearer once more often than a column of unrelated values would."""
    rng = np.random.default_rng(0)
    shuffles = _SHUFFLES if len(group_of) < 100_000 else 3
    by_chance = np.array([_meetings(rng.permutation(group_of), hearers, count) for _ in range(shuffles)])
    gain = meetings - by_chance.mean()
    if meetings == len(group_of):
        return bool(gain >= 3)
    return bool(gain > 4 * max(by_chance.std(), 1) and gain > 0.02 * meetings)

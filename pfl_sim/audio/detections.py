"""A table of detections, as Raven and BirdNET write them: where to listen, and for what."""

from typing import NamedTuple

import numpy as np

from pfl_sim import limits
from pfl_sim.audio.assigning import files_named
from pfl_sim.audio.blocks import Band
from pfl_sim.audio.recording import Recording
from pfl_sim.audio.scanning import Span
from pfl_sim.errors import InputError, quoted, warn
from pfl_sim.files.cells import unguard
from pfl_sim.files.grid import COMPLETE, Grid
from pfl_sim.files.headings import Layout, Match, Placement, plain_name
from pfl_sim.files.ignored import without_second_views
from pfl_sim.files.layouts import Expected
from pfl_sim.files.table import Table, make_table
from pfl_sim.files.times import TimeKind, read_times
from pfl_sim.model.geometry import Floats

# Without case, punctuation or unit. The earlier wins.
_HEADINGS = {
    "start": "start starttime begintime begin time",
    "stop": "end endtime stop stoptime",
    "offset": "fileoffset",
    "low": "low lowfreq lowf lowfrequency minfreq freqmin fmin",
    "high": "high highfreq highf highfrequency maxfreq freqmax fmax",
    "label": "label commonname species annotation scientificname class speciescode type tag tags",
    "file": "beginpath beginfile file filepath filename path audiofile",
}
_LAYOUT = Layout((), ("start", "stop"), tuple(_HEADINGS)[2:])


class Detections(NamedTuple):
    table: Table
    spans: list[Span]  # of those that can be listened to
    labels: list[str]  # for each row


def _places(headings: list[str]) -> dict[str, int]:
    names = [plain_name(heading)[0].removesuffix("khz").removesuffix("hz") for heading in headings]
    found = {column: [names.index(own) for own in usual.split() if own in names] for column, usual in _HEADINGS.items()}
    return {column: places[0] for column, places in found.items() if places}


class _Expected(Expected):
    def rank(self, headings: list[str]) -> float:
        return COMPLETE * (set(_LAYOUT.required) <= _places(headings).keys())

    def table(self, grid: Grid) -> Table:
        if not self.rank(grid.headings):
            raise InputError(f"{grid.header_place}: detections need start and end, and may have low, high and label")
        places = _places(grid.headings)
        return without_second_views(make_table(grid, Placement(_LAYOUT, places, dict.fromkeys(places, Match.OWN))))


DETECTIONS = _Expected((_LAYOUT,))


def read_detections(table: Table, recording: Recording, band: Band) -> Detections:
    """A detection's own band is cut to `band`."""
    starts, stops = _seconds(table, "start", recording), _seconds(table, "stop", recording)
    for row in np.flatnonzero(~(stops >= starts))[:1]:
        raise table.fault(row, "a detection needs a start, and an end that is no earlier")
    if "file" in table.columns and read_times(table, "start").kind is TimeKind.SECONDS:
        within = table.numbers("offset", limits.COORDINATE) if "offset" in table.columns else starts
        starts, stops = (_file_starts(table, recording) + within + length for length in (0, stops - starts))
    lows, highs = np.fmax(_hertz(table, "low"), band.low), np.fmin(_hertz(table, "high"), band.high)
    last = max(take.stop for take in recording.takes)
    usable = (highs >= lows + 1) & (stops >= 0) & (starts < last)
    if len(table) and not usable.any():
        raise table.fault(0, f"neither this nor any other detection is within the audio's {last:g} s and the band")
    for row in np.flatnonzero(~usable)[:1]:
        warn(f"{table.place(row)}: is outside the audio or the band; {(~usable).sum()} such detections are left out")
    spans = [
        Span(max(starts[row], 0), min(stops[row], last), Band(lows[row], highs[row]), int(row))
        for row in np.flatnonzero(usable)
    ]
    return Detections(table, spans, [unguard(cell) for cell in table.columns.get("label", [""] * len(table))])


def _seconds(table: Table, column: str, recording: Recording) -> Floats:
    times, origin = read_times(table, column), recording.origin
    if times.kind in (TimeKind.SECONDS, TimeKind.TIME_OF_DAY):  # such as 0:01:30, from the beginning
        return times.seconds
    if origin is None or (times.kind is TimeKind.ZONED) != (origin.tz is not None):
        theirs = "have no start" if origin is None else f"start at {origin}"
        raise table.cell_fault(0, column, f"is {times.kind.value}, and the files {theirs}; give seconds, or --timezone")
    whole, nanoseconds = divmod(origin.value, 10**9)
    return (times.whole - whole) + (times.fraction - nanoseconds / 1e9)


def _hertz(table: Table, column: str) -> Floats:
    if column not in table.columns:
        return np.full(len(table), np.nan)
    return table.numbers(column, limits.COORDINATE, may_be_empty=True) * 1000 ** (
        "khz" in table.heading(column).lower()
    )


def _file_starts(table: Table, recording: Recording) -> Floats:
    """NaN for a file that was not given."""
    starts = {take.clip: take.start for take in recording.takes}
    cells = {}
    for cell in set(table.columns["file"]):
        own = {starts[clip] for clip in files_named(list(starts), cell)} if cell else {0.0}
        if len(own) > 1:
            raise table.fault(table.columns["file"].index(cell), f"{quoted(cell)} fits files with different starts")
        cells[cell] = own.pop() if own else np.nan
    return np.array([cells[cell] for cell in table.columns["file"]])

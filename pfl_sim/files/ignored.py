"""Columns that are not read, though they could change the answer; and the choice of rows by a column's value."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pfl_sim.errors import InputError, quoted, suggestion, warn
from pfl_sim.files.cells import EMPTY, unguard
from pfl_sim.files.headings import as_typed, chosen_places, heading_words, plain_name
from pfl_sim.files.names import meaning
from pfl_sim.files.table import Table


class _Telling(NamedTuple):
    """A kind of column. `headings` is matched against a heading's words, joined by spaces."""

    headings: str
    effect: str  # of ignoring it
    selects: bool = False  # whether choosing one of its values is the remedy
    varying: bool = True  # whether it matters only if its values differ
    may_be_frames: bool = False


_PHASE = _Telling(
    r"(.* )?(i?phase|wave)( (type|hint|name|label))?|(pick|arrival|path) type",
    "all rows are given one speed and a direct path",
    selects=True,
)
_CORRECTION = _Telling(
    r"(.* )?(clock|time|timing) (offset|correction|drift)( .*)?|(drift|latency|correction)( .*)?",
    "no time is corrected",
)
_OF_MEASUREMENTS = (
    _PHASE,
    _CORRECTION,
    _Telling(
        r"(transmitter|tag|animal|fish|individual|source|emitter|target|aircraft)( ?(id|code|no|number))?|id|mmsi|icao",
        "sources are told apart by their times alone",
        selects=True,
        may_be_frames=True,
    ),
    _Telling(
        r"(is )?(valid|ok|good|bad|use|keep|accepted|rejected|excluded?|outlier|flag|status)|qc( flag)?",
        "all rows are used alike",
        selects=True,
    ),
    _Telling(r"channel|chan|component", "all of a receiver's rows are taken to be from one sensor", selects=True),
    _Telling(
        r"((tag|source|animal|fish) )?(depth|z|altitude|pressure)", "heights come from the times alone", varying=False
    ),
    _Telling(
        r"(receiver|rx|station|buoy|sensor) (x|y|z|depth|lat|latitude|lon|long|longitude)",
        "each receiver is taken to be where the receivers' table says",
        varying=False,
    ),
    _Telling(
        r"(gps )?(x|y|easting|northing|lat|latitude|lon|long|longitude)",
        "the receivers stay where their own table says",
    ),
)
_OF_RECEIVERS = (
    _CORRECTION,
    _Telling(r"offset|(cable )?delay", _CORRECTION.effect),
    _Telling(r"sync( ?(tag|id|transmitter))?( id)?", "no clock is synchronized", varying=False),
    _Telling(r"(position|pos|gps) (std|error|accuracy)", "the positions are taken as exact"),
)
_SEISMIC_PHASE = re.compile(r"[PS][gnb]?")
_MOST_LISTED = 4


def _kind(table: Table, place: int) -> _Telling | None:
    heading = table.grid.headings[place]
    words, unit = heading_words(heading), plain_name(heading)[1]
    name = " ".join(words[: len(words) - len(heading_words(unit or ""))])
    of_receivers = "start" in table.layout.extras
    for kind in _OF_RECEIVERS if of_receivers else _OF_MEASUREMENTS:
        if re.fullmatch(kind.headings, name):
            return kind
    return _PHASE if not of_receivers and all(map(_SEISMIC_PHASE.fullmatch, table.cells_at(place))) else None


def telling_places(table: Table) -> dict[int, _Telling]:
    return {place: kind for place in table.spare_places() if (kind := _kind(table, place))}


def never_frames(table: Table, place: int) -> bool:
    return (kind := _kind(table, place)) is not None and not kind.may_be_frames


def warn_of_ignored(table: Table, selected: Sequence[str] = ()) -> None:
    """One warning for each kind. Row numbers, and what only describes a row's receiver, change nothing."""
    found: dict[_Telling, list[int]] = {}
    chosen = [place for heading in selected for place in chosen_places(table.grid.headings, [heading])]
    of_receivers = "start" in table.layout.extras
    hearers = [] if of_receivers else [cells for name, cells in table.columns.items() if name.startswith("receiver")]
    for place, kind in telling_places(table).items():
        cells = table.cells_at(place)
        values = {cell for cell in set(cells) if cell.lower() not in EMPTY}
        if not values or place in chosen or (kind.selects and len(values) == len(cells) > _MOST_LISTED):
            continue
        if not kind.varying or _varies(cells, [] if kind is _CORRECTION else hearers):
            found.setdefault(kind, []).append(place)
    for kind, places in found.items():
        headings, advice = [table.grid.headings[place] for place in places], ""
        if kind.selects:
            values_of = sorted(set(table.cells_at(places[0])) - {""})
            advice = f". To use only some of its values ({_listed(values_of)}), give --select "
            advice += f"{as_typed(headings[0])}={as_typed(values_of[0])}"
        named = f"column {_listed(headings)} is" if len(headings) == 1 else f"columns {_listed(headings)} are"
        warn(f"{table.source}: the {named} not used, so {kind.effect}{advice}")


def _varies(cells: list[str], hearers: list[list[str]]) -> bool:
    return len(set(zip(cells, *hearers, strict=True))) > max(len(set(zip(*hearers, strict=True))), 1)


def _listed(values: list[str]) -> str:
    return ", ".join(map(quoted, values[:_MOST_LISTED])) + ", ..." * (len(values) > _MOST_LISTED)


def selected(table: Table, select: Mapping[str, Sequence[str]]) -> Table:
    """The rows that have one of the wanted values under each heading that the table has."""
    for heading, wanted in select.items():
        for place in chosen_places(table.grid.headings, [heading])[:1]:
            cells = table.cells_at(place)
            spellings = {cell: unguard(cell) for cell in set(cells)}
            # `p` and `P` are one value, unless the table has both.
            exact = [value for value in wanted if value in spellings.values()]
            loose = {meaning(value) for value in wanted if value not in exact}
            kept = {cell for cell, text in spellings.items() if text in exact or (loose and meaning(text) in loose)}
            if cells and not kept:
                values = sorted(filter(None, spellings.values())) or ["nothing"]
                raise InputError(
                    f"--select: {table.source} has no row whose {quoted(heading)} is {_listed(list(wanted))}; "
                    f"{suggestion(wanted[0] if wanted else '', values)}"
                )
            table = table.keeping(np.array([cell in kept for cell in cells], np.bool_), "not selected")
    return table


def without_second_views(table: Table) -> Table:
    """Raven lists a selection again for each of its views, such as the waveform and the spectrogram."""
    places = {plain_name(heading)[0]: place for place, heading in enumerate(table.grid.headings)}
    if not {"selection", "view", "channel"} <= places.keys():
        return table
    views, first = table.cells_at(places["view"]), dict[tuple[str, str], str]()
    keys = zip(table.cells_at(places["selection"]), table.cells_at(places["channel"]), strict=True)
    keep = [first.setdefault(key, view) == view for key, view in zip(keys, views, strict=True)]
    return table.keeping(np.array(keep, np.bool_), "another view of a selection")

"""The header of a wide table of arrivals, which has a column for each receiver."""

import difflib
import re
from collections.abc import Sequence

from pfl_sim.errors import InputError, quoted, warn
from pfl_sim.files.cells import EMPTY, unguard
from pfl_sim.files.headings import (
    TIME_WORDS,
    Choices,
    Layout,
    Match,
    Placement,
    chosen_places,
    column_option,
    describes_signal,
    place_columns,
)
from pfl_sim.files.ignored import telling_places
from pfl_sim.files.names import NameIndex
from pfl_sim.files.table import WIDE_PREFIX, Table
from pfl_sim.files.units import SPELLINGS

WIDE = Layout(("frame",), (), ("time", "date"))

_UNIT = re.compile(rf"\s*[(\[][^()\[\]]*[)\]]$|\.\.\w+\.$|[_ /](?:{'|'.join(sorted(SPELLINGS))})$", re.IGNORECASE)
_TIME = "|".join(sorted(TIME_WORDS | {"arrival_time", "arrival time"}, key=lambda word: (-len(word), word)))
_TIME_WORD = re.compile(rf"^(?:{_TIME})[_ .-]?|[_ .-](?:{_TIME})$", re.IGNORECASE)


def place_receivers(headings: Sequence[str], index: NameIndex, choices: Choices) -> Placement:
    """Each receiver's column is placed under its name, after `WIDE_PREFIX`."""
    chosen = {at: name for name in index.names if name in choices for at in chosen_places(headings, choices[name])}
    framing = chosen_places(headings, choices.get("frame", ()))
    places: dict[str, list[int]] = {}
    for place, heading in enumerate(headings):
        name = chosen.get(place) or _receiver_in(heading, index)
        if name and place not in framing and (place in chosen or name not in choices):
            places.setdefault(name, []).append(place)
    taken = {place for own in places.values() for place in own}
    placement = place_columns(["" if at in taken else heading for at, heading in enumerate(headings)], WIDE, choices)
    placement.declined |= {name for name, headings in choices.items() if "" in headings}
    for name, own in places.items():
        placement.matches[WIDE_PREFIX + name] = Match.CHOSEN if own[0] in chosen else Match.OWN
        placement.places[WIDE_PREFIX + name] = own[0]
        if len(own) > 1:
            placement.ties[name] = own
    return placement


def receiver_columns(placement: Placement) -> dict[str, str]:
    """The column of each receiver that has one."""
    return {column.removeprefix(WIDE_PREFIX): column for column in placement.places if column.startswith(WIDE_PREFIX)}


def _receiver_in(heading: str, index: NameIndex) -> str | None:
    """The receiver of a heading such as `m1`, `m1 (ms)` or `toa_m1`."""
    heading = unguard(heading[:300])
    bare = _UNIT.sub("", heading)
    for name in (heading, bare, _TIME_WORD.sub("", bare, count=1), bare.lstrip("# ")):
        if (number := index.find(name)) is not None:
            return index.names[number]
    return None


def check_spare_columns(table: Table, names: Sequence[str]) -> None:
    """No column of times is left out in silence."""
    explained = telling_places(table)
    present = receiver_columns(table.placement)
    absent = {name.casefold(): name for name in names if name not in present}
    shapes, unread = {_shape(name) for name in names}, []
    for place in table.spare_places():
        heading, cells = table.grid.headings[place], table.cells_at(place)
        first = next((cell for cell in cells if cell.lower() not in EMPTY), "")
        labels_rows = "frame" not in table.columns and len(set(cells)) > 1
        if describes_signal(heading) or not (labels_rows or re.search(r"\d", first)) or _counts_rows(cells):
            continue
        if heading in table.placement.declined or place in explained or cells == table.grid.files:
            continue
        bare = _UNIT.sub("", heading[:300])
        near = difflib.get_close_matches(bare.casefold(), absent, n=1, cutoff=0.6)
        if near or {_shape(bare), _shape(_TIME_WORD.sub("", bare, count=1))} & shapes:
            advice = "add it to the receivers, or remove the column"
            if near:
                name = absent[near[0]]
                advice = f"if it is {quoted(name)}, give {column_option(name, heading)}; or else {advice}"
            raise InputError(f"{table.grid.header_place}: {quoted(heading)} is no receiver's name; {advice}")
        unread.append(heading)
    if unread:
        hint = "" if "frame" in table.columns else ". Each row is one event, unless --column frame=HEADING groups them"
        warn(f"{table.source}: columns that name no receiver were not read: {quoted(', '.join(unread))}{hint}")


def _shape(name: str) -> str:
    return re.sub(r"\d+", "0", re.sub(r"[\W_]", "", name.casefold()))


def _counts_rows(cells: list[str]) -> bool:
    return any(all(cell == str(number) for number, cell in enumerate(cells, start)) for start in (0, 1))

"""Several tables of measurements as one: parts of a recording, or a file for each receiver."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from pfl_sim import limits
from pfl_sim.errors import InputError, quoted, warn
from pfl_sim.files.headings import Match, Placement
from pfl_sim.files.layouts import ARRIVALS, ONE_RECEIVER
from pfl_sim.files.names import NameIndex
from pfl_sim.files.table import WIDE_PREFIX, Table
from pfl_sim.files.times import holds_stamps

_START = re.compile(r"(?<!\d)\d{8}[T_$ -]?\d{6}(?!\d)")  # of a recording, as recorders put it in a file's name


def joined(tables: Sequence[Table], paths: Sequence[Path | None], index: NameIndex) -> Table:
    """It has one more column, `file`. `paths` has None for a table from memory."""
    owners = owners_of(paths, index.names)
    tables = [_with_receiver(table, owner, index) for table, owner in zip(tables, owners, strict=True)]
    first = next((table for table in tables if len(table)), tables[0])
    tables = [table for table in tables if len(table)] or [first]
    for table in tables:
        _check_alike(table, first)
    if sum(map(len, tables)) > limits.TABLE_ROWS:
        raise InputError(f"the tables have more than the limit of {limits.TABLE_ROWS:,} rows together")
    _warn_of_own_starts(tables)

    # Columns in use are matched by our name for them, and the others by their headings.
    named = {column: table.heading(column) for table in reversed(tables) for column in reversed(table.columns)}
    spare = [{table.grid.headings[place]: table.cells_at(place) for place in table.spare_places()} for table in tables]
    others = list(dict.fromkeys(heading for own in spare for heading in own))
    columns = {
        name: [cell for table in tables for cell in table.columns.get(name, [""] * len(table))] for name in named
    }
    rest = [
        [cell for table, own in zip(tables, spare, strict=True) for cell in own.get(heading, [""] * len(table))]
        for heading in others
    ]
    files = [table.source for table in tables for _ in table.lines]
    headings, cells = [*named.values(), *others, "file"], [*columns.values(), *rest, files]
    source = f"{first.source} and {len(tables) - 1} more" if len(tables) > 1 else first.source
    grid = replace(first.grid, source=source, headings=headings, columns=cells, in_memory=False, files=files)
    matches = {column: match for table in tables for column, match in table.placement.matches.items()}
    places = {column: place for place, column in enumerate(named)}
    return Table(
        grid,
        Placement(first.layout, places, matches, declined=first.placement.declined),
        columns,
        [line for table in tables for line in table.lines],
        {column: unit for table in tables for column, unit in table.units.items()},
        left_out=sum((table.left_out for table in tables), Counter()),
    )


def _check_alike(table: Table, first: Table) -> None:
    def described(each: Table) -> dict[str, str | None]:
        return {column: each.units.get(column) for column in each.columns if each.has(column)}

    ours, theirs = described(table), described(first)
    if table.layout is not first.layout:
        raise InputError(f"{table.grid.header_place}: is another kind of table than {first.source}")
    for column in sorted(ours.keys() | theirs.keys()):
        name = column.removeprefix(WIDE_PREFIX)
        if column in ours and column in theirs:
            if (ours[column] or "s") != (theirs[column] or "s") and column not in table.layout.names:
                raise InputError(f"{table.grid.header_place}: {name} is not in the same unit as in {first.source}")
        elif name == column:
            raise InputError(f"{table.grid.header_place}: only one of this and {first.source} has the column {name}")


def _with_receiver(table: Table, owner: str | None, index: NameIndex) -> Table:
    """A file's name outranks a column such as `channel` or `label`, unless that names several receivers."""
    if table.layout is ARRIVALS:
        values = set(table.columns["receiver"])
        doubtful = table.placement.matches["receiver"] is Match.POSSIBLE
        if not (doubtful and owner) or (len(values) > 1 and all(map(index.alike, values))):
            return table
    elif table.layout is not ONE_RECEIVER:
        return table
    if owner is None:
        raise InputError(
            f"{table.source}: has no receiver column, and is not named after one of the receivers, such as "
            f"{quoted(index.names[0])}; rename it, or give --column receiver=HEADING"
        )
    grid, cells, old = table.grid, [owner] * len(table), table.placement
    grid = replace(grid, headings=[*grid.headings, "receiver"], columns=[*grid.columns, [""] * table.first_row + cells])
    placement = replace(old, layout=ARRIVALS, places=old.places | {"receiver": len(grid.headings) - 1})
    return replace(table, grid=grid, placement=placement, columns=table.columns | {"receiver": cells})


def owners_of(paths: Sequence[Path | None], names: Sequence[str]) -> list[str | None]:
    """The receiver that each file, or else its folder, is named after, as in `R1_20240301.Table.1.selections.txt`."""
    spelt = {name: _spelling(name) for name in names}

    def named_in(text: str) -> set[str]:
        if text in spelt:
            return {text}
        found = {name for name, own in spelt.items() if own.strip() and own in _spelling(text)}
        return {name for name in found if not any(spelt[name] in spelt[other] != spelt[name] for other in found)}

    owners: list[str | None] = [None] * len(paths)
    for part in (lambda path: path.resolve().parent.name, lambda path: path.stem):
        found = [named_in(part(path)) if path else set() for path in paths]
        in_all = set.intersection(*found)
        if all(own == in_all for own in found):
            continue  # this part of the names tells no file from another
        for number, own in enumerate(found):
            if len(choice := own - in_all or own) == 1:
                owners[number] = min(choice)
    return owners


def _spelling(name: str) -> str:
    """Its words and numbers between spaces, so that R1 is found in `r01-east` and not in `R10`."""
    parts = re.findall(r"[0-9]+|[^\W\d_]+", name.casefold())
    return f" {' '.join(part.lstrip('0') or '0' for part in parts)} "


def _warn_of_own_starts(tables: Sequence[Table]) -> None:
    starts = {match[0] for table in tables if (match := _START.search(Path(table.source).name))}
    if len(starts) > 1 and "time" in tables[0].layout.numbers and not holds_stamps(tables[0].columns["time"]):
        warn(
            f"the files' names give different starts, such as {min(starts)} and {max(starts)}, which are not added "
            "to their times. All times must count from one moment"
        )

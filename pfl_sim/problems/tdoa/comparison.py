"""How near results come to the paper's tables, and under which reading."""

import math
from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import NamedTuple

from pfl_sim.experiment.results import Results
from pfl_sim.problems.tdoa.published import KNOWN_READINGS, NEAREST, TABLES, Row, paper_entry, readings_of, row_of
from pfl_sim.report.markup import Table
from pfl_sim.report.statistics import Mean, mean_of

_CUTOFF, _PAPERS_SOURCES = 30, 300  # m; 100 runs of three
_COMMANDS = {"I": "pflsim run table1", "II": "pflsim sweep alpha"}


class Entry(NamedTuple):
    """Our value of one entry of the paper's tables."""

    paper: float
    ours: Mean

    @property
    def distance(self) -> float:
        return abs(self.ours.value - self.paper)

    @property
    def agrees(self) -> bool:
        """To two standard errors. The paper gives none; its values are nearly all missed sources, so a binomial's."""
        missed = self.paper / _CUTOFF
        papers_error = _CUTOFF * math.sqrt(missed * (1 - missed) / _PAPERS_SOURCES)
        return self.distance <= 2 * math.hypot(self.ours.standard_error, papers_error)


def entries_by_reading(results: Results) -> dict[str, dict[Row, Entry]]:
    """A case such as BS can fit several readings. It then goes with the one that most of the folder's cases fit."""
    fitting = [(case, readings_of(case)) for case in results.started_cases]
    votes = [name for _, names in fitting for name in names]
    found: dict[str, dict[Row, Entry]] = {}
    for case, names in fitting:
        if names and (paper := paper_entry(case.method)):
            entry = Entry(paper.ospa, mean_of(results, case))
            found.setdefault(max(names, key=votes.count), {}).setdefault(row_of(case.method), entry)
    return found


def _tables_with(rows: set[Row]) -> list[str]:
    """The two entries that both tables have do not call for a second table."""
    first, second = (set(table) for table in TABLES.values())
    return [name for name, own in zip(TABLES, (first - second, second - first), strict=True) if rows & own] or ["I"]


def reading_lines(results: Results) -> tuple[str, ...]:
    """What goes with the paper's values wherever they are shown: the reading, its distance, and the nearest one."""
    found, lines = entries_by_reading(results), []
    for name, entries in found.items():
        distance, count = fmean(entry.distance for entry in entries.values()), len(entries)
        lines.append(
            f"Reading: {name} ({KNOWN_READINGS[name].origin}). Mean distance from the paper: {distance:.1f} m, "
            f"over {count} {'entry' if count == 1 else 'entries'}."
        )
    if found:
        tables = _tables_with({row for entries in found.values() for row in entries})
        commands = " and ".join(f"{_COMMANDS[table]} --reading {NEAREST}" for table in tables)
        lines.append(f"The reading nearest to the paper{' is this one' * (NEAREST in found)}: {commands}")
    return tuple(lines)


def in_papers_order(entries: Mapping[Row, Entry], tables: Sequence[str]) -> list[Entry]:
    """An entry counts once for each of the tables that has it."""
    return [entries[row] for table in tables for row in TABLES[table] if row in entries]


def overview(folders: Mapping[str, Results]) -> Table | None:
    """The paper's entries beside each reading's, if there are several. The first folder with an entry gives it."""
    columns: dict[str, dict[Row, Entry]] = {name: {} for name in KNOWN_READINGS}
    used: dict[str, list[str]] = {}
    for folder, results in folders.items():
        with results.manifest.stand_ins():
            found = entries_by_reading(results)
        for name, entries in found.items():
            if set(entries) - set(columns[name]):
                columns[name] = entries | columns[name]
                used.setdefault(name, []).append(folder)
    columns = {name: entries for name, entries in columns.items() if entries}
    if len(columns) < 2:
        return None
    measured = {row for entries in columns.values() for row in entries}
    tables = _tables_with(measured)
    rows = [
        [table, row.label, f"{paper.ospa:.2f}", *(_cell(entries.get(row)) for entries in columns.values())]
        for table in tables
        for row, paper in TABLES[table].items()
        if row in measured
    ]
    listed = [in_papers_order(entries, tables) for entries in columns.values()]
    rows += [
        ["", "Mean distance from the paper", "", *(f"{fmean(one.distance for one in each):.1f}" for each in listed)],
        ["", "Entries that agree", "", *(f"{sum(one.agrees for one in each)} of {len(each)}" for each in listed)],
        ["", "Runs, at least", "", *(str(min(one.ours.count for one in each)) for each in listed)],
    ]
    note = (
        "Each ± is a standard error. An entry agrees within two standard errors of the difference, taking the paper's "
        f"as binomial over {_PAPERS_SOURCES} sources."
    )
    if len(tables) > 1:
        note += " Two entries are in both tables, and count twice."
    remarks = [f"{name}: {KNOWN_READINGS[name].origin}. From {', '.join(used[name])}." for name in columns]
    commands = " and ".join(f"{_COMMANDS[table]} --reading {NEAREST}" for table in tables)
    remarks.append(f"The reading nearest to the paper: {commands}")
    title = "The paper's mean OSPA in metres, and each reading's"
    return Table(title, ["Table", "Method", "Paper", *columns], rows, note, text_columns=2, remarks=tuple(remarks))


def _cell(entry: Entry | None) -> str:
    if entry is None:
        return "-"
    return f"{entry.ours.value:.2f}" + (f" ± {entry.ours.standard_error:.2f}" if entry.ours.count > 1 else "")

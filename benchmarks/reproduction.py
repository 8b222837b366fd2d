"""The distance of each reading and trial from the paper's 21 entries, and a plot for `benchmarks.pictures`.

python -m benchmarks.reproduction
"""

from pathlib import Path
from statistics import fmean

import pandas as pd

from benchmarks.common import show
from pfl_sim import paper
from pfl_sim.experiment.results import load_results
from pfl_sim.problems.tdoa.comparison import Entry, entries_by_reading, in_papers_order
from pfl_sim.problems.tdoa.published import TABLES
from pfl_sim.report.figures.style import METHOD_COLOURS, new_figure, render
from pfl_sim.report.statistics import Mean

REFERENCE = Path(__file__).parents[1] / "results/reference"
_ROWS = [(row, published.ospa) for table in TABLES.values() for row, published in table.items()]


def folder_names(reading: str) -> list[str]:
    return [table if reading == "default" else f"{table}-{reading}" for table in ("table1", "table2")]


def entries() -> dict[str, list[Entry]]:
    """For each reading, Table I and then Table II, from the committed results."""
    tables = {}
    for reading in paper.READINGS:
        first, second = (entries_by_reading(load_results(REFERENCE / name))[reading] for name in folder_names(reading))
        tables[reading] = in_papers_order(first | second, list(TABLES))
    return tables


def trials() -> dict[str, list[Entry]]:
    """The same from open-choices.csv. A method that a trial does not affect has the value that the trial began from."""
    measured = pd.read_csv(REFERENCE / "open-choices.csv").set_index("label")
    own = {str(name): rows for name, rows in measured.groupby("variant", sort=False)}
    tables = {}
    for name, rows in own.items():
        base = "supplement-table" if name.startswith("supplement") else "default"
        if name.endswith(", OSPA order 2"):
            base += ", OSPA order 2"
        means = rows.combine_first(own[base])[["ospa_mean", "ospa_se", "runs"]]
        tables[name] = [Entry(theirs, Mean(*means.loc[row.label])) for row, theirs in _ROWS]
    return tables


def distance(table: list[Entry]) -> float:
    return fmean(entry.distance for entry in table)


def plot(tables: dict[str, list[Entry]]) -> bytes:
    chart = new_figure(8.4, 3.7)
    panels = chart.subplots(1, len(tables), sharey=True)
    for axes, (name, table) in zip(panels, tables.items(), strict=True):
        axes.plot([0, 30], [0, 30], color="black", linewidth=0.7)
        for method, marker in zip(dict.fromkeys(row.name for row, _ in _ROWS), "sDo^", strict=True):
            own = [entry for entry, (row, _) in zip(table, _ROWS, strict=True) if row.name == method]
            points = [(entry.paper, entry.ours.value, 2 * entry.ours.standard_error) for entry in own]
            style = {"color": METHOD_COLOURS[method], "markersize": 4.5, "elinewidth": 0.8, "label": method}
            axes.errorbar(*zip(*points, strict=True), fmt=marker, **style)
        axes.set_title(f"reading: {name}\n{distance(table):.1f} m from the paper on average", fontsize=10)
        axes.set(xlabel="the paper's OSPA (m)", xticks=range(0, 31, 10), yticks=range(0, 31, 10))
    panels[0].set_ylabel("pflsim's OSPA (m)")
    chart.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return render(chart, "png")


def summary(table: list[Entry]) -> list[str]:
    return [f"{distance(table):.1f} m", str(sum(entry.agrees for entry in table))]


if __name__ == "__main__":
    for title, tables in (("The readings", entries()), ("The trials", trials())):
        rows = [
            [name, f"{min(one.ours.count for one in table):.0f}", *summary(table)]
            + [f"{one.ours.value:.1f}" for one in table[:6]]
            for name, table in tables.items()
        ]
        show(title, ["", "Runs", "Distance", "Agree", *(f"Row {n}" for n in range(1, 7))], rows)

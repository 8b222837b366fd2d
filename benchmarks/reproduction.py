"""Each measured reading's distance from the paper's 21 entries, and a plot of them for `benchmarks.pictures`.

python -m benchmarks.reproduction
"""

from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import shipped, show
from pfl_sim.experiment.cases import expand
from pfl_sim.problems.tdoa.published import paper_entry
from pfl_sim.report.figures.style import METHOD_COLOURS, new_figure, render

ROOT = Path(__file__).parents[1]
_PLOTTED = {"as printed": "As printed", "default": "The default", "supplement": "The supplement's reading"}
_CUTOFF, _SOURCES, _PAPERS_RUNS = 30, 3, 100


def entries() -> dict[str, pd.DataFrame]:
    """For each reading, Table I and then Table II. A method that it does not affect has its base reading's value."""
    cases = [*expand(shipped("table1")), *expand(shipped("table2"))]
    labels, papers = [case.label for case in cases], [paper_entry(case.method) for case in cases]
    measured = pd.read_csv(ROOT / "results/reference/open-choices.csv").set_index("label")
    own = {str(name): rows for name, rows in measured.groupby("variant", sort=False)}
    tables = {}
    for name, rows in own.items():
        base = "supplement" if name.startswith("supplement") else "default"
        if name.endswith(", OSPA order 2"):
            base += ", OSPA order 2"
        table = rows.combine_first(own[base]).loc[labels]
        table["method"] = [case.method.name for case in cases]
        table["paper"] = [paper.ospa for paper in papers if paper]
        # The paper gives no errors. Its values are nearly all missed sources, so they have a binomial's.
        missed = table["paper"] / _CUTOFF
        papers_se = _CUTOFF * np.sqrt(missed * (1 - missed) / (_SOURCES * _PAPERS_RUNS))
        table["distance"] = (table["ospa_mean"] - table["paper"]).abs()
        table["agrees"] = table["distance"] <= 2 * np.hypot(table["ospa_se"], papers_se)
        tables[name] = table
    return tables


def plot(tables: dict[str, pd.DataFrame]) -> bytes:
    chart = new_figure(8.4, 3.7)
    panels = chart.subplots(1, len(_PLOTTED), sharey=True)
    for axes, (name, title) in zip(panels, _PLOTTED.items(), strict=True):
        axes.plot([0, _CUTOFF], [0, _CUTOFF], color="black", linewidth=0.7)
        for (method, rows), marker in zip(tables[name].groupby("method"), "sD^o", strict=True):
            style = {"color": METHOD_COLOURS[str(method)], "markersize": 4.5, "elinewidth": 0.8, "label": method}
            axes.errorbar(rows["paper"], rows["ospa_mean"], 2 * rows["ospa_se"], fmt=marker, **style)
        axes.set_title(f"{title}\n{tables[name]['distance'].mean():.1f} m from the paper on average", fontsize=10)
        axes.set(xlabel="the paper's OSPA (m)", xticks=range(0, 31, 10), yticks=range(0, 31, 10))
    panels[0].set_ylabel("pflsim's OSPA (m)")
    chart.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return render(chart, "png")


def summary(table: pd.DataFrame) -> list[str]:
    return [str(int(table["runs"].min())), f"{table['distance'].mean():.1f}", str(table["agrees"].sum())]


if __name__ == "__main__":
    tables = entries()
    rows = [
        [name, *summary(table), *(f"{value:.1f}" for value in table["ospa_mean"][:6])] for name, table in tables.items()
    ]
    show("Against the paper", ["Reading", "Runs", "Distance", "Agree", *(f"Row {n}" for n in range(1, 7))], rows)

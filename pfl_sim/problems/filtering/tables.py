"""The tables of a filtering study."""

from typing import Any

import pandas as pd

from pfl_sim.experiment.labels import compact, flat_settings, number
from pfl_sim.experiment.results import Results
from pfl_sim.problems.filtering.case import FilteringCase
from pfl_sim.problems.filtering.published import Column, Published, published, published_column
from pfl_sim.report.markup import Table
from pfl_sim.report.statistics import column
from pfl_sim.report.tables import accuracy_table, name, paired_differences
from pfl_sim.report.tables import findings as findings

_METHOD_SETTINGS = (
    "kernels", "samples", "spread", "alpha", "diffusion_scale", "beta", "first_step", "evaluate_at", "ekf_at", "scouts",
    "relabel", "adapt", "inflate",
)  # fmt: skip


def _kept(runs: pd.DataFrame, field: str) -> pd.Series:
    """A field of the runs that were not lost."""
    return runs.loc[~runs["lost"].astype(bool), field].astype(float).dropna()


def _inconsistent(runs: pd.DataFrame) -> int | None:
    """The runs that failed the test of the innovations; None if none was tested."""
    return int(tested.astype(bool).sum()) if len(tested := runs["inconsistent"].dropna()) else None


def _help(case: FilteringCase) -> str:
    settings = case.method.effective_settings()
    return ", ".join(key for key in ("adapt", "relabel") if settings.get(key)) or "none"


def summary_row(case: FilteringCase, runs: pd.DataFrame, common: dict[str, Any]) -> dict[str, Any]:
    settings, theirs = flat_settings(case.method.effective_settings()), published(case)
    return {
        **common,
        "measure": case.measure.name,
        "lost": int(runs["lost"].sum()),
        "inconsistent": _inconsistent(runs),
        "error_median": _kept(runs, "error").median(),
        "published_error": theirs.error if theirs else None,
        **{
            f"{field}_mean": _kept(runs, field).mean()
            for field in ("limit_error", "ess", "nees_inside", "log_evidence")
        },
        "nees_median": _kept(runs, "nees").median(),
        "from_paper": case.method.kind.from_paper,
        **{key: settings.get(key) for key in _METHOD_SETTINGS},
        "flow_steps": settings.get("steps"),
        "model": case.scenario.model,
        "steps": case.scenario.length,
        **{f"parameters.{key}": value for key, value in case.scenario.parameters.items()},
    }


def headline_tables(results: Results) -> list[Table]:
    cases, measure, more, notes = results.started_cases, results.measure, {}, []
    counts = [_inconsistent(results.runs_of(case)) for case in cases]
    if any(counts):
        more["Seem lost"] = ["-" if count is None else str(count) for count in counts]
        notes.append(
            "Seem lost: the runs in which the measurements contradicted the filter's forecasts, or its particles "
            "collapsed. Their errors still count."
        )
    if len(set(helps := list(map(_help, cases)))) > 1:
        more["Help"] = helps
        notes.append(
            "Help: a filter with adapt may raise the process noise, and one with relabel renumbers like targets."
        )
    if any(map(published, cases)):
        more["Published"] = [_printed(published(case)) for case in cases]
        sources = "; ".join(dict.fromkeys(each.source for each in _published_columns(results)))
        notes.append(f"Published: as printed by {sources}, with any lost runs of 100 in brackets.")
    if measure.limit_column:
        notes.append(f"Limit: the {measure.limit_name}, on the same scenes.")
    if results.runs["lost"].any():
        rules = (case.scenario.benchmark.lost_rule for case in cases if case.scenario.benchmark)
        notes.append(
            " or ".join(["A run is lost if its filter breaks down", *dict.fromkeys(filter(None, rules))]) + "."
        )
    models = ", ".join(dict.fromkeys(case.scenario.model for case in cases))
    return [accuracy_table(results, f"{measure.with_unit(f'Mean {measure.name}')} on {models}", more, " ".join(notes))]


def all_tables(results: Results) -> list[Table]:
    tables = [*headline_tables(results), _diagnostics(results), paired_differences(results), _all_published(results)]
    return [table for table in tables if table.rows]


def _printed(row: Published | None) -> str:
    if row is None:
        return "-"
    return "diverged" if row.error is None else f"{row.error:g}" + (f" ({row.lost})" if row.lost else "")


def _published_columns(results: Results) -> list[Column]:
    found = (published_column(case.scenario) for case in results.started_cases)
    return list({id(each): each for each in found if each}.values())


def _all_published(results: Results) -> Table:
    rows = [
        [
            f"{row.method} {number(row.samples)}" if row.samples else row.method,
            f"{each.model} {compact(each.parameters)}",
            _printed(row),
        ]
        for each in _published_columns(results)
        for row in each.rows
    ]
    note = "Reference data, not computed here: every published row for these settings."
    return Table("Published values", ["Method", "Model", results.measure.name], rows, note, text_columns=2)


def _diagnostics(results: Results) -> Table:
    each = [results.runs_of(case) for case in results.started_cases]
    nees, inside = (
        [_kept(runs, "nees").median() for runs in each],
        [_kept(runs, "nees_inside").mean() for runs in each],
    )
    columns = {
        "Method": [name(case) for case in results.started_cases],
        "Lost": [str(runs["lost"].sum()) for runs in each],
        "Seem lost": ["-" if (count := _inconsistent(runs)) is None else str(count) for runs in each],
        "Median error": column([_kept(runs, "error").median() for runs in each]),
        "Mean ESS": ["-" if pd.isna(ess := _kept(runs, "ess").mean()) else f"{ess:.1f}" for runs in each],
        "NEES": ["-" if pd.isna(value) else ">1000" if value > 1000 else f"{value:.2f}" for value in nees],
        "In bounds": ["-" if pd.isna(share) else f"{share:.0%}" for share in inside],
        "Diverged flows/run": [f"{runs['diverged'].mean():.1f}" for runs in each],
        "Noise raised": [str((runs["inflation"] > 1).sum()) for runs in each],
    }
    note = (
        "NEES is the median run's squared error in units of the filter's own covariance, over the dimension: 1 is "
        "honest, and more is overconfident. In bounds: the steps whose NEES lies within its 95% interval. Noise "
        "raised: the runs in which adapt found the process noise too small. Lost runs have no error, ESS or NEES."
    )
    return Table.of_columns("Diagnostics", columns, note)

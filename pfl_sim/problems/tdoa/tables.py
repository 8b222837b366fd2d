"""The tables of a TDOA study."""

from dataclasses import replace
from statistics import fmean
from typing import Any

import pandas as pd

from pfl_sim.experiment.labels import flat_settings
from pfl_sim.experiment.results import Results
from pfl_sim.problems.tdoa.case import TdoaCase
from pfl_sim.problems.tdoa.comparison import overview as overview
from pfl_sim.problems.tdoa.comparison import reading_lines
from pfl_sim.problems.tdoa.grid import Grid, schedule_grid
from pfl_sim.problems.tdoa.published import published
from pfl_sim.report.markup import Table
from pfl_sim.report.statistics import column, figure, intervals, mean_column, mean_of
from pfl_sim.report.tables import accuracy_table, name, paired_differences
from pfl_sim.report.tables import findings as findings

_MEANS = ("seconds", "ospa_position", "ospa_cardinality", "missed", "false", "limit_ospa", "crb_rms")
_DIAGNOSTIC_MEANS = ("steps", "flows", "diverged", "ess", "bp_iterations")
_METHOD_SETTINGS = (
    "kernels", "samples", "alpha", "diffusion_scale", "beta", "first_step", "evaluate_at", "birth_width",
    "expected_sources",
)  # fmt: skip
_LATER_METHOD_SETTINGS = (
    "steps", "birth_spread", "birth_layout", "birth_rate", "region_edge", "evidence", "kernel_covariance", "reduction",
)  # fmt: skip


def summary_row(case: TdoaCase, runs: pd.DataFrame, common: dict[str, Any]) -> dict[str, Any]:
    """Scripts read these columns by position too, so new ones go at the end."""
    settings = flat_settings(case.method.effective_settings())
    row = {
        **{key: common[key] for key in ("label", "method", "runs")},
        "ospa_mean": common["error_mean"],
        "ospa_se": common["error_se"],
        **{f"{field}_mean": runs[field].mean() for field in (*_MEANS, *_DIAGNOSTIC_MEANS)},
        "runs_planned": case.runs,
        "from_paper": case.method.kind.from_paper,
        **{key: settings.get(key) for key in _METHOD_SETTINGS},
        "sources": case.scenario.source_count,
        **case.scenario.model_dump(include={"speed", "noise_std", "p_d", "clutter_mean"}),
        **case.ospa.model_dump(),
        **{key: common[key] for key in ("seed", "sweep_key", "sweep_value")},
    }
    return row | common | {key: settings.get(key) for key in _LATER_METHOD_SETTINGS}


def headline_tables(results: Results) -> list[Table]:
    grid = schedule_grid(results.started_cases)
    *first, last = [_accuracy(results), *([_by_schedule(results, grid)] if grid else [])]
    return [*first, replace(last, remarks=reading_lines(results)), *_too_crowded(results)]


def all_tables(results: Results) -> list[Table]:
    tables = [*headline_tables(results), _error_split(results), paired_differences(results), _diagnostics(results)]
    return [table for table in tables if table.rows]


def _accuracy(results: Results) -> Table:
    cases, more = results.started_cases, {}
    papers = [published(case) for case in cases]
    note = "OSPA: the mean distance from the true sources, in which a missed or false one costs the cutoff. "
    note += "Limit: maximum likelihood with the true association, on the same scenes."
    if any(papers):
        more["Paper OSPA"] = column([paper.ospa if paper else None for paper in papers])
        more["Paper s/run"] = [f"{paper.seconds:.1f}" if paper and paper.seconds else "-" for paper in papers]
        note += " Paper: as printed in arXiv 2412.09778; its times are from other hardware."
    scores = {(case.ospa.cutoff, case.ospa.order) for case in cases}
    score = " (cutoff {:g}, order {:g})".format(*scores.pop()) if len(scores) == 1 else ""
    return accuracy_table(results, f"Mean OSPA in metres{score}", more, note)


def _too_crowded(results: Results) -> list[Table]:
    cases = [case for case in results.started_cases if results.runs_of(case)["crowded"].any()]
    if not cases:
        return []
    each = [results.runs_of(case) for case in cases]
    columns = {
        "Method": [name(case) for case in cases],
        "Runs": [f"{runs['crowded'].sum()} of {len(runs)}" for runs in each],
        "Declared/run": [f"{runs['n_estimated'].mean():.1f}" for runs in each],
        "Of those likely real": [
            f"{fmean(sum(run['existence']) for run in results.records_of(case)):.1f}" for case in cases
        ],
    }
    note = (
        "The estimator's own judgement, from the measurements alone. The last column sums its existence probabilities."
    )
    warning = "some scenes were too crowded to tell sources from chance coincidences of their measurements"
    return [replace(Table.of_columns("Runs that were too crowded to trust", columns, note), warning=warning)]


def _by_schedule(results: Results, grid: Grid) -> Table:
    cases = results.started_cases
    means = [mean_of(results, case) for case in cases]
    cells = {}
    for case, value, interval in zip(cases, mean_column(means), intervals(means, 0), strict=True):
        paper = published(case)
        cells[case.label] = f"{value} {interval}" + (f" / {figure(paper.ospa)}" if paper else "")
    limit = figure(mean_of(results, grid.cells[0][0], "limit_ospa").value)
    with_paper = " / the paper's value" if any(map(published, results.started_cases)) else ""
    rows = [[row, *(cells[case.label] for case in line)] for row, line in zip(grid.rows, grid.cells, strict=True)]
    note = f"Mean [95% interval]{with_paper}. The known-association limit is {limit}."
    return Table("Mean OSPA in metres by schedule (beta, first step)", ["Method", *grid.columns], rows, note)


def _share(part: pd.Series, whole: pd.Series) -> str:
    return f"{part.sum() / whole.sum():.1%}" if whole.any() else "-"


def _error_split(results: Results) -> Table:
    fields = {"OSPA": "ospa", "Position": "ospa_position", "Missed or false": "ospa_cardinality"}
    fields |= {"Missed/run": "missed", "False/run": "false", "CRB": "crb_rms"}
    cases = results.started_cases
    each = [results.runs_of(case) for case in cases]
    means = {heading: [runs[field].mean() for runs in each] for heading, field in fields.items()}
    digits_of = {"Position": means["OSPA"], "Missed or false": means["OSPA"], "Missed/run": [1], "False/run": [1]}
    columns = {
        "Method": [name(case) for case in cases],
        **{heading: column(values, digits_of.get(heading)) for heading, values in means.items()},
        "Coverage": [_share(runs["covered"], runs["intervals"]) for runs in each],
    }
    note = (
        "OSPA is the sum of the next two columns. An estimate beyond the cutoff counts as one missed and one "
        "false source. CRB: the Cramer-Rao bound on RMS position error. Coverage: how often the 95% interval of "
        "a found source's coordinate holds the truth."
    )
    return Table.of_columns("Where the error comes from", columns, note)


def _diagnostics(results: Results) -> Table:
    rows = []
    for case in results.started_cases:
        runs = results.runs_of(case)
        diverged = _share(runs["diverged"], runs["flows"])
        steps, flows, ess = (f"{runs[field].mean():.0f}" for field in ("steps", "flows", "ess"))
        rows.append([name(case), steps, flows, diverged, ess, str(runs["bp_iterations"].max())])
    header = ["Method", "Steps", "Flows/run", "Diverged", "Mean ESS", "Most BP iterations"]
    note = (
        "Steps: of a flow. ESS: the effective sample size of an update. BP: belief propagation, which decides which "
        "measurement is whose."
    )
    return Table("Diagnostics", header, rows, note)

"""The tables of a study of moving sources."""

from typing import Any

import pandas as pd

from pfl_sim.experiment.results import Results
from pfl_sim.problems.moving.case import SERIES, MovingCase
from pfl_sim.report.markup import Table
from pfl_sim.report.statistics import column, mean_of
from pfl_sim.report.tables import accuracy_table, name, paired_differences
from pfl_sim.report.tables import findings as findings


def summary_row(case: MovingCase, runs: pd.DataFrame, common: dict[str, Any]) -> dict[str, Any]:
    return {
        **common,
        "causal": case.method.causal,
        "ospa_se": common["error_se"],
        **{f"{field}_mean": runs[field].mean() for field in (*SERIES, "false_tracks", "acceleration_std")},
        "followed_share": _share(runs, "followed", "n_true"),
        "coverage": _share(runs, "covered", "intervals"),
    }


def headline_tables(results: Results) -> list[Table]:
    each = [results.runs_of(case) for case in results.started_cases]
    more = {"Filter": _means(results, "filter_ospa")}
    note = (
        "Limit and Filter: the Kalman smoother and filter that are told each source's life and its delays, on the "
        "same scenes. A causal method should be set beside the filter."
    )
    labels = {
        "Method": [name(case) for case in results.started_cases],
        "One track": [_percent(_share(runs, "followed", "n_true")) for runs in each],
        "False tracks/run": _means(results, "false_tracks"),
        "Coverage": [_percent(_share(runs, "covered", "intervals")) for runs in each],
    }
    meaning = (
        "One track: the sources that have exactly one, which keeps to that source. Coverage: how often the 95% "
        "interval of a matched coordinate holds the truth."
    )
    return [
        accuracy_table(results, "Mean OSPA of a frame, in metres", more, note),
        _gospa(results),
        Table.of_columns("Labels and intervals", labels, meaning),
    ]


def all_tables(results: Results) -> list[Table]:
    return [table for table in (*headline_tables(results), paired_differences(results)) if table.rows]


def _gospa(results: Results) -> Table:
    fields = {"GOSPA": "gospa", "Position": "gospa_position", "Missed": "gospa_missed", "False": "gospa_false"}
    fields |= {"Switches": "gospa_switches", "Limit": "limit_gospa", "Filter": "filter_gospa"}
    means = {
        field: [mean_of(results, case, field).value for case in results.started_cases] for field in fields.values()
    }
    columns = {heading: column(means[field], like=means["gospa"]) for heading, field in fields.items()}
    note = (
        "At order 1, GOSPA is the sum of the next four columns. A missed or false source costs half the cutoff, and "
        "a change of track the whole. At another order the parts are in metres to that power."
    )
    names = [name(case) for case in results.started_cases]
    return Table.of_columns("Mean GOSPA of a frame, in metres", {"Method": names, **columns}, note)


def _means(results: Results, field: str) -> list[str]:
    return column([mean_of(results, case, field).value for case in results.started_cases])


def _share(runs: pd.DataFrame, part: str, whole: str) -> float | None:
    return runs[part].sum() / runs[whole].sum() if runs[whole].any() else None


def _percent(share: float | None) -> str:
    return "-" if share is None else f"{share:.1%}"

"""A results folder in memory, as data frames, and the two CSV files that are derived from it."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from pfl_sim.experiment.folder import Manifest, read_manifest, read_records, run_row
from pfl_sim.experiment.problem import Case, Measure, Problem
from pfl_sim.files.csv_writer import write_table


@dataclass(frozen=True, eq=False)
class Results:
    folder: Path
    manifest: Manifest
    cases: list[Any]  # of the problem's own class
    runs: pd.DataFrame  # the problem's columns, by case and run
    first_records: dict[str, dict[str, Any]]  # each label's lowest run, whole
    damaged: list[int]  # the lines of records.jsonl that were not believed

    @property
    def problem(self) -> Problem:
        return self.manifest.problem

    @property
    def measure(self) -> Measure:
        """The cases' measure, or a nameless one where a sweep mixes several."""
        first, *others = dict.fromkeys(case.measure for case in self.cases)
        return Measure(first.column, "error") if others else first

    @property
    def planned(self) -> int:
        return sum(case.runs for case in self.cases)

    @cached_property
    def _by_label(self) -> dict[str, pd.DataFrame]:
        return {str(label): runs for label, runs in self.runs.groupby("label", sort=False)}

    def runs_of(self, case: Case) -> pd.DataFrame:
        return self._by_label.get(case.label, self.runs.iloc[:0])

    @cached_property
    def _records(self) -> dict[tuple[str, int], dict[str, Any]]:
        records = read_records(self.folder, self.manifest.cases)
        return {(record["label"], record["run"]): record for record in records}

    def records_of(self, case: Case) -> list[dict[str, Any]]:
        """The whole records of `runs_of(case)`, in its order. The first call reads the folder again."""
        return [self._records[case.label, run] for run in self.runs_of(case)["run"]]

    @property
    def started_cases(self) -> list[Any]:
        return [case for case in self.cases if case.label in self._by_label]

    def summary(self) -> pd.DataFrame:
        with self.manifest.stand_ins():
            return pd.DataFrame([self._summary_row(case) for case in self.cases], dtype=object)

    def _summary_row(self, case: Case) -> dict[str, Any]:
        runs = self.runs_of(case)
        errors = runs[case.measure.column].astype(float)
        common = {
            "label": case.label,
            "method": case.method.name,
            "runs": len(runs),
            "error_mean": errors.mean(),
            "error_se": errors.sem(),
            "seconds_mean": runs["seconds"].mean(),
            "runs_planned": case.runs,
            "seed": case.seed,
            "sweep_key": self.manifest.sweep_key,
            "sweep_value": case.sweep_value,
        }
        return self.problem.tables.summary_row(case, runs, common)

    def write_tables(self) -> None:
        for name, table in (("runs.csv", self.runs), ("summary.csv", self.summary())):
            write_table(self.folder / name, list(table.columns), table.itertuples(index=False))


def load_results(folder: Path, cases: list[Case] | None = None) -> Results:
    """The finished runs of all the folder's cases, or of those given."""
    manifest = read_manifest(folder)
    cases = manifest.cases if cases is None else cases
    places = {case.label: place for place, case in enumerate(cases)}
    rows, first_records, damaged = {}, dict[str, dict[str, Any]](), list[int]()
    for record in read_records(folder, manifest.cases, damaged):
        label = record["label"]
        if label in places and record["run"] < cases[places[label]].runs:
            rows[places[label], record["run"]] = run_row(manifest.problem, record)
            if record["run"] < first_records.setdefault(label, record)["run"]:
                first_records[label] = record
    runs = pd.DataFrame([rows[key] for key in sorted(rows)], columns=list(manifest.problem.columns))
    return Results(folder, manifest, cases, runs, first_records, damaged)

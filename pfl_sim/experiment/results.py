"""A results folder in memory, as data frames, and the two CSV files that are derived from it."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from pfl_sim.experiment.config import Case
from pfl_sim.experiment.folder import RUN_COLUMNS, Manifest, read_manifest, read_records, run_row
from pfl_sim.experiment.labels import flat_settings
from pfl_sim.files.csv_writer import write_table

_MEANS = ("seconds", "ospa_position", "ospa_cardinality", "missed", "false", "limit_ospa", "crb_rms")
_DIAGNOSTIC_MEANS = ("steps", "flows", "diverged", "ess", "bp_iterations")
_METHOD_SETTINGS = (
    "kernels", "samples", "alpha", "diffusion_scale", "beta", "first_step", "evaluate_at", "birth_width",
    "expected_sources",
)  # fmt: skip


@dataclass(frozen=True, eq=False)
class Results:
    folder: Path
    manifest: Manifest
    cases: list[Case]
    runs: pd.DataFrame  # RUN_COLUMNS, by case and run
    first_records: dict[str, dict[str, Any]]  # each label's lowest run, with its positions

    @property
    def planned(self) -> int:
        return sum(case.runs for case in self.cases)

    @cached_property
    def _by_label(self) -> dict[str, pd.DataFrame]:
        return {str(label): runs for label, runs in self.runs.groupby("label", sort=False)}

    def runs_of(self, case: Case) -> pd.DataFrame:
        return self._by_label.get(case.label, self.runs.iloc[:0])

    @property
    def started_cases(self) -> list[Case]:
        return [case for case in self.cases if case.label in self._by_label]

    def summary(self) -> pd.DataFrame:
        return pd.DataFrame([self._summary_row(case) for case in self.cases], dtype=object)

    def _summary_row(self, case: Case) -> dict[str, Any]:
        runs, scenario = self.runs_of(case), case.scenario
        settings = flat_settings(case.method.effective_settings())
        return {
            "label": case.label,
            "method": case.method.name,
            "runs": len(runs),
            "ospa_mean": runs["ospa"].mean(),
            "ospa_se": runs["ospa"].sem(),
            **{f"{column}_mean": runs[column].mean() for column in (*_MEANS, *_DIAGNOSTIC_MEANS)},
            "runs_planned": case.runs,
            "from_paper": case.method.kind.from_paper,
            **{name: settings.get(name) for name in _METHOD_SETTINGS},
            "sources": scenario.source_count,
            **scenario.model_dump(include={"speed", "noise_std", "p_d", "clutter_mean"}),
            **case.ospa.model_dump(),
            "seed": case.seed,
            "sweep_key": self.manifest.sweep_key,
            "sweep_value": case.sweep_value,
        }

    def write_tables(self) -> None:
        for name, table in (("runs.csv", self.runs), ("summary.csv", self.summary())):
            write_table(self.folder / name, list(table.columns), table.itertuples(index=False))


def load_results(folder: Path, cases: list[Case] | None = None) -> Results:
    """The finished runs of all the folder's cases, or of those given."""
    manifest = read_manifest(folder)
    cases = manifest.cases if cases is None else cases
    places = {case.label: place for place, case in enumerate(cases)}
    rows, first_records = [], dict[str, dict[str, Any]]()
    for record in read_records(folder, cases):
        label = record["label"]
        if record["run"] < cases[places[label]].runs:
            rows.append(run_row(record))
            if record["run"] < first_records.setdefault(label, record)["run"]:
                first_records[label] = record
    rows.sort(key=lambda row: (places[row[0]], row[1]))
    return Results(folder, manifest, cases, pd.DataFrame(rows, columns=list(RUN_COLUMNS)), first_records)

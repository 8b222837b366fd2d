"""Both of the paper's tables under each reading of `benchmarks/readings.py`, each for all methods at once.

    python -m benchmarks.open_choices [--out FILE] [--runs N] [--jobs N] [READING ...]

The runs go to results/open-choices, and resume like any others. The CSV has one row a reading and entry, and keeps
its rows of any reading that is not named.
"""

import json
import re
from pathlib import Path

import click
import pandas as pd

from benchmarks.common import shipped
from benchmarks.readings import READINGS, replace_rows
from pfl_sim.experiment.cases import expand
from pfl_sim.experiment.config import Config
from pfl_sim.experiment.folder import read_records
from pfl_sim.experiment.runner import run_experiment
from pfl_sim.model.metric import ospa
from pfl_sim.parallel.cores import usable_cores

FOLDER = Path("results/open-choices")
_COLUMNS = ["variant", "label", "runs", "ospa_mean", "ospa_se"]
_ALSO_AT_ORDER_2 = {
    "default": "OSPA order 2",
    "supplement-table": "supplement-table, OSPA order 2",
    "supplement-table, resampled": "supplement-table, resampled, OSPA order 2",
}


def _both_tables(reading: str, runs: int) -> Config:
    """The methods that a reading affects. Their labels are those of the default."""
    prefix, settings = READINGS[reading]
    methods = {}
    for table in ("table1", "table2"):
        variants = (
            expand(shipped(*arguments)) for arguments in ([table], [prefix + table], [prefix + table, *settings])
        )
        for named, base, changed in zip(*variants, strict=True):
            if not settings or changed.identity() != base.identity():
                methods[named.label] = {**base.method.effective_settings(), "label": named.label}
    return shipped(f"{prefix}table1", f"methods={json.dumps([*methods.values()])}", f"runs={runs}", *settings)


def measure(reading: str, runs: int, jobs: int) -> pd.DataFrame:
    config, folder = _both_tables(reading, runs), FOLDER / re.sub(r"[^\w.]+", "-", reading)
    cases = expand(config)
    run_experiment(config, cases, folder, jobs, None, lambda: None)
    records = pd.DataFrame(read_records(folder, cases))
    scores = {reading: records["ospa"]}
    if reading in _ALSO_AT_ORDER_2:
        scores[_ALSO_AT_ORDER_2[reading]] = [ospa(run.truth, run.estimates, 30, 2) for run in records.itertuples()]
    rows = []
    for name, values in scores.items():
        groups = records.assign(ospa=values).groupby("label")["ospa"]
        for case in cases:
            own = groups.get_group(case.label)
            rows.append([name, case.label, len(own), round(own.mean(), 4), round(own.sem(), 4)])
    return pd.DataFrame(rows, columns=_COLUMNS)


@click.command()
@click.argument("readings", nargs=-1, type=click.Choice(list(READINGS)))
@click.option("--out", type=Path, default=FOLDER / "open-choices.csv")
@click.option("--runs", default=100)
@click.option("--jobs", default=usable_cores())
def main(readings: tuple[str, ...], out: Path, runs: int, jobs: int) -> None:
    for reading in readings or READINGS:
        replace_rows(out, measure(reading, runs, jobs))
    means = pd.read_csv(out).pivot_table("ospa_mean", "variant", "label", sort=False)
    print(means.to_string(float_format="{:.1f}".format, na_rep="-", header=False))


if __name__ == "__main__":
    main()

"""How far each reading's curves are from those of the figure in the authors' supplement.

    python -m benchmarks.supplement_figure [--out FILE] [--runs N] [READING ...]

It needs the figure's points, which are not part of this project: supplement_figure.csv in the folder that PFLSIM_DATA
names, with the columns method, alpha, sensor, step, ln_kappa and ln_norm_q. The seed is not that of the tables.
"""

from pathlib import Path

import click
import numpy as np
import pandas as pd

from benchmarks.common import shipped
from benchmarks.readings import READINGS, replace_rows
from benchmarks.recorded import data_folder
from pfl_sim.model.geometry import Floats
from pfl_sim.problems.tdoa.supplement import CURVES, Curves, curves

POINTS = data_folder() / "supplement_figure.csv"
_SEED = 2
_READINGS = {"supplement": ("", ["reading=supplement"]), **READINGS}


def published_curves(alpha: float | None) -> Floats:
    """(2, sensors, steps), in the order of `Curves`."""
    points = pd.read_csv(POINTS).fillna({"alpha": 0}).sort_values(["sensor", "step"])
    return points[points["alpha"] == (alpha or 0)][list(Curves._fields)].to_numpy().T.reshape(2, 9, -1)


def distances(reading: str, alpha: float | None, runs: int) -> Floats:
    """The mean absolute difference over each sensor's steps, as (2, sensors)."""
    prefix, settings = _READINGS[reading]
    config = shipped(f"{prefix}table2", *settings)
    ours = curves(config.scenario, config.all_methods[-1], alpha, _SEED, runs)
    return np.abs(np.array(ours) - published_curves(alpha)).mean(axis=2)


@click.command()
@click.argument("readings", nargs=-1, type=click.Choice(list(_READINGS)))
@click.option("--out", type=Path, default=Path("results/supplement-figure.csv"))
@click.option("--runs", default=100)
def main(readings: tuple[str, ...], out: Path, runs: int) -> None:
    columns = ["variant", "curve", "runs", *Curves._fields, *(f"{name}_first_sensor" for name in Curves._fields)]
    for reading in readings or _READINGS:
        each = {curve: distances(reading, alpha, runs) for curve, alpha in CURVES.items()}
        rows = [[reading, curve, runs, *own.mean(axis=1), *own[:, 0]] for curve, own in each.items()]
        table = pd.DataFrame(rows, columns=columns).round(3)
        print(table.to_string(index=False), flush=True)
        replace_rows(out, table)


if __name__ == "__main__":
    main()

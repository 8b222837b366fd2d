"""`pfl_sim.run`: a study from Python, as data frames."""

import gc
import os
import tempfile
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pfl_sim import limits
from pfl_sim.errors import InputError, quoted
from pfl_sim.experiment.cases import expand
from pfl_sim.experiment.loading import Draft, Override, find_config
from pfl_sim.experiment.plugins.loading import plugins_loaded
from pfl_sim.experiment.results import load_results
from pfl_sim.experiment.runner import run_experiment
from pfl_sim.parallel.interrupts import safe_interrupts

PathLike = str | os.PathLike[str]


@dataclass(frozen=True, eq=False)
class Study:
    """The results of `run`.

    Attributes:
        summary: One row for each method and swept value, as in summary.csv.
        runs: One row for each run, as in runs.csv.
        records: The same rows with every stored field, such as positions, or the error at each step.
    """

    summary: pd.DataFrame
    runs: pd.DataFrame
    records: pd.DataFrame


def run(
    config: PathLike | Mapping[str, Any],
    *,
    runs: int | None = None,
    seed: int | None = None,
    settings: Mapping[str, Any] | None = None,
    plugins: PathLike | Iterable[PathLike] = (),
    out: PathLike | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
) -> Study:
    """Run a Monte Carlo study, as `pflsim run` does.

    Args:
        config: A shipped config's name, a YAML file's path, or a dictionary with the same keys.
        runs: The number of runs, in place of the config's.
        seed: The seed, in place of the config's.
        settings: Values in place of the config's, by the keys that `--set` takes.
        plugins: Files, as for `--plugin`. What this process has registered needs none.
        out: A results folder to keep, which can be resumed and reported. Without it, nothing is kept on disk.
        jobs: Worker processes. With more than one, a script needs `if __name__ == "__main__":`.
        scheduler: The address of a Dask scheduler to run on.
    """
    if not (isinstance(jobs, int) and 1 <= jobs <= limits.JOBS):
        raise InputError(f"jobs: should be a whole number from 1 to {limits.JOBS}, got {quoted(jobs)}")
    overrides = [Override(str(key), _as_yaml(value), "settings") for key, value in (settings or {}).items()]
    overrides += [
        Override(key, _as_yaml(value), key) for key, value in (("runs", runs), ("seed", seed)) if value is not None
    ]
    with ExitStack() as stack:
        stack.enter_context(safe_interrupts())
        stack.callback(gc.unfreeze)  # or the caller's garbage, frozen for the timed runs, would never be collected
        stack.enter_context(plugins_loaded(map(Path, [plugins] if isinstance(plugins, str | os.PathLike) else plugins)))
        loaded = _draft(config).override(*overrides).validated()
        cases = expand(loaded)
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()) if out is None else out)
        run_experiment(loaded, cases, folder, jobs, scheduler)
        results = load_results(folder, cases)
        records = pd.DataFrame([record for case in cases for record in results.records_of(case)])
        return Study(results.summary().infer_objects(), results.runs, records.drop(columns="environment"))


def _as_yaml(value: Any) -> Any:
    """A copy with the containers that a config file would have."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _as_yaml(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_as_yaml(item) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _draft(config: Any) -> Draft:
    if isinstance(config, Mapping):
        return Draft.of(_as_yaml(config), "config", Path())
    if not isinstance(config, str | os.PathLike):
        raise InputError(f"config: should be a name, a path or a dictionary, got {quoted(config)}")
    return Draft.read(find_config(os.fspath(config)))

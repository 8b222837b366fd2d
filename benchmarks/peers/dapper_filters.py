"""DAPPER's ensemble Kalman filter, on its own Lorenz models and with its usual bookkeeping."""

import contextlib
import importlib
import sys
from typing import Any

import numpy as np

from benchmarks.peers.models import Method, Task

_SETUPS = {"lorenz63": "Lorenz63.sakov2012", "lorenz96": "Lorenz96.frei2013bridging"}


def enkf(task: Task) -> Method:
    with contextlib.redirect_stdout(sys.stderr):
        import dapper
        import dapper.da_methods
        import dapper.tools.progressbar

        setup = importlib.import_module(f"dapper.mods.{_SETUPS[task['model']]}").HMM
    dapper.tools.progressbar.disable_progbar = True

    def means(run: dict[str, Any]) -> Any:
        dapper.set_seed(1 + run["seed"])
        model = setup.copy()
        model.tseq.BurnIn = 0
        model.tseq.Ko = len(run["measurements"]) - 1
        method = dapper.da_methods.EnKF("PertObs", task["samples"], infl=task["inflate"])
        # It is not given the truth, which it would only score against.
        method.assimilate(model, np.zeros((model.tseq.K + 1, model.Nx)), run["measurements"], liveplots=False)
        return method.stats.mu.a

    return means

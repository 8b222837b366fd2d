"""The schedule that needs no tuning against each method's tuned one, at the paper's noise and at a tenth of it."""

from benchmarks.accuracy import trials
from benchmarks.common import show, show_hardware
from pfl_sim.inference.methods import Method
from pfl_sim.inference.warm_up import warm_up

SCHEDULES = {"the paper's": [], "auto": ["schedule=auto"], "8 steps": ["schedule={steps: 8}"]}


def row(method: str, schedule: str) -> list[str]:
    papers, finer = (
        trials([method, *settings, *SCHEDULES[schedule]]) for settings in ([], ["noise_std=5e-5", "runs=30"])
    )
    errors = [f"{runs['ospa'].mean():.2f} ± {runs['ospa'].sem():.2f}" for runs in (papers, finer)]
    cost = f"{papers['steps'].mean():.0f}", f"{1e3 * papers['seconds'].mean():.0f}"
    diverged = f"{finer['diverged'].sum() / finer['flows'].sum():.0%}"
    return [method.upper(), schedule, errors[0], *cost, errors[1], diverged]


if __name__ == "__main__":
    show_hardware()
    warm_up([Method(name="PFL-S")])
    rows = [row(method, schedule) for method in ("pfl-d", "pfl-s", "pfl-os") for schedule in SCHEDULES]
    header = ["Method", "Schedule", "OSPA", "Most steps", "ms a run", "A tenth of the noise", "Diverged there"]
    show("Mean OSPA in metres, of 100 runs and of 30", header, rows)

import os
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd

from pfl_sim.experiment.loading import find_config, load_config, parse_override

ROOT = Path(__file__).parents[1]
_FLOATS = ("ospa", "seconds", "ospa_position", "ospa_cardinality", "limit_ospa", "crb_rms", "ess", "tdoa")
ENVIRONMENT = {**os.environ, "PYTHONPATH": str(ROOT)}


def shipped(name, *settings):
    return load_config(find_config(name), [parse_override(setting) for setting in settings])


def read_exactly(path):
    """Older pandas rounds a float's last digit unless Python's own parser reads it."""
    return pd.read_csv(path, engine="python", converters=dict.fromkeys(_FLOATS, float))


def numbers(folder):
    """Everything in runs.csv that must repeat exactly."""
    runs = read_exactly(Path(folder) / "runs.csv")
    return runs.drop(columns="seconds").sort_values(["label", "run"], ignore_index=True)


def start(*arguments, **options):
    """The real command, as its own process."""
    command = [sys.executable, "-m", "pfl_sim", *map(str, arguments)]
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "env": ENVIRONMENT, **options}
    return subprocess.Popen(command, text=True, **options)


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.01)


def records_in(folder):
    path = Path(folder) / "records.jsonl"
    return path.read_bytes().count(b"\n") if path.exists() else 0


def python(code, **environment):
    done = subprocess.run([sys.executable, "-c", code], env=ENVIRONMENT | environment, text=True, capture_output=True)
    assert done.returncode == 0, done.stderr
    return done.stdout

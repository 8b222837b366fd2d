"""What a user waits for: start-up, compilation, the slowest rows of Table I, and a second core."""

import tempfile
from pathlib import Path

import pandas as pd

from benchmarks.common import show, show_hardware
from benchmarks.process import pflsim


def measure(folder: Path) -> list[list[str]]:
    def seconds(*arguments: object, **options: object) -> float:
        return min(pflsim(folder, *arguments, **options).seconds for _ in range(3))

    rows = [
        ["pflsim --help", f"{seconds('--help'):.2f} s"],
        ["a config error", f"{seconds('run', 'quick', '--set', 'p_d=2', code=2):.2f} s"],
    ]
    one_run, cache = ("run", "pfl-r", "--runs", 1, "--out"), str(folder / "cache")
    cold, warm = (pflsim(folder, *one_run, out, NUMBA_CACHE_DIR=cache).seconds for out in ("cold", "warm"))
    rows += [["one PFL-R run, with compilation", f"{cold:.1f} s"], ["the same, from the cache", f"{warm:.1f} s"]]
    for name, arguments in {
        "Table I row 6": ("pfl-os", "--runs", 100),
        "BS at 4e7": ("bs", "--set", "samples=4e7", "--runs", 8),
    }.items():
        cost = pflsim(folder, "run", *arguments, "--jobs", 1, "--out", name)
        each = pd.read_csv(folder / name / "runs.csv")["seconds"].mean()
        rows.append([f"{name}, one core", f"{each:.3f} s a run, {cost.megabytes:.0f} MB"])
    one, two = (pflsim(folder, "run", "table2", "--jobs", jobs, "--out", jobs).seconds for jobs in (1, 2))
    rows.append(["Table II on one core and on two", f"{one:.0f} s and {two:.0f} s: {one / two:.2f} times"])
    return rows


if __name__ == "__main__":
    show_hardware()
    with tempfile.TemporaryDirectory() as scratch:
        show("Whole commands", ["What", "Cost"], measure(Path(scratch)))

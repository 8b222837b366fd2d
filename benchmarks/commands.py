"""What a user waits for: start-up, compilation, the slowest rows of Table I, and a second core.

With the argument `first`, only the first runs are timed.
"""

import sys
import tempfile
from pathlib import Path

import pandas as pd

from benchmarks.common import show, show_hardware
from benchmarks.process import pflsim
from tests.field import ROOM_REGION, differences, points_in, record

_EXAMPLES = Path(__file__).parents[1] / "examples"
_PARK = (_EXAMPLES / "park/calls.csv", "--receivers", _EXAMPLES / "park/recorders.csv", "--speed", 340)
_ROOM = (_EXAMPLES / "room/tdoas.csv", "--receivers", _EXAMPLES / "room/receivers.csv", "--speed", 343)
_FIRST_RUNS = {
    "locate, the README's arrival times": ("locate", *_PARK, "--out", "birds.geojson", "--plot", "birds.png"),
    "locate, independent delays": ("locate", *_ROOM),
    "locate, delays that turn out to be of arrivals": ("locate", "loops.csv", *_ROOM[1:]),
    "track, the same arrival times": ("track", *_PARK),
    "run quick, one run": ("run", "quick", "--runs", 1, "--jobs", 1, "--out", "{run}"),
}


def _write_loops(path: Path) -> None:
    """Delays that nearly close their loops. Both models are fitted to such a file, and so both are compiled."""
    receivers = pd.read_csv(_EXAMPLES / "room/receivers.csv", index_col="receiver")
    arrivals = record(receivers.to_numpy(float), points_in(ROOM_REGION, 30))[0]
    arrivals["receiver"] = receivers.index[arrivals["receiver"]]
    differences(arrivals, own_noise=5e-6).to_csv(path, index=False)


def first_runs(folder: Path) -> list[list[str]]:
    """Each command with an empty cache of compiled code, and then again."""
    _write_loops(folder / "loops.csv")
    rows = []
    for number, (name, arguments) in enumerate(_FIRST_RUNS.items()):
        cache, row = str(folder / f"cache-{number}"), [name]
        for run in ("first", "second"):
            own = (run if argument == "{run}" else argument for argument in arguments)
            row.append(f"{pflsim(folder, *own, NUMBA_CACHE_DIR=cache).seconds:.1f} s")
        rows.append(row)
    return rows


def measure(folder: Path) -> list[list[str]]:
    def seconds(*arguments: object, **options: object) -> float:
        return min(pflsim(folder, *arguments, **options).seconds for _ in range(3))

    rows = [
        ["pflsim --help", f"{seconds('--help'):.2f} s"],
        ["a config error", f"{seconds('run', 'quick', '--set', 'p_d=2', code=2):.2f} s"],
    ]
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
        show("With compilation, and from the cache", ["Command", "First run", "Second"], first_runs(Path(scratch)))
        if "first" not in sys.argv:
            show("Whole commands", ["What", "Cost"], measure(Path(scratch)))

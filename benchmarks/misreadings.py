"""How often `locate` names the right cause of a misread input, and how often it blames a sound one.

python -m benchmarks.misreadings [FIRST_SEED [SCENES]]
"""

import re
import sys
import time
import warnings
from collections import Counter

import numpy as np
import pandas as pd

from pfl_sim import InputError
from pfl_sim.model.geography import EQUATOR_RADIUS
from pfl_sim.model.geometry import Floats
from pfl_sim.recordings.calibration.fit import fit
from pfl_sim.recordings.request import read_request
from tests.field import differences, record

Case = tuple[pd.DataFrame, Floats, float, str | None]


def scene(rng: np.random.Generator) -> tuple[pd.DataFrame, Floats, float]:
    """Five to nine receivers, flat or not, in air or water; frames, a stream or delays, some with clutter."""
    count, width, speed = rng.integers(5, 10), 10 ** rng.uniform(1, 3), rng.choice([343, 1480])
    receivers = (rng.random((count, 3)) - 0.5) * (width, width, rng.choice([0, 0.5]) * width)
    sources = (rng.random((12, 3)) - 0.5) * np.ptp(receivers, axis=0)
    sources[:, 2] += rng.choice([0, 0.15]) * width * rng.random(len(sources))  # as birds are, above a flat array
    form, crossing = rng.choice(["frames", "stream", "delays"]), width / speed
    arrivals, _ = record(
        receivers, sources, speed * rng.uniform(0.99, 1.01), crossing * 10 ** rng.uniform(-3.5, -2.3), p_d=0.9,
        clutter=rng.choice([0, 0.2]), period=50 * crossing if form == "stream" else None, seed=rng.integers(1 << 30),
    )  # fmt: skip
    return differences(arrivals) if form == "delays" else arrivals.drop(columns="right"), receivers, speed


def misread(table: pd.DataFrame, receivers: Floats, speed: float, rng: np.random.Generator) -> dict[str, Case]:
    """Each mistake's input, with the words that name it."""

    def timed(factor: float) -> pd.DataFrame:
        column = "tdoa" if "tdoa" in table else "time"
        return table.assign(**{column: table[column] * factor})

    stretch = 1 / np.cos(np.radians(rng.uniform(35, 65)))
    on_map = receivers * (stretch, stretch, 1) + (2e6, EQUATOR_RADIUS * np.arccosh(stretch), 0)
    late = rng.uniform(0, 300, len(receivers)) * np.ptp(receivers) / speed
    ends = [("receiver_a", 1), ("receiver_b", -1)] if "tdoa" in table else [("receiver", 1)]
    column = "tdoa" if "tdoa" in table else "time"
    free_clocks = table.assign(**{column: table[column] + sum(sign * late[table[end]] for end, sign in ends)})
    return {
        "none": (table, receivers, speed, None),
        "feet": (table, receivers / 0.3048, speed, "feet"),
        "centimetres": (table, receivers * 100, speed, "centimetres"),
        "Web Mercator": (table, on_map, speed, "Mercator"),
        "milliseconds": (timed(1e3), receivers, speed, "milliseconds"),
        "samples": (timed(48e3), receivers, speed, "samples"),
        "other medium": (table, receivers, 343 + 1480 - speed, "that of sound"),
        "an unusual speed": (timed(1 / 1.8), receivers, speed, None),
        "free clocks": (free_clocks, receivers, speed, None),
    }


def outcome(table: pd.DataFrame, receivers: Floats, speed: float, words: str | None) -> str:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            fit(read_request(table, receivers, speed=speed))
            said = " ".join(str(warning.message) for warning in caught)
        except InputError as error:
            said = str(error)
    advice = re.search(r"fit (far better )?if.*", said)
    return "no cause named" if not advice else "right" if words and words in advice[0] else "wrong"


def main(first: int = 200, scenes: int = 10) -> None:
    counts, seconds = Counter(), Counter()
    for seed in range(first, first + scenes):
        rng = np.random.default_rng(seed)
        for mistake, case in misread(*scene(rng), rng).items():
            start = time.process_time()
            counts[mistake, outcome(*case)] += 1
            seconds[mistake] += (time.process_time() - start) / scenes
    print(pd.Series(counts).unstack(fill_value=0).assign(cpu_seconds=pd.Series(seconds).round(1)))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

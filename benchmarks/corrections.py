"""What `locate` says of arrays that are not as stated, and how often its intervals hold; and of arrays that are.

python -m benchmarks.corrections [RECORDINGS [FIRST_SEED]]. The sound arrays get five times as many recordings.
"""

import sys
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.common import show
from tests.deployments import HOUR, SPEED, deploy

_WORDS = {
    "clock": ("has a clock", "offsets of up to"),
    "position": ("seems to stand", "has a position"),
    "speed": ("a speed of about",),
    "wind": ("the times show a wind",),
    "unsure": ("steadily off", "follow a pattern", "disagrees with", "hardly any that fits"),
}


def _faults(rng: np.random.Generator, count: int) -> dict[str, dict[str, Any]]:
    one, gains, phases = np.arange(count) == rng.integers(count), rng.normal(0, 1e-5, count), 7 * rng.random(count)
    speed, bearing = SPEED * (1 + rng.choice([-1, 1]) * rng.uniform(0.02, 0.05)), 7 * rng.random()
    warming = {"speed": lambda u: SPEED - 7 * np.cos(np.pi * u)}
    survey = rng.normal(0, 1, (count, 3)) * (1, 1, 0)
    return {
        "none": {},
        "one clock, 5 ms late": {"late": lambda u: 5e-3 * one},
        "all clocks drift, 10 ppm": {"late": lambda u: gains * HOUR * u},
        "one clock wanders by 10 ms": {"late": lambda u: 0.01 * one * np.sin(6 * u + phases)},
        "a wind of 7 m/s": {"wind": (7 * np.cos(bearing), 7 * np.sin(bearing))},
        "the speed is 2 to 5% off": {"speed": lambda u: speed},
        "the same, --fit speed": {"speed": lambda u: speed, "fit": "speed"},
        "the speed rises by 4%": warming,
        "that too, --fit speed": {**warming, "fit": "speed"},
        "a survey 1 m off, --fit positions": {"survey": survey, "fit": "positions"},
        "the same, with position_std": {"survey": survey, "fit": "positions", "position_std": 1.0},
    }


def _row(name: str, seeds: range) -> list[str]:
    scores, said = [], []
    for seed in seeds:
        count = 6 + seed % 5
        fault = dict(_faults(np.random.default_rng(seed), count)[name])
        survey, fit, std = fault.pop("survey", 0), fault.pop("fit", ()), fault.pop("position_std", None)
        deployment = deploy(seed, count, **fault)
        stated = pd.DataFrame(deployment.receivers + survey, columns=list("xyz")).reset_index(names="receiver")
        located, heard = deployment.located(stated.assign(position_std=std) if std else stated, fit=fit)
        scores.append(located.scores)
        said += [kind for kind, phrases in _WORDS.items() if any(phrase in heard for phrase in phrases)]
    every = pd.concat(scores)
    named = ", ".join(f"{kind} {said.count(kind)}" for kind in _WORDS if kind in said)
    held = every["covered"].sum() / every["intervals"].sum()
    return [name, str(len(seeds)), named or "nothing", f"{every['ospa'].median():.2f}", f"{held:.1%}"]


def main(recordings: int = 20, first: int = 9000) -> None:
    names = _faults(np.random.default_rng(0), 6)
    rows = [_row(name, range(first, first + recordings * (5 if name == "none" else 1))) for name in names]
    header = ["Fault", "Recordings", "Named", "Median miss (m)", "95% intervals that hold"]
    show("6 to 10 receivers over 200 m, and 80 sounds in an hour", header, rows)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

"""Means with their uncertainty, and which cases can be compared run by run."""

import json
import math
from dataclasses import dataclass

import pandas as pd
from scipy.special import stdtrit

from pfl_sim.experiment.config import Case
from pfl_sim.experiment.results import Results


@dataclass(frozen=True)
class Mean:
    value: float
    standard_error: float  # NaN for a single run
    count: int

    @classmethod
    def of(cls, values: pd.Series) -> "Mean":
        return cls(float(values.mean()), float(values.sem()), len(values))

    @property
    def margin(self) -> float:
        """Half the width of Student's 95% interval; 0 where there is none to draw."""
        return float(stdtrit(self.count - 1, 0.975)) * self.standard_error if self.count > 1 else 0.0

    def interval(self, lowest: float = -math.inf) -> str:
        if self.count < 2:
            return "-"
        return f"[{figure(max(self.value - self.margin, lowest))}, {figure(self.value + self.margin)}]"


def figure(value: float) -> str:
    """About three significant digits, and at least two decimals below 100."""
    if not math.isfinite(value):
        return "-"
    if abs(value) >= 100:
        return f"{value:.0f}"
    return f"{value:.3g}" if 0 < abs(value) < 0.1 else f"{value:.2f}"


def mean_of(results: Results, case: Case, column: str = "ospa") -> Mean:
    return Mean.of(results.runs_of(case)[column])


def best_case(results: Results, cases: list[Case]) -> Case:
    return min(cases, key=lambda case: mean_of(results, case).value)


def comparable_groups(cases: list[Case]) -> list[list[Case]]:
    """Cases that have the same scenes and the same score."""
    groups: dict[str, list[Case]] = {}
    for case in cases:
        groups.setdefault(json.dumps({**case.identity(), "method": None}), []).append(case)
    return list(groups.values())


def paired_difference(results: Results, first: Case, second: Case) -> Mean:
    """The first's OSPA minus the second's, over the runs that both have finished."""
    minuend, subtrahend = (results.runs_of(case).set_index("run")["ospa"] for case in (first, second))
    return Mean.of((minuend - subtrahend).dropna())

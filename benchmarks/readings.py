"""Every trial of the paper's open choices: its configs' prefix, and the overrides for all their methods."""

import math
from pathlib import Path

import pandas as pd

from pfl_sim.files.csv_writer import write_table

_OPPOSITE = "[east,west],[north,south],[up,down]"
_NINE_ADJACENT = (
    "[east,north],[north,west],[west,south],[south,east],[up,east],[up,north],[up,west],[down,south],[down,east]"
)
_RING_AND_POLES = "[east,north],[north,west],[west,south],[south,east],[up,east],[down,west]"
_UNBIASED = "evidence=unbiased"
# The same birth kernels, with the sources anywhere in the paper's region.
_WHOLE_REGION = ["region={}", "birth_spread=0.5", f"birth_width={math.sqrt(3)}"]

_OF_THE_DEFAULT = {
    "default": [],
    "printed, east-west first": ["evaluate_at=end", "diffusion_scale=1"],
    "evaluate_at end": ["evaluate_at=end"],
    "diffusion_scale 1": ["diffusion_scale=1"],
    "birth_width 0.37": ["birth_width=0.37"],
    "expected_sources 1": ["expected_sources=1"],
    "expected_sources 10": ["expected_sources=10"],
    "adjacent pairs": [f"sensors=[{_NINE_ADJACENT}]"],
}
_OF_THE_SUPPLEMENT = {
    "supplement-table": [],
    "supplement-table, resampled": ["reduction=resample"],
    "supplement-table, resampled with the flow's covariance": ["reduction=resample", "kernel_covariance=flow"],
    "supplement-table, resampled with Kalman's covariance": ["reduction=resample", "kernel_covariance=kalman"],
    "supplement-table, Kalman's covariance": ["kernel_covariance=kalman"],
    "supplement-table, blended covariance": ["kernel_covariance=blended"],
    "supplement-table, constant births": ["birth_rate=constant"],
    "supplement-table, expected_sources 1e-3": ["expected_sources=1e-3"],
    **{f"supplement-table, unbiased, {mean}": [_UNBIASED, f"expected_sources={mean}"] for mean in (0.03, 0.1, 0.3, 1)},
    "supplement-table, other adjacent pairs": [f"sensors=[{_OPPOSITE},{_RING_AND_POLES}]"],
    "supplement-table, whole region": _WHOLE_REGION,
    "supplement-table, first steps only": [
        *_WHOLE_REGION, "birth_rate=constant", "expected_sources=3", _UNBIASED, "kernel_covariance=blended",
    ],
}  # fmt: skip
READINGS = {
    **{name: ("", settings) for name, settings in _OF_THE_DEFAULT.items()},
    **{name: ("supplement-", settings) for name, settings in _OF_THE_SUPPLEMENT.items()},
}


def replace_rows(path: Path, table: pd.DataFrame) -> None:
    """Put the table's readings into a CSV file, which keeps its rows of the others."""
    if path.exists():
        before = pd.read_csv(path)
        table = pd.concat([before[~before["variant"].isin(table["variant"])], table])
    write_table(path, list(table.columns), table.itertuples(index=False))

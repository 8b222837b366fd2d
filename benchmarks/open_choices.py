"""Both of the paper's tables under each choice that the paper leaves open, one choice at a time.

    python -m benchmarks.open_choices [OUT.csv]

The runs go to results/open-choices, and resume like any others. The CSV has one row a variant and entry.
"""

import json
import sys
from pathlib import Path

import pandas as pd

from benchmarks.common import shipped
from pfl_sim.experiment.cases import expand
from pfl_sim.experiment.folder import read_records
from pfl_sim.experiment.runner import run_experiment
from pfl_sim.files.csv_writer import write_table
from pfl_sim.model.metric import ospa
from pfl_sim.parallel.local import usable_cores

FOLDER = Path("results/open-choices")
_ADJACENT = (
    "[[east,north],[north,west],[west,south],[south,east],[up,east],[up,north],[up,west],[down,south],[down,east]]"
)
VARIANTS = {
    "default": [],
    "as printed": ["evaluate_at=end", "diffusion_scale=1"],
    "evaluate_at end": ["evaluate_at=end"],
    "diffusion_scale 1": ["diffusion_scale=1"],
    "birth_width 0.37": ["birth_width=0.37"],
    "expected_sources 1": ["expected_sources=1"],
    "expected_sources 10": ["expected_sources=10"],
    "adjacent pairs": [f"sensors={_ADJACENT}"],
}


def measure() -> list[list[object]]:
    entries = {case.label: case.method for name in ("table1", "table2") for case in expand(shipped(name))}
    rows = []
    for variant, settings in VARIANTS.items():
        # One variant's overrides, on the methods of both tables. The labels stay those of the default.
        methods = [{**method.effective_settings(), "label": label} for label, method in entries.items()]
        if variant != "default" and not any(key in settings[0] for key in ("expected_sources", "sensors")):
            methods = [method for method in methods if method["name"] != "BS"]
        config = shipped("table1", f"methods={json.dumps(methods)}", *settings)
        cases, folder = expand(config), FOLDER / variant.replace(" ", "-")
        run_experiment(config, cases, folder, usable_cores(), None, lambda: None)
        runs = pd.DataFrame(read_records(folder, cases))
        scores = {variant: runs["ospa"]}
        if variant == "default":
            scores["OSPA order 2"] = [ospa(run.truth, run.estimates, 30, 2) for run in runs.itertuples()]
        for name, values in scores.items():
            groups = runs.assign(ospa=values).groupby("label")["ospa"]
            for case in cases:
                own = groups.get_group(case.label)
                rows.append([name, case.label, len(own), round(own.mean(), 4), round(own.sem(), 4)])
    return rows


if __name__ == "__main__":
    out = Path(sys.argv[1]) if len(sys.argv) > 1 else FOLDER / "open-choices.csv"
    write_table(out, ["variant", "label", "runs", "ospa_mean", "ospa_se"], measure())
    table = pd.read_csv(out).pivot_table("ospa_mean", "label", "variant", sort=False)
    print(table.to_string(float_format="{:.1f}".format, na_rep="-"))

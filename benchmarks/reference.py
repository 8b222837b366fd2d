"""Recomputes results/reference: both tables under each reading, with their report, packed small enough to commit.

    python -m benchmarks.reference [OPTION ...]

The options go to `pflsim run`. The runs gather in results/reference-new, so an interrupted command goes on from there.
"""

import gzip
import re
import shutil
import subprocess
import sys
from pathlib import Path

from benchmarks.pictures import ROOT, with_palette
from benchmarks.reproduction import REFERENCE, folder_names
from pfl_sim import paper
from pfl_sim.experiment.folder import PACKED_RECORDS, RECORDS


def _pflsim(*arguments: object) -> None:
    subprocess.run([sys.executable, "-m", "pfl_sim", *map(str, arguments)], cwd=ROOT, check=True)


def pack(folder: Path) -> None:
    """Keep each thing once. `pflsim report` still reads the folder."""
    for records in folder.rglob(RECORDS):
        records.with_name(PACKED_RECORDS).write_bytes(gzip.compress(records.read_bytes(), mtime=0))
    for pattern in (RECORDS, "runs.csv", ".lock", "*.pdf", "report.html"):
        for copy in list(folder.rglob(pattern)):
            copy.unlink()
    report, pictures = folder / "report.md", dict[bytes, str]()
    page = re.sub(r" \(\[PDF\]\(\S+\)\)", "", report.read_text(encoding="utf-8"))
    for picture in sorted(folder.glob("figures/*.png")):
        picture.write_bytes(content := with_palette(picture.read_bytes()))
        if (first := pictures.setdefault(content, picture.name)) != picture.name:
            page = page.replace(f"/{picture.name})", f"/{first})")
            picture.unlink()
    report.write_text(page, encoding="utf-8", newline="\n")


def publish(runs: Path) -> None:
    """Report and pack the results folders in `runs`, and put them in the reference's place. Its trials' CSVs stay."""
    _pflsim("report", runs)
    pack(runs)
    for trials in REFERENCE.glob("*.csv"):
        shutil.copy(trials, runs)
    shutil.rmtree(REFERENCE)
    shutil.move(runs, REFERENCE)
    print(
        f"{REFERENCE} takes {sum(path.stat().st_size for path in REFERENCE.rglob('*') if path.is_file()) / 1e6:.1f} MB"
    )


if __name__ == "__main__":
    new = REFERENCE.with_name("reference-new")
    for reading in paper.READINGS:
        for command, name in zip((("run", "table1"), ("sweep", "alpha")), folder_names(reading), strict=True):
            _pflsim(*command, "--reading", reading, "--out", new / name, *sys.argv[1:])
    publish(new)

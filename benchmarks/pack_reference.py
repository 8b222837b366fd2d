"""Makes a folder of results and their report small enough to commit. `pflsim report` still reads it.

python -m benchmarks.pack_reference [FOLDER]
"""

import gzip
import re
import sys
from pathlib import Path

from benchmarks.pictures import ROOT, with_palette
from pfl_sim.experiment.folder import PACKED_RECORDS, RECORDS


def pack(folder: Path) -> None:
    for records in folder.rglob(RECORDS):
        records.with_name(PACKED_RECORDS).write_bytes(gzip.compress(records.read_bytes(), mtime=0))
        records.unlink()
    for picture in folder.glob("figures/*.png"):
        picture.write_bytes(with_palette(picture.read_bytes()))
    # Each figure stays once, as the PNG that report.md shows.
    for copy in (*folder.glob("figures/*.pdf"), *folder.glob("report.html")):
        copy.unlink()
    report = folder / "report.md"
    without_links = re.sub(r" \(\[PDF\]\(\S+\)\)", "", report.read_text(encoding="utf-8"))
    report.write_text(without_links, encoding="utf-8", newline="\n")


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if sys.argv[1:] else ROOT / "results/reference"
    pack(folder)
    print(f"{folder} takes {sum(path.stat().st_size for path in folder.rglob('*') if path.is_file()) / 1e6:.1f} MB")

"""Draws the pictures of docs/images anew, or those that are named.

python -m benchmarks.pictures [NAME ...]

A picture that stands under an example is made by that example's own commands.
"""

import io
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

from PIL import Image

from benchmarks import crowded, reproduction
from benchmarks.manual import blocks

ROOT = Path(__file__).parents[1]
IMAGES = ROOT / "docs/images"


def _pflsim(folder: Path, *arguments: str) -> None:
    subprocess.run([sys.executable, "-m", "pfl_sim", *arguments], cwd=folder, check=True)


def from_page(page: str, made: str) -> bytes:
    """Follow a page's examples, in an empty folder, until they have made that file."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        shutil.copytree(ROOT / "examples", folder / "examples")
        for block in blocks(ROOT / page):
            if block.file:
                (folder / block.file).write_text(block.text, encoding="utf-8")
            for _, *arguments in block.commands:
                _pflsim(folder, *arguments)
                if (folder / made).exists():
                    return (folder / made).read_bytes()
    raise LookupError(f"no example in {page} makes {made}")


PICTURES: dict[str, Callable[[], bytes]] = {
    "reproduction": lambda: reproduction.plot(reproduction.entries()),
    "reliability": crowded.picture,
    "tutorial": partial(from_page, "docs/tutorial.md", "results/boat/figures/error-cost.png"),
    "park": partial(from_page, "docs/recordings.md", "birds.png"),
    "tracks": partial(from_page, "docs/tracking.md", "tracks.png"),
}


def with_palette(png: bytes) -> bytes:
    """In 256 colours, which is about a third of the size."""
    image, smaller = Image.open(io.BytesIO(png)), io.BytesIO()
    if image.mode == "P":
        return png
    image.convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE).save(smaller, "png", optimize=True)
    return smaller.getvalue()


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PICTURES):
        sys.exit(f"no picture is named {', '.join(sorted(unknown))}; choose from {', '.join(PICTURES)}")
    for name in sys.argv[1:] or PICTURES:
        (IMAGES / f"{name}.png").write_bytes(with_palette(PICTURES[name]()))
    for path in IMAGES.iterdir():
        if path.stem not in PICTURES:
            print(f"Warning: {path.name} has no entry in PICTURES, and was left as it is", file=sys.stderr)

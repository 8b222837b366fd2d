"""What all figures share."""

import io
import warnings
from dataclasses import dataclass
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
MARKERS = "os^Dv"
LIMIT_STYLE: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1}
LIMIT_NAME = "known-association limit"
MOST_SERIES = 30  # more cannot be told apart in one figure


@dataclass(frozen=True)
class Chart:
    figure: Figure
    title: str
    caption: str


def new_figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def series_style(index: int) -> dict[str, Any]:
    return {"color": COLOURS[index % len(COLOURS)], "marker": MARKERS[index % len(MARKERS)]}


def literal(text: str) -> str:
    """A user's text, kept from being read as mathematics, or dropped from a legend for a leading underscore."""
    text = text if len(text) <= 60 else f"{text[:30]}...{text[-27:]}"
    return ("\u200b" if text.startswith("_") else "") + text.replace("$", r"\$")


def plain_log_ticks(axis: Any) -> None:
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def render(figure: Figure, kind: str) -> bytes:
    image = io.BytesIO()
    # TrueType, since journals refuse Type 3 fonts; and no date, so that the same results give the same file.
    metadata: dict[str, Any] = {"metadata": {"CreationDate": None}} if kind == "pdf" else {}
    with matplotlib.rc_context({"pdf.fonttype": 42}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(image, format=kind, dpi=110, **metadata)
    return image.getvalue()

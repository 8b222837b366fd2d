"""What all figures share."""

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import matplotlib
import matplotlib.style
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from pfl_sim.experiment.problem import Case

# Okabe and Ito's colours, which stay apart for colour-blind readers. These are for sources and tracks.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
# PFL-R and PFL-M share one, as no problem has both.
METHOD_COLOURS = {
    "PFL-D": "#0072B2", "PFL-S": "#009E73", "PFL-OS": "#D55E00", "PFL-R": "#CC79A7", "PFL-M": "#CC79A7",
    "BS": "#555555", "EKF": "#999933", "EDH": "#56B4E9", "PFPF-EDH": "#E69F00", "PFPF-LEDH": "#332288",
    "UKF": "#882255", "EnKF": "#000000",
}  # fmt: skip
_SPARE_COLOURS = ("#AA1155", "#9955EE", "#7F4F24", "#117733", "#EE8899", "#44AA99")
_MARKERS = "os^Dv"
_LINES = ("-", "--", "-.", ":")
LIMIT_STYLE: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1}
MOST_SERIES = 30  # more cannot be told apart in one figure

_reported: ContextVar[Sequence[Case]] = ContextVar("reported", default=())


@dataclass(frozen=True)
class Chart:
    figure: Figure
    title: str
    caption: str


@contextmanager
def own_style() -> Iterator[None]:
    """Matplotlib's defaults. A user's matplotlibrc may need LaTeX, or fonts and colours that spoil these figures."""
    with matplotlib.style.context("default"):
        yield


def new_figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


@contextmanager
def shared_colours(cases: Sequence[Case]) -> Iterator[None]:
    """Within the block a user's own method keeps its colour from one folder's figures to the next."""
    token = _reported.set(cases)
    try:
        yield
    finally:
        _reported.reset(token)


def method_colour(method: str, cases: Sequence[Case] = ()) -> str:
    """The same in every figure. A user's own methods take spare colours, in their order in the report or in `cases`."""
    names = [*(case.method.name for case in (*_reported.get(), *cases)), method]
    unknown = list(dict.fromkeys(name for name in names if name not in METHOD_COLOURS))
    return METHOD_COLOURS.get(method) or _SPARE_COLOURS[unknown.index(method) % len(_SPARE_COLOURS)]


def case_style(cases: Sequence[Case], case: Case) -> dict[str, Any]:
    """The method's colour. Its variants among `cases` differ in marker and line."""
    method = case.method.name
    variant = list(dict.fromkeys(other.series for other in cases if other.method.name == method)).index(case.series)
    marker, line = _MARKERS[variant % len(_MARKERS)], _LINES[variant % len(_LINES)]
    return {"color": method_colour(method, cases), "marker": marker, "linestyle": line}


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

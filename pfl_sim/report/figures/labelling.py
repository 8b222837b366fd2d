"""Writes each series' name beside its point, where a legend would send the eye back and forth."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from pfl_sim.report.figures.placing import Boxes, label_offsets

LONGEST_LEGEND = 10  # entries; more curves are labelled at their ends
_POINTS_AN_INCH = 72
_FONT_SIZE, _LINE_HEIGHT = 8, 11  # in points
_LEADER_FROM = 10  # points; a label further off is tied to its point by a line


class Labelled(NamedTuple):
    x: float
    y: float
    text: str
    colour: str
    below: float = 0.0  # how far its error bar reaches
    above: float = 0.0


def without_shared_ending(labels: Sequence[str]) -> tuple[list[str], str]:
    """The labels without the last words that they all have, and those words. Brackets hold one word."""
    words = [re.findall(r"(?:\([^()]*\)|\S)+", label) for label in labels]
    shared: list[str] = []
    while all(len(own) > 1 and own[-1] == words[0][-1] for own in words):
        shared.insert(0, words[0][-1])
        words = [own[:-1] for own in words]
    return ([" ".join(own) for own in words] if shared else list(labels)), " ".join(shared)


def label_points(axes: Any, points: Sequence[Labelled]) -> None:
    """Call it last: the labels are placed for the figure as it is then laid out."""
    axes.figure.draw_without_rendering()
    per_pixel = _POINTS_AN_INCH / axes.figure.dpi

    def on_page(heights: list[float]) -> Any:
        return per_pixel * axes.transData.transform(np.column_stack([[point.x for point in points], heights]))

    offsets = label_offsets(
        centres=on_page([point.y for point in points]),
        sizes=per_pixel * np.array([_size_in_pixels(axes, point.text) for point in points]),
        bars=Boxes(on_page([p.y - p.below for p in points]), on_page([p.y + p.above for p in points])),
        frame=Boxes(per_pixel * axes.bbox.min, per_pixel * axes.bbox.max),
    )
    for point, (across, up) in zip(points, offsets, strict=True):
        left = across < 0
        line = {"arrowstyle": "-", "color": point.colour, "linewidth": 0.5, "shrinkA": 0, "relpos": (int(left), 0.5)}
        axes.annotate(
            point.text, (point.x, point.y), (across, up), textcoords="offset points", color=point.colour,
            fontsize=_FONT_SIZE, ha="right" if left else "left", va="center", in_layout=False,
            bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.7, "pad": 0.5},
            arrowprops=line if np.hypot(across, up) >= _LEADER_FROM else None,
        )  # fmt: skip


def _size_in_pixels(axes: Any, text: str) -> Any:
    probe = axes.text(0, 0, text, fontsize=_FONT_SIZE)
    size = probe.get_window_extent().size
    probe.remove()
    return size


def label_line_ends(axes: Any, ends: Sequence[Labelled]) -> None:
    """A column of names to the right of the axes, each as near to the height of its line as the others allow."""
    axes.figure.draw_without_rendering()
    ends = sorted(ends, key=lambda end: end.y)
    heights = (axes.transData + axes.transAxes.inverted()).transform([(end.x, end.y) for end in ends])[:, 1]
    spacing = np.arange(len(ends)) * _LINE_HEIGHT * axes.figure.dpi / _POINTS_AN_INCH / axes.bbox.height
    # Heights at least a line apart are those that still rise once that spacing is taken off.
    heights = np.clip(isotonic_regression(heights - spacing).x, 0, 1 - spacing[-1]) + spacing
    for end, height in zip(ends, heights, strict=True):
        line = {"arrowstyle": "-", "color": end.colour, "linewidth": 0.5, "relpos": (0, 0.5)}
        axes.annotate(
            end.text, (end.x, end.y), (1.03, height), textcoords="axes fraction", color=end.colour,
            fontsize=_FONT_SIZE, va="center", arrowprops=line,
        )  # fmt: skip


def name_lines(axes: Any, lines: Mapping[str, Any], **legend: Any) -> None:
    """A legend with these options, or names at the ends of the Matplotlib lines in `axes` if it would be long.

    Call it last. Lines that `axes` lacks, as when it is one of several panels, keep their legend.
    """
    ends = []
    for name, line in lines.items() if len(lines) > LONGEST_LEGEND else ():
        points = line.get_xydata()
        if line.axes is axes and len(drawn := points[np.isfinite(points).all(axis=1)]):
            x, y = drawn[-1]
            ends.append(Labelled(x, float(np.clip(y, *axes.get_ylim())), name, line.get_color()))
    if rest := {name: line for name, line in lines.items() if name not in {end.text for end in ends}}:
        axes.figure.legend(rest.values(), rest.keys(), frameon=False, fontsize=9, **legend)
    if ends:
        label_line_ends(axes, ends)

"""The picture of what was found in audio: the map, and beside it one receiver's spectrogram with the sounds marked."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pfl_sim.audio.scanning import overview
from pfl_sim.files.text import replacing
from pfl_sim.model.geometry import Floats
from pfl_sim.model.metric import Z95
from pfl_sim.recordings.calibration.fit import Fitted
from pfl_sim.recordings.listening import Listening
from pfl_sim.report.figures.scene import Backdrop, draw_backdrop, draw_truth, label_degrees, views
from pfl_sim.report.figures.style import COLOURS, literal, new_figure, own_style, render

_COLUMNS = 900  # of the spectrogram: about its width in pixels
_NUMBERED = 30  # more sounds than this are told apart by colour alone
_LANES = 3  # in which sounds that overlap are marked


@own_style()
def plot_sounds(fitted: Fitted, listening: Listening, sources: pd.DataFrame, path: Path) -> None:
    """`sources` may be tracks. A sound, or a track, has one colour and number in both panels."""
    request, region = fitted.request, fitted.model.array.space.region
    site, view, tracked = request.site, (*views(region), (0, 1))[0], "track" in sources
    chart = new_figure(13, 4.8)
    plan, timeline = chart.subplots(1, 2, width_ratios=(2, 3))
    draw_backdrop(plan, Backdrop(site.on_map, region, request.space is not None), view)
    if request.truth is not None:
        draw_truth(plan, site.to_map(request.truth.coordinates), view)
    plan.legend(loc="upper center", bbox_to_anchor=(0.5, -0.13), ncols=3, frameon=False)
    plan.set_aspect("equal", adjustable="datalim")
    times = _draw_spectrogram(timeline, listening, sources["frame"].to_numpy(np.int64))
    numbers = sources["track" if tracked else "frame"].to_numpy(np.int64)
    points = site.to_map(sources[list(site.axes)].to_numpy(float))[:, view]
    errors = Z95 * sources[["std_x", "std_y", "std_z"]].to_numpy(float)[:, view]
    levels = 1.015 + 0.04 * (numbers % _LANES)  # in heights of the panel, and so above it
    marks: dict[str, Any] = {"transform": timeline.get_xaxis_transform(), "clip_on": False}
    for place, colour in enumerate(COLOURS):
        own = numbers % len(COLOURS) == place
        plan.errorbar(*points[own].T, *errors[own].T[::-1], ".", color=colour, linewidth=0.7)
        timeline.hlines(levels[own], *times[own].T, color=colour, linewidth=3, capstyle="projecting", **marks)
    distinct, firsts = np.unique(numbers, return_index=True)
    for number, row in zip(distinct, firsts, strict=True) if len(distinct) <= _NUMBERED else ():
        style: dict[str, Any] = {"color": COLOURS[number % len(COLOURS)], "fontsize": 8, "textcoords": "offset points"}
        plan.annotate(str(number), points[row], (5, 5 - 9 * (number % _LANES)), **style)
        text = literal(f"{number} {sources['label'].iloc[row]}" if "label" in sources else str(number))
        timeline.annotate(text, (times[row, 0], levels[row]), (-4, -3), marks["transform"], ha="right", **style)
    if site.geography is not None:
        label_degrees(chart, region, site.geography)
    noun = ("track" if tracked else "sound") + "s" * (len(distinct) != 1)
    chart.suptitle(f"{len(distinct)} {noun}, timed by {listening.sounds.way}, with 95% intervals", fontsize=10)
    with replacing(path) as temporary:
        temporary.write_bytes(render(chart, path.suffix[1:].lower()))


def _draw_spectrogram(axes: Any, listening: Listening, frames: Any) -> Floats:
    """Of the receiver that has most of the sounds. Gives when each frame's sound began and ended there."""
    recording, band, sounds = listening.recording, listening.band, listening.sounds.kept
    arrivals = np.array([sound.arrivals for sound in sounds]).reshape(-1, len(recording.names))
    receiver = int(np.isfinite(arrivals).sum(axis=0).argmax())
    (start, stop), decibels = overview(recording, receiver, band, _COLUMNS)
    image = axes.imshow(
        decibels.T, "Greys", origin="lower", aspect="auto", extent=(start, stop, band.low, band.high), vmin=0
    )
    axes.figure.colorbar(image, label="dB above the noise", pad=0.01)
    since = "the first sample" if recording.origin is None else str(recording.origin)
    axes.set(xlabel=f"seconds since {since}", ylabel=f"frequency at {literal(recording.names[receiver])} (Hz)")
    began = np.where(np.isnan(arrivals[:, receiver]), [sound.first for sound in sounds], arrivals[:, receiver])
    return np.column_stack([began, began + [sound.duration for sound in sounds]])[frames]

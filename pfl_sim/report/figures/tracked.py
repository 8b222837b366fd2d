"""The picture of what `track` found."""

from pathlib import Path

import numpy as np

from pfl_sim.experiment.labels import method_label
from pfl_sim.files.text import replacing
from pfl_sim.model.geometry import Floats
from pfl_sim.model.track_metric import Paths
from pfl_sim.recordings.site import Site
from pfl_sim.recordings.tracks.following import Followed
from pfl_sim.report.figures.corrections import add_corrections
from pfl_sim.report.figures.style import literal, own_style, render
from pfl_sim.report.figures.tracks import METRES, draw_paths

_DEGREES = ("longitude (°)", "latitude (°)", "altitude (m)")


@own_style()
def plot_tracked(followed: Followed, path: Path) -> None:
    request, tracks, schedule = followed.findings.fitted.request, followed.tracks, followed.schedule
    site, times, truth = request.site, tracks.time, None
    if request.truth is not None:
        true_times = np.append(schedule.times, np.nan)[np.minimum(request.truth.frame_of, len(schedule.times))]
        if (schedule.origin == "arrivals" or request.truth.by_time) and request.truth.times is not None:
            true_times = request.truth.times - schedule.start
        rows = len(times) + np.arange(len(true_times))
        truth, times = (
            Paths(rows, rows, _drawn(site, site.to_map(request.truth.coordinates))),
            np.append(times, true_times),
        )
    names, aspect = METRES, 1.0
    if site.geography is not None:
        names, aspect = _DEGREES, site.geography.metres_a_degree[1] / site.geography.metres_a_degree[0]
    paths = Paths(tracks.track, np.arange(len(tracks.track)), _drawn(site, tracks.positions))
    chart = draw_paths(paths, truth, times, _drawn(site, site.on_map), names, aspect)
    chart.axes[-1].set_xlabel("seconds since the recording began")
    count = len(np.unique(tracks.track))
    chart.suptitle(f"{literal(method_label(request.method))}: {count} track{'s' * (count != 1)}", fontsize=10)
    add_corrections(chart, followed.findings)
    with replacing(path) as temporary:
        temporary.write_bytes(render(chart, path.suffix[1:].lower()))


def _drawn(site: Site, points: Floats) -> Floats:
    """Longitudes go on past 180°, so that a track across that meridian stays in one piece."""
    if site.geography is None:
        return points
    return points / [*site.geography.metres_a_degree, 1] + [site.geography.longitude, site.geography.latitude, 0]

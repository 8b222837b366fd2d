"""The picture of what `locate` found."""

from pathlib import Path

import numpy as np

from pfl_sim.experiment.labels import method_label
from pfl_sim.files.text import replacing
from pfl_sim.recordings.estimating import Findings
from pfl_sim.recordings.located import Located
from pfl_sim.report.figures.corrections import add_corrections
from pfl_sim.report.figures.scene import Backdrop, draw_sources, label_degrees
from pfl_sim.report.figures.style import literal, method_colour, own_style, render


@own_style()
def plot_located(findings: Findings, located: Located, path: Path) -> None:
    request, sources, array = findings.fitted.request, located.sources, findings.fitted.model.array
    site = request.site
    truth = None if request.truth is None else site.to_map(request.truth.coordinates)
    positions = site.to_map(sources[list(site.axes)].to_numpy(float))
    stds, flagged = sources[["std_x", "std_y", "std_z"]].to_numpy(float), np.asarray(sources["flags"] != "ok", bool)
    backdrop = Backdrop(site.on_map, array.space.region, request.space is not None)
    chart = draw_sources(backdrop, truth, positions, stds, flagged, colour=method_colour(request.method.name))
    if site.geography is not None:
        label_degrees(chart, array.space.region, site.geography)
    frames = "" if request.is_stream else f" in {len(request.rows.frames)} frames"
    title = f"{literal(method_label(request.method))}: {len(sources)} sources{frames}, with 95% intervals"
    chart.suptitle(title, fontsize=10)
    add_corrections(chart, findings)
    with replacing(path) as temporary:
        temporary.write_bytes(render(chart, path.suffix[1:].lower()))

from pathlib import Path
from typing import Any

import click

from pfl_sim.cli.common import announce_compilation
from pfl_sim.cli.recording import print_tables, read, recording_options, write_results

_OWN = ("frame_period", "acceleration_std", "speed_std", "longest_gap", "causal")


@click.command()
@recording_options
@click.option("--frame-period", metavar="SECONDS", help="A frame's time is this times its number.")
@click.option(
    "--acceleration-std", metavar="A", help="Over T seconds a velocity's variance grows by A^2 T.  [default: fitted]"
)
@click.option("--speed-std", metavar="V", help="Of a new source on each axis, in m/s.  [default: fitted]")
@click.option("--longest-gap", metavar="SECONDS", help="The silence that ends a track.  [default: 30 of its sounds]")
@click.option("--causal", is_flag=True, help="Use only the past, and neither smooth tracks nor extend them back.")
def track(out: Path | None, assignments: Path | None, plot: Path | None, **given: Any) -> None:
    """Follow moving sources through audio, or through measured delays or arrival times.

    FILE... is as for `locate`. A frame's time comes from its arrivals, from a column `time`, or from --frame-period.
    Only --receivers and --speed are needed; the rest is fitted, and printed.
    """
    from pfl_sim.recordings.tracks.schedule import read_schedule

    own = {name: given.pop(name) for name in _OWN}
    request = read(out, assignments, plot, **given, windows_apart=True)
    schedule = read_schedule(request, **own)

    from pfl_sim.compiling.jit import announcing
    from pfl_sim.recordings.calibration.fit import fit
    from pfl_sim.recordings.tracks.following import follow
    from pfl_sim.recordings.tracks.tracked import tabulate
    from pfl_sim.report.tracked import tracked_settings, tracked_summary, tracks_table

    with announcing(announce_compilation):
        followed = follow(fit(request), schedule, shown=True)
        tracked = request.described(tabulate(followed))
    write_results(request, tracked.tracks, tracked.assignments, out, assignments)
    if plot and request.listening:
        from pfl_sim.report.figures.spectrogram import plot_sounds

        plot_sounds(followed.findings.fitted, request.listening, tracked.tracks, plot)
    elif plot:
        from pfl_sim.report.figures.tracked import plot_tracked

        plot_tracked(followed, plot)
    tables = [tracks_table(request, tracked), tracked_settings(followed), tracked_summary(followed, tracked)]
    print_tables(tables, out, assignments)

from pathlib import Path
from typing import Any

import click

from pfl_sim.cli.common import announce_compilation
from pfl_sim.cli.recording import print_tables, read, recording_options, write_results


@click.command()
@recording_options
def locate(out: Path | None, assignments: Path | None, plot: Path | None, **given: Any) -> None:
    """Find the sources in audio, or in measured delays or arrival times.

    FILE is a CSV file or a workbook. Arrival times have the columns frame (optional), receiver and time, or a column
    for each receiver. Delays have frame (optional), receiver_a, receiver_b and tdoa: the arrival at a minus the
    arrival at b. Several files are read as one; those with no receiver column are named after their receivers.
    WAV and FLAC files are audio; the receivers then have the columns file and channel, or name the files.
    Only --receivers and --speed are needed; the rest is fitted, and printed.
    """
    request = read(out, assignments, plot, **given)

    from pfl_sim.compiling.jit import announcing
    from pfl_sim.recordings.calibration.fit import fit
    from pfl_sim.recordings.checking import check
    from pfl_sim.recordings.estimating import estimate
    from pfl_sim.recordings.located import tabulate
    from pfl_sim.report.located import located_summary, located_table, settings_table

    with announcing(announce_compilation):
        fitted = fit(request)
        findings = check(estimate(fitted, shown=True))
        located = request.described(tabulate(findings))
    write_results(request, located.sources, located.assignments, out, assignments)
    if plot and request.listening:
        from pfl_sim.report.figures.spectrogram import plot_sounds

        plot_sounds(fitted, request.listening, located.sources, plot)
    elif plot:
        from pfl_sim.report.figures.located import plot_located

        plot_located(findings, located, plot)
    tables = [located_table(request, located)] if out is None else []
    tables += [settings_table(fitted), located_summary(request, located)]
    print_tables(tables, out, assignments)

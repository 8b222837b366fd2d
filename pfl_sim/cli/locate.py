import sys
from pathlib import Path
from typing import Any

import click

from pfl_sim.cli.common import PATH, announce_compilation, jobs_option
from pfl_sim.errors import InputError

_PLOT_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_STANDARD_OUTPUT = Path("-")


@click.command()
@click.argument("tdoas", metavar="TDOAS.csv", type=PATH)
@click.option("--receivers", type=PATH, metavar="FILE", required=True, help="CSV of receiver, x, y, z in metres.")
@click.option("--speed", metavar="C", required=True, help="Speed of propagation, in m/s.")
@click.option("--noise-std", metavar="SECONDS", required=True, help="Standard deviation of a delay.")
@click.option("--region", metavar="X0,X1,Y0,Y1,Z0,Z1", required=True, help="Where to search. Equal bounds fix an axis.")
@click.option("--p-d", metavar="P", default="0.95", show_default=True, help="Probability that a pair detects a source.")
@click.option("--clutter-mean", metavar="MU", default="1", show_default=True, help="False delays a pair and frame.")
@click.option(
    "--method",
    metavar="NAME",
    default="PFL-R",
    help="BS, PFL-D, PFL-S, PFL-OS, or the default PFL-R (not from the paper).",
)
@click.option(
    "--set", "settings", multiple=True, metavar="KEY=VALUE", help="Override a setting of the method; repeatable."
)
@click.option("--tdoa-unit", metavar="UNIT", help="s (the default), ms, us, ns, or a sample rate such as 48000Hz.")
@click.option("--flip-sign", is_flag=True, help="The delays are the arrival at b minus the arrival at a.")
@click.option("--checks/--no-checks", default=True, help="Refuse input that looks misread, and test the stated noise.")
@click.option("--encoding", metavar="NAME", help="Of files with no byte-order mark, such as cp1251.")
@click.option("--truth", type=PATH, metavar="FILE", help="CSV of frame, x, y, z to score against.")
@click.option("--cutoff", metavar="METRES", default="30", show_default=True, help="OSPA's cutoff, for --truth.")
@click.option("--order", metavar="P", default="1", show_default=True, help="OSPA's order, for --truth.")
@click.option("--out", type=PATH, metavar="FILE", help="Write the sources as CSV; - is standard output.")
@click.option("--assignments", type=PATH, metavar="FILE", help="Write which delay went to which source, as CSV.")
@click.option("--plot", type=PATH, metavar="FILE", help="Draw the sources, as PNG, PDF, SVG or JPEG.")
@click.option("--seed", type=click.IntRange(0), metavar="N", default=1, help="Seed of the estimator's random numbers.")
@jobs_option
def locate(
    region: str,
    method: str,
    settings: tuple[str, ...],
    out: Path | None,
    assignments: Path | None,
    plot: Path | None,
    seed: int,
    jobs: int | None,
    **given: Any,
) -> None:
    """Find the sources in each frame of measured delays.

    TDOAS.csv has the columns frame (optional), receiver_a, receiver_b and tdoa: the arrival at a minus the
    arrival at b, in seconds.
    """
    from pfl_sim.recordings.request import read_request

    to_stdout = out == _STANDARD_OUTPUT
    out_file = None if to_stdout else out
    _check_outputs([out_file, assignments, plot], [given[name] for name in ("tdoas", "receivers", "truth")])
    if plot and plot.suffix.lower() not in _PLOT_FORMATS:
        raise InputError(f"--plot {plot}: the name should end in one of {', '.join(_PLOT_FORMATS)}")
    request = read_request(region=region.split(","), method=_method(method, settings), **given)

    from pfl_sim.files.csv_writer import write_rows, write_table
    from pfl_sim.recordings.locating import solve_request, useful_jobs
    from pfl_sim.report.located import located_summary, located_table
    from pfl_sim.report.markup import to_text

    located = solve_request(request, seed, jobs or useful_jobs(request), True, announce_compilation)
    if to_stdout:
        write_rows(sys.stdout, [located.sources.columns, *located.sources.itertuples(index=False)])
    for path, table in ((out_file, located.sources), (assignments, located.assignments)):
        if path:
            write_table(path, list(table.columns), table.itertuples(index=False))
    if plot:
        from pfl_sim.report.figures.scene import plot_located

        plot_located(request, located, plot)
    if out is None:
        click.echo(to_text(located_table(located)) + "\n")
    click.echo(to_text(located_summary(request, located)), err=to_stdout)


def _method(name: str, settings: tuple[str, ...]) -> Any:
    from pfl_sim.experiment.keys import with_value
    from pfl_sim.experiment.loading import parse_override

    data: dict[str, Any] = {"method": {"name": name}}
    for override in map(parse_override, settings):
        if override.path[0] != "method":
            raise InputError("--set: locate takes only the method's settings here, as in --set method.samples=1e4")
        data = with_value(data, override.path, override.value)
    return data["method"]


def _check_outputs(outputs: list[Path | None], inputs: list[Path | None]) -> None:
    from pfl_sim.files.text import check_writable

    in_use = [path for path in inputs if path]
    for path in filter(None, outputs):
        check_writable(path)
        for other in in_use:
            if path.resolve() == other.resolve() or (path.is_file() and other.is_file() and path.samefile(other)):
                raise InputError(f"{path}: is already an input or another output of this command")
        in_use.append(path)

from pathlib import Path

import click

from pfl_sim.cli.common import PATH, RESULTS, announce_compilation
from pfl_sim.errors import InputError, warn
from pfl_sim.progress import tell


@click.command(short_help="Make tables and figures from results.")
@click.argument("directory", metavar="[DIR]", type=PATH, default=RESULTS)
@click.option("--out", type=PATH, metavar="DIR", help="Where to write the report.  [default: DIR]")
def report(directory: Path, out: Path | None) -> None:
    """Print the tables; write report.md, report.html, tables.tex and figures.

    DIR is a results folder, or a folder with several below it. It defaults to results.
    """
    from pfl_sim.experiment.folder import find_folders
    from pfl_sim.files.text import check_writable

    folders, out = find_folders(directory), out or directory
    if not folders:
        raise InputError(f"{directory}: holds no results; make some with `pflsim run quick`")
    check_writable(out / "report.html")
    from pfl_sim.experiment.results import load_results

    experiments, left_out = [], []
    for folder in folders:
        try:
            experiments.append(load_results(folder))
        except InputError as error:
            left_out.append(str(error))
    if not experiments:
        raise InputError("\n".join(left_out))
    for fault in left_out:
        warn(f"{fault}; that folder is left out")
    from pfl_sim.compiling.jit import announcing
    from pfl_sim.report.document import build_overviews, build_section, section_text, write_report
    from pfl_sim.report.markup import to_text

    names = [results.folder.relative_to(directory).as_posix() for results in experiments]
    names = [directory.resolve().name if name == "." else name for name in names]
    sections = list(map(build_section, experiments, names))
    # The files come first, since whoever reads the tables may stop early, as `head` does.
    with announcing(announce_compilation):  # a figure may run an estimator
        write_report(sections, out, left_out)
    tell(f"Wrote report.md, report.html, tables.tex and figures/ in {out}")
    click.echo("\n\n".join([*map(to_text, build_overviews(sections)), *map(section_text, sections)]))

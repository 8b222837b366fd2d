import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from pfl_sim.cli.common import PATH, plugin_option
from pfl_sim.errors import InputError, quoted, suggestion
from pfl_sim.progress import tell

if TYPE_CHECKING:
    from pfl_sim.registry import Entry


def _listed(context: click.Context, parameter: click.Parameter, text: str | None) -> list[str]:
    return [each.strip() for each in text.split(",")] if text else []


@click.command("filter")
@click.argument("file", type=PATH)
@plugin_option
@click.option("--model", "name", metavar="NAME", help="A model of the plugin.  [default: its only one]")
@click.option("--method", default="PFL-M", metavar="NAME", show_default=True, help="The filter.")
@click.option("--set", "settings", multiple=True, metavar="KEY=VALUE", help="A model's keyword or a filter's setting.")
@click.option("--smooth", is_flag=True, help="Estimate each step from the whole series, and not only its past.")
@click.option("--columns", metavar="A,B,...", callback=_listed, help="The measurements.  [default: all but the time]")
@click.option("--time", metavar="HEADING", help="The column of times.  [default: by its heading, if any]")
@click.option("--inputs", metavar="A,B,...", callback=_listed, help="The columns of the known input, u.")
@click.option("--names", metavar="A,B,...", callback=_listed, help="Of the state's entries.  [default: x0,x1,...]")
@click.option("--encoding", metavar="NAME", help="The file's text encoding.  [default: detected]")
@click.option("--sheet", metavar="NAME", help="A workbook's sheet.")
@click.option("--seed", type=click.IntRange(0), default=0, metavar="N", show_default=True, help="Of the filter.")
@click.option("--out", type=PATH, metavar="FILE", help="A CSV of means and deviations.  [default: standard output]")
@click.option("--plot", type=PATH, metavar="FILE", help="A picture of them: .png, .pdf or .svg.")
def filter_command(file: Path, out: Path | None, plot: Path | None, **given: Any) -> None:
    """Filter a table of measurements with your own state-space model.

    FILE is a CSV file or a workbook, with a header and a row for each step. An empty cell is a gap.
    """
    from pfl_sim.cli.recording import check_outputs

    out = None if out == Path("-") else out
    if plot and plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"--plot {plot}: give a name that ends in .png, .pdf or .svg")
    entry = _model_entry(given["name"])
    check_outputs([out, plot], [file, Path(entry.origin.main.path) if entry.origin else None])
    parameters, settings = _split(given["settings"], entry)

    import numpy as np

    from pfl_sim.experiment.plugins.faults import blaming
    from pfl_sim.experiment.plugins.objects import package_of
    from pfl_sim.files.csv_writer import write_rows, write_table
    from pfl_sim.files.series import Wanted, read_series
    from pfl_sim.filtering.checks import chosen_method
    from pfl_sim.filtering.model import Parts, StateSpaceModel, clock_of
    from pfl_sim.filtering.series import run_filter

    where, packages = f"with the model {entry.name}", [package_of(entry.function)]
    with blaming(where, packages):
        model = entry.bound(parameters)()
    if not isinstance(model, StateSpaceModel):
        raise InputError(f"the model {entry.name} should return a pfl_sim.StateSpaceModel, got {quoted(model)}")
    parts, clock, method = Parts.of(model), clock_of(model), chosen_method(model, given["method"], settings).name
    names = given["names"] or [f"x{place}" for place in range(parts.f.size)]
    if not len(set(names) - {""}) == len(names) == parts.f.size:
        raise InputError(f"--names: give {parts.f.size} different names, one for each entry of the state")
    wanted = Wanted(parts.h.size, parts.h.angles, clock.timed, given["columns"], given["time"], given["inputs"])
    series = read_series(file, wanted, given["encoding"], given["sheet"])
    course: dict[str, Any] = {"times": series.times if clock.timed else None, "inputs": series.inputs}
    steps = clock.series(len(series.measurements), **course)
    with blaming(where, packages):
        found = run_filter(
            model, series.measurements, method, smooth=given["smooth"], rng=given["seed"], **course, **settings
        )

    heading, labels = series.labels or ("step", range(1, len(steps) + 1))
    lost = min(filter(None, (found.lost_at, found.inconsistent_at)), default=len(steps) + 1)
    deviations = np.sqrt(np.diagonal(found.covariances, axis1=1, axis2=2))
    numbers = np.column_stack([found.means, deviations, found.log_evidence]).tolist()
    header = [heading, *names, *(f"std_{name}" for name in names), "log_evidence", "flags"]
    rows = (
        [label, *row, "ok" if step.k < lost else "lost"]
        for label, row, step in zip(labels, numbers, steps, strict=True)
    )
    title = f"{entry.name}, {'smoothed' if given['smooth'] else 'filtered'} by {method}"
    if plot:
        from pfl_sim.report.figures.filtered import plot_filtered

        with blaming(where, packages), np.errstate(all="ignore"):
            expected = np.array([parts.h(mean, step) for mean, step in zip(found.means, steps, strict=True)])
        plot_filtered(series, found, expected, names, title, plot)
    if out:
        write_table(out, header, rows)
    else:
        write_rows(sys.stdout, [header, *rows])
    evidence = f", log-likelihood {total:.6g}" if np.isfinite(total := found.log_evidence.sum()) else ""
    tell(f"{title}: {len(steps)} steps of {', '.join(series.headings[:10])}{', ...' * (parts.h.size > 10)}{evidence}.")


def _model_entry(name: str | None) -> "Entry":
    from pfl_sim import registry

    models = registry.entries("model")
    if not models:
        raise InputError("give --plugin FILE, a Python file with a function under @pfl_sim.register.model(NAME)")
    if name is None and len(models) > 1:
        raise InputError(f"there are several models, so give --model: {suggestion('', models)}")
    if name is not None and name not in models:
        raise InputError(f"--model: unknown model {quoted(name)}; {suggestion(name, models)}")
    return models[name or next(iter(models))]


def _split(settings: tuple[str, ...], entry: "Entry") -> tuple[dict[str, Any], dict[str, Any]]:
    """The model's keywords and the filter's settings. A key of both is the model's, unless `method.` leads it."""
    from pfl_sim.experiment.keys import with_value
    from pfl_sim.files.yaml_reader import parse_yaml
    from pfl_sim.filtering.methods import FilterMethod

    parameters, method = {}, dict[str, Any]()
    known = [key for key in FilterMethod.model_fields if key not in ("name", "label", "max_runs")]
    for key, equals, text in (setting.partition("=") for setting in settings):
        if not equals:
            raise InputError(f"--set {quoted(key)}: write KEY=VALUE, as in --set samples=500")
        value, path = parse_yaml(text, f"--set {key}").data, tuple(key.strip().removeprefix("method.").split("."))
        if key.strip() in entry.defaults:
            parameters[key.strip()] = value
        elif path[0] in known:
            method = with_value(method, path, value)
        else:
            raise InputError(f"--set {quoted(key)}: unknown key; {suggestion(key, [*entry.defaults, *known])}")
    try:
        return entry.parameters(parameters), method
    except ValueError as error:
        raise InputError(f"--set: a keyword of {entry.name} {error}") from None

"""The options and the outputs that `locate` and `track` share."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from pfl_sim.cli.common import PATH, Command, jobs_option
from pfl_sim.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from pfl_sim.recordings.request import Request
    from pfl_sim.report.markup import Table

STANDARD_OUTPUT = Path("-")
_PLOT_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_GEOJSON = (".geojson", ".json")
_FITTED = "  [default: fitted]"

_OPTIONS = (
    click.argument("measurements", metavar="FILE...", type=PATH, nargs=-1, required=True),
    click.option(
        "--receivers",
        type=PATH,
        metavar="FILE",
        required=True,
        help="Their names, with x, y, z in metres or latitude, longitude, altitude.",
    ),
    click.option("--speed", metavar="C", required=True, help="Speed of propagation, in m/s."),
    click.option(
        "--fit",
        multiple=True,
        metavar="NAMES",
        help="Fit these together with the sources, as in speed,positions. Also clocks and wind.",
    ),
    click.option(
        "--region",
        metavar="X0,X1,Y0,Y1,Z0,Z1",
        help="Or LAT0,LAT1,LON0,LON1,ALT0,ALT1. Equal bounds fix an axis.  [default: around the array]",
    ),
    click.option(
        "--band", metavar="LO,HI", help="Of audio: the frequencies to listen to, in Hz.  [default: nearly all]"
    ),
    click.option(
        "--timing", metavar="NAME", default="auto", help="Of sounds in audio: correlation or onsets.  [default: auto]"
    ),
    click.option(
        "--detections", type=PATH, metavar="FILE", help="Locate only these sounds: a table from Raven or BirdNET."
    ),
    click.option(
        "--noise-std", metavar="SECONDS", help="Standard deviation of one delay, or of one arrival." + _FITTED
    ),
    click.option("--p-d", metavar="P", help="Probability that a pair, or a receiver, detects a source." + _FITTED),
    click.option(
        "--clutter-mean", metavar="MU", help="Its false measurements in a frame, or in a second of a stream." + _FITTED
    ),
    click.option(
        "--model",
        metavar="NAME",
        default="auto",
        help="arrivals if errors belong to receivers, delays if to pairs.  [default: auto]",
    ),
    click.option(
        "--method",
        metavar="NAME",
        default="PFL-R",
        help="BS, PFL-D, PFL-S, PFL-OS, or the default PFL-R (not from the paper).",
    ),
    click.option(
        "--set", "settings", multiple=True, metavar="KEY=VALUE", help="Override a setting of the method; repeatable."
    ),
    click.option(
        "--tdoa-unit",
        "--unit",
        "tdoa_unit",
        metavar="UNIT",
        help="Of delays or times: s (the default), ms, us, ns, m, or a sample rate such as 48000Hz.",
    ),
    click.option("--flip-sign", is_flag=True, help="The delays are the arrival at b minus the arrival at a."),
    click.option(
        "--column",
        "columns",
        multiple=True,
        metavar="NAME=HEADING",
        help="Your heading for a column, as in frame=Shot; repeatable.",
    ),
    click.option(
        "--select",
        multiple=True,
        metavar="HEADING=VALUE",
        help="Use only the rows that have this value, as in phase=P; repeatable.",
    ),
    click.option("--crs", metavar="CODE", help="The projected system of x and y, such as EPSG:32617."),
    click.option("--timezone", metavar="NAME", help="Of timestamps that state none, such as Europe/Berlin."),
    click.option("--sheet", metavar="NAME", help="Of a workbook."),
    click.option("--encoding", metavar="NAME", help="Of files with no byte-order mark, such as cp1251."),
    click.option(
        "--checks/--no-checks",
        default=True,
        help="Refuse input that looks misread, test a stated noise, and correct clocks and wind.",
    ),
    click.option("--truth", type=PATH, metavar="FILE", help="True positions to score against."),
    click.option("--cutoff", metavar="METRES", default="30", show_default=True, help="OSPA's cutoff, for --truth."),
    click.option("--order", metavar="P", default="1", show_default=True, help="OSPA's order, for --truth."),
    click.option(
        "--out",
        type=PATH,
        metavar="FILE",
        help="Write the result as CSV, or as GeoJSON if the name ends in .geojson; - is standard output.",
    ),
    click.option(
        "--assignments", type=PATH, metavar="FILE", help="Write which measurement went to which source, as CSV."
    ),
    click.option(
        "--measurements", "measured", type=PATH, metavar="FILE", help="Write the arrivals found in audio, as CSV."
    ),
    click.option("--plot", type=PATH, metavar="FILE", help="Draw the result, as PNG, PDF, SVG or JPEG."),
    click.option(
        "--seed", type=click.IntRange(0), metavar="N", default=1, help="Seed of the estimator's random numbers."
    ),
    jobs_option,
)


def recording_options(command: Command) -> Command:
    """The command gets `out`, `assignments` and `plot`, and everything else for `read`."""
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


def read(
    out: Path | None, assignments: Path | None, plot: Path | None, measured: Path | None, **given: Any
) -> "Request":
    """Check the outputs, and then read the inputs. What was measured in audio is written at once, lest it be lost."""
    from pfl_sim.audio.clips import is_audio
    from pfl_sim.recordings.inputs import parse_columns
    from pfl_sim.recordings.request import read_request

    outputs = [None if out == STANDARD_OUTPUT else out, assignments, plot, measured]
    check_outputs(outputs, [*given["measurements"], given["receivers"], given["truth"], given["detections"]])
    if plot and plot.suffix.lower() not in _PLOT_FORMATS:
        raise InputError(f"--plot {plot}: the name should end in one of {', '.join(_PLOT_FORMATS)}")
    given |= {"method": _method(given["method"], given.pop("settings")), "columns": parse_columns(given["columns"])}
    given["select"] = parse_columns(given["select"], "--select: should be HEADING=VALUE, as in phase=P")
    if measured and not any(map(is_audio, given["measurements"])):
        raise InputError("--measurements: is for WAV and FLAC files, and none of the input is audio")
    request = read_request(**given, progress=True)
    if request.listening:
        write_csv(measured, request.listening.measurements)
    if out and out.suffix.lower() == ".geojson" and request.site.geography is None:
        raise InputError(f"--out {out}: GeoJSON needs latitude and longitude, or --crs for the receivers' x and y")
    return request


def write_results(
    request: "Request", result: "pd.DataFrame", assigned: "pd.DataFrame", out: Path | None, assignments: Path | None
) -> None:
    """The sources or the tracks, as GeoJSON if the name asks for it and they have latitudes; all else as CSV."""
    from pfl_sim.files.geojson import write_lines, write_points

    if out and out.suffix.lower() in _GEOJSON and request.site.geography is not None:
        if not request.site.receivers.has_height:  # then it is at most a height above them
            above = result["altitude"].any() and "z" not in result
            result = result.rename(columns={"altitude": "z"}) if above else result.drop(columns="altitude")
        (write_lines if "track" in result else write_points)(out, result)
    else:
        write_csv(out, result)
    write_csv(assignments, assigned)


def print_tables(tables: list["Table"], *outputs: Path | None) -> None:
    """On standard error, if one of the outputs has taken standard output."""
    from pfl_sim.report.markup import to_text

    click.echo("\n\n".join(map(to_text, tables)), err=STANDARD_OUTPUT in outputs)


def write_csv(path: Path | None, table: "pd.DataFrame") -> None:
    from pfl_sim.files.csv_writer import write_rows, write_table

    if path == STANDARD_OUTPUT:
        write_rows(sys.stdout, [table.columns, *table.itertuples(index=False)])
    elif path:
        write_table(path, list(table.columns), table.itertuples(index=False))


def _method(name: str, settings: tuple[str, ...]) -> Any:
    from pfl_sim.experiment.keys import with_value
    from pfl_sim.experiment.loading import parse_override

    data: dict[str, Any] = {"method": {"name": name}}
    for override in map(parse_override, settings):
        if override.path[0] != "method":
            raise InputError("--set: takes only the method's settings here, as in --set method.samples=1e4")
        data = with_value(data, override.path, override.value)
    return data["method"]


def check_outputs(outputs: list[Path | None], inputs: list[Path | None]) -> None:
    from pfl_sim.files.text import check_writable

    in_use = [path for path in inputs if path]
    for path in filter(None, outputs):
        check_writable(path)
        if path.suffix.lower() == ".xlsx":
            raise InputError(f"{path}: workbooks are not written; give a name that ends in .csv")
        for other in in_use:
            if path.resolve() == other.resolve() or (path.is_file() and other.is_file() and path.samefile(other)):
                raise InputError(f"{path}: is already an input or another output of this command")
        in_use.append(path)

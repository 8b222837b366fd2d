from collections.abc import Callable, Iterable
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import click

from pfl_sim.cli.common import PATH, config_options, read
from pfl_sim.errors import InputError

if TYPE_CHECKING:
    from pfl_sim.experiment.config import Config


class Export(NamedTuple):
    """How one problem's scenes are written, and then read back."""

    files: Iterable[str]  # the receivers, the measurements and the truth
    write: Callable[["Config", Path], None]
    stated: tuple[str, ...]  # the scenario's keys that the printed command states


def _export_of(problem: str, stream: bool) -> Export:
    if problem == "arrivals":
        from pfl_sim.problems.arrivals import export as arrivals

        return Export(arrivals.FILES, partial(arrivals.export_scenes, stream=stream), ("speed",))
    if problem not in ("tdoa", "moving"):
        raise InputError(f"problem: simulate writes the scenes of tdoa, arrivals and moving, not of {problem}")
    if stream:
        raise InputError("--stream: delays come in frames; a stream needs arrival times, from --set problem=arrivals")
    export = import_module(f"pfl_sim.problems.{problem}.export")
    return Export(export.FILES, export.export_scenes, ("speed", "noise_std", "p_d", "clutter_mean"))


@click.command(short_help="Write a config's scenes as measurement files.")
@click.argument("config")
@click.option("--out", type=PATH, metavar="DIR", required=True, help="The folder for the three files.")
@config_options
@click.option("--stream", is_flag=True, help="Write arrival times as one continuous stream, with no frames.")
@click.option("--force", is_flag=True, help="Replace files that are already there.")
def simulate(
    config: str, out: Path, runs: str | None, seed: str | None, settings: tuple[str, ...], stream: bool, force: bool
) -> None:
    """Write a config's scenes as the files that `locate` or `track` reads.

    Each run is one frame; of moving sources, the first run is written. The command that finds them is printed.
    """
    import shlex

    from pfl_sim.files.text import check_writable

    loaded = read(config, settings, runs=runs, seed=seed)[1].validated()
    export, scenario = _export_of(loaded.problem, stream), loaded.scenario
    for path in (out / name for name in export.files):
        check_writable(path)
        # These are the names that people give their own recordings.
        if path.exists() and not force:
            raise InputError(f"{path}: already exists; choose another --out, or replace it with --force")
    export.write(loaded, out)
    receivers, measurements, truth = (shlex.quote((out / name).as_posix()) for name in export.files)
    stated = " ".join(f"--{key.replace('_', '-')} {getattr(scenario, key):.15g}" for key in export.stated)
    bounds = ",".join(f"{bound:.15g}" for axis in scenario.region.model_dump().values() for bound in axis)
    command = "track" if loaded.problem == "moving" else "locate"
    click.echo(
        f"pflsim {command} {measurements} --receivers {receivers} {stated} --region {bounds} "
        f"--truth {truth} --cutoff {loaded.ospa.cutoff:.15g}"
    )

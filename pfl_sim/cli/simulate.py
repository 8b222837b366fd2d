from pathlib import Path

import click

from pfl_sim.cli.common import PATH, config_options, load
from pfl_sim.errors import InputError


@click.command()
@click.argument("config")
@click.option("--out", type=PATH, metavar="DIR", required=True, help="The folder for the three files.")
@config_options
@click.option("--force", is_flag=True, help="Replace files that are already there.")
def simulate(
    config: str, out: Path, runs: str | None, seed: str | None, settings: tuple[str, ...], force: bool
) -> None:
    """Write a config's scenes as the files that `locate` reads.

    Each run is one frame. The command that locates them is printed.
    """
    import shlex

    from pfl_sim.files.text import check_writable

    _, loaded = load(config, runs, seed, settings)
    from pfl_sim.experiment.export import FILES, export_scenes

    for path in (out / name for name in FILES):
        check_writable(path)
        # These are the names that people give their own recordings.
        if path.exists() and not force:
            raise InputError(f"{path}: already exists; choose another --out, or replace it with --force")
    export_scenes(loaded, out)
    scenario = loaded.scenario
    receivers, tdoas, truth = (shlex.quote((out / name).as_posix()) for name in FILES)
    bounds = ",".join(f"{bound:.15g}" for axis in scenario.region.model_dump().values() for bound in axis)
    click.echo(
        f"pflsim locate {tdoas} --receivers {receivers} --speed {scenario.speed:.15g} "
        f"--noise-std {scenario.noise_std:.15g} --region {bounds} --p-d {scenario.p_d:.15g} "
        f"--clutter-mean {scenario.clutter_mean:.15g} --truth {truth} --cutoff {loaded.ospa.cutoff:.15g}"
    )

"""Options and steps that several commands share."""

import shlex
from collections.abc import Callable, Sequence
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import click

from pfl_sim import limits, paper
from pfl_sim.errors import warn
from pfl_sim.progress import tell

if TYPE_CHECKING:
    from pfl_sim.experiment.loading import Draft

Command = Callable[..., Any]
RESULTS = Path("results")
PATH = click.Path(path_type=Path, readable=False)

jobs_option = click.option(
    "--jobs", type=click.IntRange(1, limits.JOBS), help="Worker processes.  [default: all usable cores]"
)


def _load_plugins(context: click.Context, _: click.Parameter, paths: tuple[Path, ...]) -> None:
    from pfl_sim.experiment.plugins.loading import plugins_loaded

    if not context.resilient_parsing:  # as when the shell completes a word
        context.find_root().with_resource(plugins_loaded(paths))


plugin_option = click.option(
    "--plugin", type=PATH, multiple=True, metavar="FILE", callback=_load_plugins, expose_value=False,
    help="A Python file that adds models, diffusions or methods; repeatable.",
)  # fmt: skip


def config_options(command: Command) -> Command:
    for option in (
        click.option(
            "--set", "settings", multiple=True, metavar="KEY=VALUE", help="Override a config key; repeatable."
        ),
        click.option("--seed", metavar="N", help="Seed of the scenes and the estimators."),
        click.option("--runs", metavar="N", help="Number of Monte Carlo runs."),
        plugin_option,
    ):
        command = option(command)
    return command


class RunOptions(NamedTuple):
    runs: str | None
    seed: str | None
    settings: tuple[str, ...]
    reading: str | None
    jobs: int | None
    out: Path | None
    scheduler: str | None

    def read(self, config: str) -> tuple[str, "Draft"]:
        return read(config, self.settings, runs=self.runs, seed=self.seed, reading=self.reading)


def run_options(command: Command) -> Command:
    """The options of `run` and `sweep`, which the command is given together, as `options`."""

    @wraps(command)
    def gathered(**given: Any) -> Any:
        options = RunOptions(**{name: given.pop(name) for name in RunOptions._fields})
        return command(options=options, **given)

    decorated: Command = gathered
    for option in (
        click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler, not on this machine."),
        click.option("--out", type=PATH, metavar="DIR", help="The results folder.  [default: results/<config name>]"),
        jobs_option,
        click.option(
            "--reading",
            metavar="NAME",
            help=f"How to settle what the paper leaves open: {', '.join(paper.READINGS)}. The last is nearest to its "
            "tables. Any but the default ends the results folder's name.",
        ),
        config_options,
    ):
        decorated = option(decorated)
    return decorated


def read(name: str, settings: Sequence[str], **options: str | None) -> tuple[str, "Draft"]:
    """A config's name without its folder and ending, and the config with `--set` and the options named like keys."""
    from pfl_sim.experiment.loading import Draft, Override, find_config, parse_override

    path = find_config(name)
    overrides = [parse_override(setting) for setting in settings]
    overrides += [Override(key, value, f"--{key}") for key, value in options.items() if value is not None]
    return path.stem, Draft.read(path).override(*overrides)


def announce_compilation() -> None:
    tell("Compiling the numerical kernels, which takes 10 to 25 s.")


def run_and_print(draft: "Draft", name: str, options: RunOptions) -> None:
    """Each import waits for the step before it, so that a fault in the config is reported at once."""
    from pfl_sim.experiment.cases import expand
    from pfl_sim.experiment.problem import DEFAULT_READING

    config = draft.validated()
    cases = expand(config)
    folder = options.out or RESULTS / (name if config.reading == DEFAULT_READING else f"{name}-{config.reading}")
    from pfl_sim.experiment.runner import run_experiment
    from pfl_sim.parallel.cores import usable_cores

    run_experiment(config, cases, folder, options.jobs or usable_cores(), options.scheduler, announce_compilation)
    from pfl_sim.experiment.results import load_results
    from pfl_sim.report.markup import to_text

    results = load_results(folder, cases)
    tables = results.problem.tables.headline_tables(results)
    click.echo("\n\n".join(map(to_text, tables)))
    for table in tables:
        if table.warning:
            warn(table.warning)
    tell(f"Results are in {folder}. For figures: pflsim report {shlex.quote(str(folder))}")

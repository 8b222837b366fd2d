import click

from pfl_sim.cli.common import RunOptions, run_and_print, run_options


@click.command()
@click.argument("config")
@run_options
def run(config: str, options: RunOptions) -> None:
    """Run a Monte Carlo experiment and print each method's mean error.

    CONFIG is a YAML file, or a shipped config such as quick, table1, table2 or dense (`pflsim init --list`
    has them all). The same command resumes an interrupted run, and a larger --runs extends it.
    """
    name, draft = options.read(config)
    run_and_print(draft, name, options)

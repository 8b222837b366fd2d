import click

from pfl_sim import paper
from pfl_sim.cli.common import RunOptions, run_and_print, run_options
from pfl_sim.errors import InputError

_ALPHA, _PAPER_ALPHAS = "method.alpha", ",".join(map(str, paper.ALPHAS))


@click.command()
@click.argument("key")
@click.argument("config", required=False)
@click.option("--values", metavar="A,B,...", help=f"The values of KEY.  [default for alpha: {_PAPER_ALPHAS}]")
@run_options
def sweep(key: str, config: str | None, values: str | None, options: RunOptions) -> None:
    """Run an experiment at several values of one config key.

    `pflsim sweep alpha` is the paper's Table II. KEY may be any dotted key, such as scenario.p_d.
    CONFIG defaults to table2 for alpha, and to pfl-os for other keys.
    """
    from pfl_sim.experiment.keys import full_key
    from pfl_sim.experiment.loading import Override
    from pfl_sim.files.yaml_reader import dotted, parse_yaml

    is_alpha = key.strip().rpartition(".")[2] == "alpha"
    name, draft = options.read(config or ("table2" if is_alpha else "pfl-os"))
    key = dotted(full_key(key, draft.problem, draft.data))
    if values is None and key != _ALPHA:
        raise InputError(f"--values: give the values of {key}, as in --values A,B,C")
    listed = parse_yaml(f"[{_PAPER_ALPHAS if values is None else values}]", "--values").data
    draft.override(Override("sweep", {"key": key, "values": listed}, "--values"))
    if config is None and values is not None:
        name = "sweep-" + "".join(letter if letter.isalnum() else "_" for letter in key.rpartition(".")[2])
    run_and_print(draft, name, options)

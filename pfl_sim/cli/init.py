from pathlib import Path

import click

from pfl_sim.cli.common import PATH
from pfl_sim.errors import InputError, quoted, suggestion


@click.command()
@click.argument("name", default="pfl-os")
@click.option("--out", type=PATH, metavar="FILE", help="Where to write it; - prints it.  [default: NAME.yaml]")
@click.option("--list", "only_list", is_flag=True, help="List the shipped configs.")
def init(name: str, out: Path | None, only_list: bool) -> None:
    """Write a commented copy of a shipped config, to edit.

    NAME defaults to pfl-os, which shows every key. An existing file is never overwritten.
    """
    from pfl_sim.experiment.loading import shipped_config, shipped_configs
    from pfl_sim.files.text import check_writable, write_text

    if only_list:
        for known, path in shipped_configs().items():
            click.echo(f"{known:12}{path.read_text(encoding='utf-8').splitlines()[0].removeprefix('# ')}")
        return
    source = shipped_config(name.removesuffix(".yaml"))
    if source is None:
        raise InputError(f"no shipped config is named {quoted(name)}; {suggestion(name, shipped_configs())}")
    text, out = source.read_text(encoding="utf-8"), out or Path(source.name)
    if str(out) == "-":
        click.echo(text, nl=False)
        return
    check_writable(out)
    if out.exists():
        raise InputError(f"{out}: already exists, and is left alone; choose another --out")
    write_text(out, text)
    click.echo(f"Wrote {out}. Edit it, then: pflsim run {out}", err=True)

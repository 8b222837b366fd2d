import shlex
from pathlib import Path

import click

from pfl_sim.cli.common import PATH
from pfl_sim.errors import InputError, quoted, suggestion
from pfl_sim.progress import tell

_PLUGIN, _STARTER = "plugin", Path(__file__).with_name("starter")


@click.command(short_help="Write a config or a plugin to edit.")
@click.argument("name", default="pfl-os")
@click.option("--out", type=PATH, metavar="FILE", help="Where to write it; - prints it.  [default: NAME.yaml]")
@click.option("--list", "only_list", is_flag=True, help="List the shipped configs.")
def init(name: str, out: Path | None, only_list: bool) -> None:
    """Write a commented copy of a shipped config, or a plugin, to edit.

    NAME defaults to pfl-os, which shows every key of the paper's problem. `pflsim init plugin` writes plugin.py,
    with a model, a diffusion and a method, and plugin.yaml to run them. An existing file is never overwritten.
    """
    from pfl_sim.experiment.loading import shipped_config, shipped_configs

    known = {**shipped_configs(), _PLUGIN: _STARTER / "plugin.yaml"}
    if only_list:
        width = max(map(len, known)) + 2
        for each, path in known.items():
            click.echo(f"{each:{width}}{path.read_text(encoding='utf-8').splitlines()[0].removeprefix('# ')}")
    elif name.lower().removesuffix(".py") == _PLUGIN:
        code = out or Path("plugin.py")
        if str(code) != "-" and code.suffix != ".py":
            raise InputError(f"--out {code}: a plugin's name should end in .py")
        _copy({code: _STARTER / "plugin.py.in", code.with_suffix(".yaml"): known[_PLUGIN]}, "--plugin", str(code))
    elif source := shipped_config(name.removesuffix(".yaml")):
        _copy({out or Path(source.name): source})
    else:
        raise InputError(f"no shipped config is named {quoted(name)}; {suggestion(name, known)}")


def _copy(sources: dict[Path, Path], *options: str) -> None:
    """Write all the files or none. The last is the config, which `options` go with. `-` prints the first."""
    from pfl_sim.files.text import check_writable, write_text

    if Path("-") in sources:
        click.echo(sources[Path("-")].read_text(encoding="utf-8"), nl=False)
        return
    for path in sources:
        check_writable(path)
        if path.exists():
            raise InputError(f"{path}: already exists, and is left alone; choose another --out")
    for path, source in sources.items():
        write_text(path, source.read_text(encoding="utf-8"))
    names = list(map(str, sources))
    tell(f"Wrote {' and '.join(names)}, to edit. Then: {shlex.join(['pflsim', 'run', names[-1], *options])}")

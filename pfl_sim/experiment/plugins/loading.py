"""Runs the plugins that were asked for or installed. Nothing in a config or a results folder leads here."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from importlib import metadata
from pathlib import Path

from pfl_sim import registry
from pfl_sim.errors import InputError, warn
from pfl_sim.experiment.plugins.faults import blaming
from pfl_sim.experiment.plugins.files import PluginFile

ENTRY_POINTS = "pflsim.plugins"


@contextmanager
def plugins_loaded(paths: Iterable[Path]) -> Iterator[None]:
    """Within the block, the files' names go before those registered so far, and those before installed ones."""
    files = {path.resolve(): PluginFile.read(path) for path in paths}
    with registry.using([*_installed(), *registry.everything()]):
        for file in files.values():
            with blaming(f"while loading {file.main.path}"):
                file.run()
            if not any(entry.origin is file for entry in registry.everything()):
                warn(f"{file.main.path} registers nothing; put @pfl_sim.register.model(NAME) or the like on a function")
        yield


@cache
def _installed() -> list[registry.Entry]:
    """Of a plugin that fails to load, nothing is kept, not even what it had registered by then."""
    points = metadata.entry_points(group=ENTRY_POINTS)
    found, failed = [], set()
    for point in points:
        with registry.using([]):
            try:
                with blaming(f"the installed plugin {point.name} is left out", [point.module.partition(".")[0]]):
                    point.load()
            except InputError as error:
                warn(str(error))
                failed.add(point.module)
            for entry in registry.everything():
                # A plugin that imports another runs that one's registrations, which will not run again.
                home = f"{getattr(entry.function, '__module__', '')}."
                owners = [other.module for other in points if home.startswith(f"{other.module}.")]
                found.append((entry, max(owners, key=len, default=point.module)))
    return [entry for entry, owner in found if owner not in failed]

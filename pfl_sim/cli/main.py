"""The `pflsim` command, and the one place where failures become messages and exit codes."""

import io
import os
import sys
import warnings
from typing import Any, NoReturn

import click

from pfl_sim.cli.filter import filter_command
from pfl_sim.cli.init import init
from pfl_sim.cli.locate import locate
from pfl_sim.cli.report import report
from pfl_sim.cli.run import run
from pfl_sim.cli.simulate import simulate
from pfl_sim.cli.sweep import sweep
from pfl_sim.cli.track import track
from pfl_sim.errors import InputError, InputWarning, RunError
from pfl_sim.parallel.interrupts import Terminated, safe_interrupts
from pfl_sim.progress import tell
from pfl_sim.version import __version__

_RESUMABLE = "Finished runs are saved; the same command goes on from there."


def _fail(code: int, message: str) -> NoReturn:
    tell(message)
    raise SystemExit(code)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    tell(f"Warning: {message}")


class _Commands(click.Group):
    def invoke(self, context: click.Context) -> Any:
        with warnings.catch_warnings(), safe_interrupts(and_termination=True):
            warnings.simplefilter("always", InputWarning)
            warnings.showwarning = _show_warning
            try:
                return super().invoke(context)
            except InputError as error:
                _fail(2, f"Error: {error}")
            except BrokenPipeError:
                raise  # click ends quietly
            except Terminated:
                code, message = 143, "Terminated."
            except KeyboardInterrupt:
                code, message = 130, "Interrupted."
            except MemoryError:
                code, message = 1, "Error: out of memory; try fewer --jobs, kernels or samples."
            except (RunError, OSError) as error:
                code, message = 1, f"Error: {error}."
            _fail(code, f"\n{message} {_RESUMABLE}" if context.invoked_subcommand in ("run", "sweep") else message)


@click.group(cls=_Commands, commands=[run, sweep, report, locate, track, filter_command, simulate, init])
@click.version_option(__version__, prog_name="pflsim")
def cli() -> None:
    """Importance sampling with particle flow: compare filters and flows, and locate sources from recordings.

    Start with `pflsim run quick`.
    """


def main() -> None:
    # Runs are spread over processes, so threads inside the libraries would only fight over the cores.
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    # Figures go to files. A notebook that calls this command names a backend that may not be installed here.
    os.environ["MPLBACKEND"] = "agg"
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    cli(prog_name="pflsim", help_option_names=["-h", "--help"])

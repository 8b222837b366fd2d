"""The same tasks on a Dask scheduler. Tasks and results travel whole, so workers need no shared disk."""

import logging
import pickle
import pkgutil
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from pfl_sim.errors import InputError, RunError, quoted, warn
from pfl_sim.parallel.window import Result, Task, as_finished

_INSTALL = "install the same version on all workers"
_CONNECT_SECONDS = 10
_WATCH_SECONDS = 3  # between looks at whether any worker is left
_WINDOW = 2000  # tasks in flight: enough for workers that join later, too


@contextmanager
def connect(address: str, module: str) -> Iterator[Any]:
    """A client of the scheduler at `address`, whose workers can all import `module`."""
    try:
        from distributed import Client
        from distributed.comm import get_address_host_port
    except ImportError:
        raise InputError(
            "--scheduler needs Dask: install pflsim with its extra, as in pip install '.[cluster]'"
        ) from None
    # Dask logs a traceback for each failure that it also raises; through Tornado, if it was fetching a result.
    for name in ("distributed", "distributed.client", "tornado.application"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        # A client takes long to give up on an address that it cannot even read.
        if not 0 < get_address_host_port(address)[1] < 2**16:
            raise ValueError
    except (ValueError, NotImplementedError):
        raise InputError(f"--scheduler: {quoted(address)} is not an address such as tcp://host:8786") from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"--scheduler: cannot connect to {quoted(address)}: {error}") from None
    with client:
        _check_workers(client, module)
        yield client


def _check_workers(client: Any, module: str) -> None:
    # A function of the standard library, since ours could not be unpickled where it is missing.
    answers = client.run(pkgutil.resolve_name, f"{module}:__name__", on_error="return")
    for worker, answer in answers.items():
        if isinstance(answer, ImportError):
            raise InputError(f"--scheduler: the worker {worker} cannot run pflsim ({answer}); {_INSTALL}")


@dataclass(frozen=True)
class _Call:
    """Unpickling this makes the call, so that Dask is handed only bytes and `pickle.loads`.

    The scheduler then needs no pflsim, and a worker without it fails the task where it would otherwise die.
    """

    function: Callable[[Any], Any]
    task: Any

    def __reduce__(self) -> tuple[Any, ...]:
        return self.function, (self.task,)


class _WorkerWatch:
    """Says so each time that the scheduler is left with no worker."""

    def __init__(self, client: Any) -> None:
        self._client, self._looked, self._had_workers = client, -float("inf"), True

    def __call__(self) -> None:
        if time.monotonic() - self._looked > _WATCH_SECONDS:
            self._looked, has_workers = time.monotonic(), bool(self._client.nthreads())
            if self._had_workers and not has_workers:
                warn(f"no worker is connected to the scheduler at {self._client.scheduler.address}; waiting for one")
            self._had_workers = has_workers


def map_on_cluster(
    function: Callable[[Task], Result], tasks: Iterable[Task], client: Any
) -> Generator[Result, None, None]:
    """Results in the order in which they finish. The scheduler gives a dead worker's tasks to others."""
    from distributed import KilledWorker

    calls = (pickle.dumps(_Call(function, task)) for task in tasks)
    try:
        yield from as_finished(client.get_executor(pure=False), pickle.loads, calls, _WINDOW, {}, _WorkerWatch(client))
    except ImportError as error:
        raise RunError(f"a worker cannot run pflsim ({error}); {_INSTALL}") from None
    except KilledWorker:
        raise RunError("one run killed several workers in turn; they may be short of memory") from None
    except (CancelledError, OSError):
        raise RunError("the connection to the scheduler was lost") from None
    except Exception:
        if client.status != "running":
            raise RunError("the connection to the scheduler was lost") from None
        raise

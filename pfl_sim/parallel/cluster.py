"""The same tasks on a Dask scheduler. Tasks and results travel whole, so workers need no shared disk."""

import logging
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

from pfl_sim.errors import InputError, RunError, quoted, warn
from pfl_sim.parallel.window import Result, Task, as_finished

_CONNECT_SECONDS = 10
_WINDOW = 2000  # tasks in flight: enough for workers that join later, too


@contextmanager
def connect(address: str) -> Iterator[Any]:
    """A client of the scheduler at `address`."""
    try:
        from distributed import Client
        from distributed.comm import get_address_host_port
    except ImportError:
        raise InputError(
            "--scheduler needs Dask: install pflsim with its extra, as in pip install '.[cluster]'"
        ) from None
    # Dask logs a traceback for each failure that it also raises.
    for name in ("distributed", "distributed.client"):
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
        if not client.nthreads():
            warn(f"the scheduler at {address} has no workers yet; waiting for one")
        yield client


def map_on_cluster(
    function: Callable[[Task], Result], tasks: Iterable[Task], client: Any
) -> Generator[Result, None, None]:
    """Results in the order in which they finish. The scheduler gives a dead worker's tasks to others."""
    from distributed import KilledWorker

    try:
        yield from as_finished(client.get_executor(pure=False), function, iter(tasks), _WINDOW, {})
    except ImportError as error:
        raise RunError(f"a worker cannot run pflsim ({error}); install the same version on all") from None
    except KilledWorker:
        raise RunError("one run killed several workers in turn; they may be short of memory") from None
    except (CancelledError, OSError):
        raise RunError("the connection to the scheduler was lost") from None
    except Exception:
        if client.status != "running":
            raise RunError("the connection to the scheduler was lost") from None
        raise

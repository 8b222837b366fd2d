"""Does the runs that a results folder still lacks."""

import json
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any

from pfl_sim.experiment.config import Config
from pfl_sim.experiment.plugins.use import pack, used_entries
from pfl_sim.experiment.problem import Case, problem_of
from pfl_sim.experiment.store import Store, open_store
from pfl_sim.experiment.worker import Task, warm_up, work
from pfl_sim.parallel.cluster import connect, map_on_cluster
from pfl_sim.parallel.local import map_locally
from pfl_sim.progress import progress


def run_experiment(
    config: Config,
    cases: list[Case],
    folder: Path,
    jobs: int,
    scheduler: str | None = None,
    announce_compilation: Callable[[], None] = lambda: None,
) -> None:
    """Do the runs on `jobs` processes or, if there is a `scheduler`, on its workers. `cases` are the config's."""
    with ExitStack() as stack:
        client = stack.enter_context(connect(scheduler, work.__module__)) if scheduler else None
        store = stack.enter_context(open_store(folder, config, cases))
        try:
            _fill(store, cases, jobs, client, announce_compilation)
        except BaseException:
            # The tables follow the records even so, unless the disk is the trouble.
            with suppress(OSError):
                _write_tables(store)
            raise
        _write_tables(store)


def _fill(store: Store, cases: list[Case], jobs: int, client: Any, announce_compilation: Callable[[], None]) -> None:
    total = sum(case.runs for case in cases)
    done = sum(run < case.runs for case in cases for run in store.done[case.label])
    if done == total:
        return
    jobs = min(jobs, total - done)
    elsewhere = client is not None or jobs > 1
    tasks = _missing(store, cases, pack(cases) if elsewhere and used_entries(cases) else None)
    if client is None:
        from pfl_sim.compiling.jit import announcing

        with announcing(announce_compilation):  # here first, so that the workers find the cache filled
            for case in cases:
                warm_up(case)
    outcomes = map_locally(work, tasks, jobs) if client is None else map_on_cluster(work, tasks, client)
    with closing(outcomes), closing(progress(outcomes, total, "run", done)) as counted:
        for outcome in counted:
            store.add(*outcome)


def _missing(store: Store, cases: list[Case], plugins: bytes | None) -> Iterator[Task]:
    """Run by run, so that an unfinished folder has the same scenes for every method."""
    problem = problem_of(cases[0])
    described = [json.dumps(case.stored()) for case in cases]
    for run in range(max(case.runs for case in cases)):
        for case, description in zip(cases, described, strict=True):
            if run < case.runs and run not in store.done[case.label]:
                yield Task(problem=problem.name, version=problem.version, plugins=plugins, case=description, run=run)


def _write_tables(store: Store) -> None:
    from pfl_sim.experiment.results import load_results  # pandas, which workers can do without

    store.close()
    load_results(store.folder).write_tables()

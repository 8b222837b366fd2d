"""Writes a results folder so that no finished run is lost, and no foreign run gets in."""

import errno
import gzip
import json
import os
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO, TextIO

from filelock import BaseFileLock, FileLock, SoftFileLock, Timeout

from pfl_sim.errors import InputError, warn
from pfl_sim.experiment.config import Config
from pfl_sim.experiment.folder import (
    MANIFEST,
    PACKED_RECORDS,
    RECORDS,
    Manifest,
    read_manifest,
    read_records,
    records_file,
    run_row,
)
from pfl_sim.experiment.plugins.use import stamps
from pfl_sim.experiment.pooling import ELSEWHERE, check_same_experiment, check_same_plugins
from pfl_sim.experiment.problem import Case, find_problem
from pfl_sim.files.csv_writer import write_rows, write_table
from pfl_sim.files.text import check_writable, replacing, write_text
from pfl_sim.files.yaml_reader import to_yaml

_OWN_FILES = (RECORDS, PACKED_RECORDS, "config.yaml", "runs.csv", "summary.csv")
_SYNC_SECONDS = 1.0
_BLOCK_BYTES = 65_536


class Store:
    """An open results folder. `done` has the finished runs of each label."""

    def __init__(
        self, folder: Path, manifest: Manifest, done: dict[str, set[int]], log: BinaryIO, runs_table: TextIO
    ) -> None:
        self.folder, self.done, self._runs_table = folder, done, runs_table
        self._manifest, self._log, self._synced = manifest, log, time.monotonic()

    def add(self, record: dict[str, Any], environment: dict[str, Any]) -> None:
        """Hand a run to the operating system at once, and to the disk within about a second."""
        environments = self._manifest.environments
        if environment not in environments:
            if environments:
                warn(f"{self.folder} now mixes runs from several processors or library versions; {MANIFEST} lists them")
            self._manifest = replace(self._manifest, environments=[*environments, environment])
            write_text(self.folder / MANIFEST, self._manifest.to_json())
        record = {**record, "environment": self._manifest.environments.index(environment)}
        line = memoryview(json.dumps(record, separators=(",", ":"), allow_nan=False).encode() + b"\n")
        while line:
            line = line[self._log.write(line) :]
        write_rows(self._runs_table, [run_row(self._manifest.problem, record)])
        if time.monotonic() - self._synced > _SYNC_SECONDS:
            os.fsync(self._log.fileno())
            self._synced = time.monotonic()

    def close(self) -> None:
        """Put everything on the disk, and let go of runs.csv: Windows cannot replace an open file."""
        os.fsync(self._log.fileno())
        self._runs_table.close()


@contextmanager
def open_store(folder: Path, config: Config, cases: list[Case]) -> Iterator[Store]:
    """Start a folder or go on with one, holding its lock."""
    check_writable(folder / MANIFEST)
    folder.mkdir(parents=True, exist_ok=True)
    lock = _acquire_lock(folder)
    try:
        manifest, done = _take_stock(folder, config, cases)
        _unpack_records(folder)
        with (
            (folder / RECORDS).open("a+b", buffering=0) as log,
            (folder / "runs.csv").open("a", buffering=1, encoding="utf-8", newline="") as runs_table,
        ):
            _drop_torn_record(log)
            yield Store(folder, manifest, done, log, runs_table)
    finally:
        lock.release()


def _acquire_lock(folder: Path) -> BaseFileLock:
    """The system's lock dies with the process. Where a file system has none, a file stands for it, and may be left."""
    try:
        try:
            lock: BaseFileLock = FileLock(folder / ".lock")
            lock.acquire(timeout=0)
        except (NotImplementedError, OSError) as error:
            if isinstance(error, OSError) and error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
                raise
            lock = SoftFileLock(folder / ".in-use")
            lock.acquire(timeout=0)
    except Timeout as held:
        raise InputError(
            f"{folder}: another pflsim process is using it; wait, or choose another --out. If none is running on any "
            f"machine, one that was killed has left its lock: remove {held.lock_file}"
        ) from None
    return lock


def _take_stock(folder: Path, config: Config, cases: list[Case]) -> tuple[Manifest, dict[str, set[int]]]:
    """Find the finished runs, and bring the manifest, config.yaml and runs.csv in line with them."""
    problem, plugins = find_problem(config.problem), stamps(cases)
    stored = _stored_manifest(folder)
    done: dict[str, set[int]] = {case.label: set() for case in cases}
    rows, damaged = [], list[int]()
    if stored:
        for record in read_records(folder, stored.cases, damaged):
            done.setdefault(record["label"], set()).add(record["run"])
            rows.append(run_row(stored.problem, record))
        check_same_plugins(folder, stored, plugins, done)
        check_same_experiment(folder, stored, problem, cases)
    if damaged:
        warn(f"{records_file(folder)}, line {damaged[0]}: {len(damaged)} damaged in all, which are left out")
    # Asking for fewer runs than the folder holds takes none out of it.
    held = [case.model_copy(update={"runs": max(case.runs, max(done[case.label], default=0) + 1)}) for case in cases]
    resolved = {**config.resolved(), "runs": max(config.runs, min(case.runs for case in held))}
    sweep_key = config.sweep.key if config.sweep else None
    manifest = Manifest(problem.version, problem, held, sweep_key, stored.environments if stored else [], plugins)
    write_text(folder / MANIFEST, manifest.to_json())
    write_text(folder / "config.yaml", to_yaml(resolved))
    # runs.csv follows the records as they come. The runner sorts it at the end.
    write_table(folder / "runs.csv", problem.columns, rows)
    return manifest, done


def _unpack_records(folder: Path) -> None:
    """New runs are added to the plain file."""
    if (packed := records_file(folder)).name == PACKED_RECORDS:
        with replacing(folder / RECORDS) as temporary, gzip.open(packed) as lines, temporary.open("wb") as plain:
            shutil.copyfileobj(lines, plain)
        packed.unlink()


def _drop_torn_record(log: BinaryIO) -> None:
    """Cut the file after its last newline, which is searched for from the end."""
    end = log.seek(0, os.SEEK_END)
    while end:
        start = log.seek(max(end - _BLOCK_BYTES, 0))
        newline = log.read(end - start).rfind(b"\n")
        end = start + newline + 1
        if newline >= 0:
            break
    log.truncate(end)


def _stored_manifest(folder: Path) -> Manifest | None:
    """None if the folder can be started afresh: it is new, or no run ever finished there."""
    if not (folder / MANIFEST).exists():
        for name in _OWN_FILES:
            if (folder / name).exists():
                raise InputError(f"{folder}: has a {name} but no {MANIFEST}, and is left alone; {ELSEWHERE}")
        return None
    stored, records = read_manifest(folder), records_file(folder)
    return stored if stored.environments or (records.exists() and records.stat().st_size) else None

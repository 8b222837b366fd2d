"""Real processes, really interrupted: the same command must end with the numbers of an unbroken run."""

import gzip
import os
import signal
import socket
import threading
from contextlib import suppress
from pathlib import Path

import pandas as pd
import psutil
import pytest
from pandas.testing import assert_frame_equal

from pfl_sim.inference.estimator import estimate, generator
from pfl_sim.parallel.interrupts import safe_interrupts
from pfl_sim.problems.tdoa.trial import draw_scene
from tests.helpers import numbers, records_in, shipped, start, wait_until

RUNS = 60
COMMAND = ("run", "pfl-os", "--runs", RUNS)
posix_only = pytest.mark.skipif(os.name != "posix", reason="uses POSIX signals and limits")


@pytest.fixture(autouse=True)
def ctrl_c_is_heard():
    """A shell starts a background job with SIGINT ignored, which these tests and their children would inherit."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    start(*COMMAND, "--jobs", 1, "--out", folder).communicate(timeout=200)
    return numbers(folder)


@pytest.fixture
def running(pflsim):
    """The command part-way through, and its child processes."""
    with start(*COMMAND, "--jobs", 2, "--out", "out", start_new_session=True) as process:
        wait_until(lambda: records_in("out") >= 4)
        yield process, psutil.Process(process.pid).children()
        process.kill()


def gone(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


def check_resumes(pflsim, unbroken):
    saved = Path("out/records.jsonl").read_bytes().rpartition(b"\n")[0]
    assert 0 < records_in("out") < RUNS
    pflsim(*COMMAND, "--out", "out")
    assert Path("out/records.jsonl").read_bytes().startswith(saved)
    assert_frame_equal(numbers("out"), unbroken, check_exact=True)


@posix_only
@pytest.mark.parametrize(
    ("number", "code", "word"), [(signal.SIGINT, 130, "Interrupted"), (signal.SIGTERM, 143, "Terminated")]
)
def test_ctrl_c_and_sigterm(pflsim, running, unbroken, number, code, word):
    process, children = running
    os.killpg(process.pid, number)
    errors = process.communicate(timeout=60)[1]
    assert process.returncode == code
    assert f"{word}. Finished runs are saved" in errors
    assert pd.read_csv("out/summary.csv")["runs"][0] == records_in("out")
    assert "Traceback" not in errors
    wait_until(lambda: all(map(gone, children)), 30)
    assert len(numbers("out")) == records_in("out")
    check_resumes(pflsim, unbroken)


@posix_only
def test_ctrl_c_inside_compiled_code_is_still_a_keyboard_interrupt():
    config = shipped("dense")
    arguments = config.scenario.build(), draw_scene(config.scenario, 1, 0).delays, config.method
    estimate(*arguments, generator(0))
    with safe_interrupts():
        for delay in range(2, 42):
            with pytest.raises(KeyboardInterrupt):
                threading.Timer(delay / 1000, os.kill, (os.getpid(), signal.SIGINT)).start()
                for _ in range(200):
                    estimate(*arguments, generator(0))


def test_a_kill_leaves_no_worker_and_a_report_that_says_unfinished(pflsim, running, unbroken):
    process, children = running
    process.kill()
    assert len(children) >= 2
    wait_until(lambda: all(map(gone, children)), 30)
    assert len(numbers("out")) >= records_in("out") - 1
    assert f"UNFINISHED: {records_in('out')} of {RUNS}" in pflsim("report", "out").stdout
    assert all("UNFINISHED" in Path("out", name).read_text() for name in ("report.md", "report.html", "tables.tex"))
    check_resumes(pflsim, unbroken)


def test_a_dead_worker_and_a_second_process(pflsim, running, unbroken):
    process, children = running
    next(child for child in children if "spawn_main" in " ".join(child.cmdline())).kill()
    assert "another pflsim process" in pflsim(*COMMAND, "--out", "out", code=2).stderr
    errors = process.communicate(timeout=200)[1]
    assert process.returncode == 0, errors
    assert "worker process died" in errors
    assert_frame_equal(numbers("out"), unbroken, check_exact=True)


def test_torn_and_damaged_records_are_done_again(pflsim, unbroken):
    pflsim(*COMMAND[:-1], 6, "--out", "out")
    lines = Path("out/records.jsonl").read_bytes().splitlines(keepends=True)
    Path("out/records.jsonl").write_bytes(b"".join([*lines[:2], b"\0\0\0\n", b"[1]\n", *lines[3:5], lines[5][:-40]]))
    check_resumes(pflsim, unbroken)


def test_packed_records_are_extended_and_damaged_ones_left_alone(pflsim, unbroken):
    pflsim(*COMMAND[:-1], 3, "--out", "out")
    plain, packed = Path("out/records.jsonl"), Path("out/records.jsonl.gz")
    saved = plain.read_bytes()
    plain.unlink()
    for damaged in (gzip.compress(saved)[:-20], b"no archive"):
        packed.write_bytes(damaged)
        assert "records.jsonl.gz: is damaged" in pflsim(*COMMAND, "--out", "out", code=2).stderr
        assert packed.read_bytes() == damaged
    packed.write_bytes(gzip.compress(saved))
    pflsim(*COMMAND[:-1], 5, "--out", "out")
    assert plain.read_bytes().startswith(saved)
    assert not packed.exists()
    assert_frame_equal(numbers("out"), unbroken[:5], check_exact=True)


@posix_only
def test_a_full_disk(pflsim, unbroken):
    import resource

    def fill_at_8_kb():
        resource.setrlimit(resource.RLIMIT_FSIZE, (8000, 8000))

    process = start(*COMMAND, "--jobs", 1, "--out", "out", preexec_fn=fill_at_8_kb)
    errors = process.communicate(timeout=200)[1]
    assert process.returncode == 1
    assert "same command goes on" in errors
    assert "Traceback" not in errors
    check_resumes(pflsim, unbroken)


@pytest.fixture
def cluster(dask):
    """A scheduler, which has no pflsim and needs none, and two workers."""
    address, scheduler = dask.scheduler(with_pflsim=False)
    return address, scheduler, [dask.worker(name, address) for name in "ab"]


def test_a_cluster_gives_the_same_numbers_though_a_worker_is_killed(pflsim, cluster, unbroken):
    from distributed import Client

    address, _, workers = cluster
    with Client(address) as client:
        client.wait_for_workers(2, timeout=100)
    process = start(*COMMAND, "--scheduler", address, "--out", "out")
    wait_until(lambda: records_in("out") >= 6)
    workers[0].kill()
    assert records_in("out") < RUNS
    errors = process.communicate(timeout=200)[1]
    assert process.returncode == 0, errors
    assert_frame_equal(numbers("out"), unbroken, check_exact=True)
    assert not [path for folder in "ab" for path in Path(folder).rglob("*.jsonl")]


def test_a_lost_scheduler_loses_no_run(pflsim, cluster, unbroken):
    address, scheduler, _ = cluster
    process = start(*COMMAND, "--scheduler", address, "--out", "out")
    wait_until(lambda: records_in("out") >= 3)
    scheduler.kill()
    errors = process.communicate(timeout=200)[1]
    assert process.returncode == 1
    assert "connection to the scheduler was lost" in errors
    assert "Traceback" not in errors, errors
    check_resumes(pflsim, unbroken)


def test_a_cluster_with_no_worker_and_then_one_without_pflsim(pflsim, dask):
    address, _ = dask.scheduler()
    with start(*COMMAND, "--scheduler", address, "--out", "out") as process:
        assert "no worker is connected" in process.stderr.readline()
        worker = dask.worker("bare", address, with_pflsim=False)
        errors = process.communicate(timeout=100)[1]
    assert process.returncode == 1
    assert "a worker cannot run pflsim" in errors
    assert "Traceback" not in errors
    assert worker.poll() is None
    assert "cannot run pflsim" in pflsim(*COMMAND, "--scheduler", address, code=2).stderr
    assert not Path("results").exists()


def test_an_address_with_no_scheduler_is_bad_input(pflsim, monkeypatch):
    monkeypatch.setattr("pfl_sim.parallel.cluster._CONNECT_SECONDS", 1)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        assert "cannot connect" in pflsim(*COMMAND, "--scheduler", address, code=2).stderr
    assert not Path("results").exists()

"""Serial runs, local processes and Dask give the same results, whatever happens to the workers."""

import multiprocessing
import os
import socket
import subprocess
import sys
import time
from functools import partial

import psutil
import pytest
from threadpoolctl import threadpool_limits

from support.tasks import blas_threads, die, die_once, local_cluster, refuse_two, spectrum
from tbmimo.model.errors import HardwareError, InputError
from tbmimo.pipeline import workers
from tbmimo.pipeline.workers import Workers

SEEDS = range(60)


def map_tasks(function, tasks, **where):
    with Workers(**where) as pool:
        yield from pool.map(function, tasks)


@pytest.fixture(scope="module")
def cluster():
    with local_cluster(2) as cluster:
        yield cluster


@pytest.fixture(params=["processes", "dask"])
def parallel(request):
    if request.param == "processes":
        return {"jobs": 2}
    return {"scheduler": request.getfixturevalue("cluster").scheduler_address}


def test_results_come_in_order_and_equal_a_plain_loop(parallel):
    expected = [spectrum(seed) for seed in SEEDS]
    assert list(map_tasks(spectrum, SEEDS)) == expected
    assert list(map_tasks(spectrum, iter(SEEDS), **parallel)) == expected
    assert list(map_tasks(spectrum, [], **parallel)) == []
    assert list(map_tasks(blas_threads, range(2), **parallel)) == [{1}, {1}]


def test_a_killed_worker_changes_nothing(parallel, tmp_path):
    results = list(map_tasks(partial(die_once, tmp_path / "died"), SEEDS, **parallel))
    assert (tmp_path / "died").exists()
    assert results == [spectrum(seed) for seed in SEEDS]


def test_an_error_comes_after_the_results_before_it(parallel, recwarn):
    results = map_tasks(refuse_two, SEEDS, **parallel)
    assert [next(results), next(results)] == [spectrum(0), spectrum(1)]
    with pytest.raises(InputError, match="two is refused"):
        next(results)
    assert not [warning for warning in recwarn if "loky" in warning.filename]


def test_a_task_that_always_kills_its_worker_is_an_error(monkeypatch):
    monkeypatch.setattr(workers, "MAX_DEATHS", 2)
    with pytest.raises(HardwareError, match="died 2 times"):
        list(map_tasks(die, range(2), jobs=2))


def run_alone(script):
    """In a process of its own, as a command is, since this one has threads."""
    start = """
import multiprocessing, os, signal, sys, threading, time
from tbmimo.pipeline.workers import Workers
os.cpu_count = lambda: 2
sys.copied = True
def look(_):
    return hasattr(sys, "copied"), os.environ["NUMBA_NUM_THREADS"]
"""
    done = subprocess.run([sys.executable, "-c", start + script], capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.strip()


def test_the_processes_end_with_the_block():
    with Workers(2) as pool:
        pids = set(pool.map(lambda _: os.getpid(), SEEDS))
    assert pids
    assert not any(map(psutil.pid_exists, pids))


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")
@pytest.mark.parametrize(
    ("before", "copied"),
    [
        ("pool.fork()", True),
        ("pass", False),
        ("threading.Thread(target=time.sleep, args=[600], daemon=True).start(); pool.fork()", False),
        (
            "signal.signal(signal.SIGTERM, lambda *_: sys.exit(1)); pool.fork(); time.sleep(0.5); "
            "[(child.terminate(), child.join()) for child in multiprocessing.active_children()]",
            False,
        ),
    ],
    ids=["asked", "unasked", "beside a thread", "replaced after a death"],
)
def test_workers_are_copies_only_where_that_is_safe(before, copied):
    script = f"with Workers(2) as pool:\n    {before}\n    print(set(pool.map(look, range(8))))"
    assert run_alone(script) == str({(copied, "1")})


def test_a_copy_that_is_terminated_in_a_task_is_replaced(tmp_path):
    """The command's own handler, if the copy kept it, would turn that death into an exit of the parent."""
    script = f"""
def terminate_once(task):
    if task == 2 and not os.path.exists(marker := {str(tmp_path / "died")!r}):
        open(marker, "w").close()
        signal.raise_signal(signal.SIGTERM)
    return task
signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
with Workers(2) as pool:
    pool.fork()
    print(list(pool.map(terminate_once, range(4))))
"""
    assert run_alone(script) == "[0, 1, 2, 3]"
    assert (tmp_path / "died").exists()


def test_copies_do_not_share_numpys_random_numbers():
    script = """
import numpy.random
def draw(_):
    time.sleep(0.1)
    return sys.modules["numpy.random"].random()
with Workers(2) as pool:
    pool.fork()
    print(len(set(pool.map(draw, range(6)))))
"""
    assert run_alone(script) == "6"


def test_in_a_worker_of_the_users_own_pool_the_tasks_run_in_place(monkeypatch):
    monkeypatch.setattr(multiprocessing.current_process(), "daemon", True)
    assert set(map_tasks(lambda _: os.getpid(), range(4), jobs=2)) == {os.getpid()}


def test_ctrl_c_spares_workers_that_are_still_starting():
    script = """
with Workers(2) as pool:
    pool._start(2)
    started = {child.pid for child in multiprocessing.active_children()}
    for pid in started:
        os.kill(pid, signal.SIGINT)
    print(set(pool.map(lambda _: os.getpid(), range(8))) <= started)
"""
    assert run_alone(script) == "True"


@pytest.mark.timeout(60)
def test_a_reader_who_leaves_early_does_not_wait_for_the_rest():
    with Workers(2) as pool:
        results = pool.map(time.sleep, [0, 600, 600, 600])
        assert next(results) is None


def test_a_serial_run_uses_one_thread_and_gives_the_others_back():
    list(map_tasks(blas_threads, [0]))
    with threadpool_limits(2):
        assert list(map_tasks(blas_threads, [0])) == [{1}]
        # Not all: a solver that another test loaded may bring a BLAS built without threads.
        assert 2 in blas_threads(0)


def test_an_unreachable_scheduler_is_named(monkeypatch):
    monkeypatch.setattr("tbmimo.pipeline.cluster.CONNECT_TIMEOUT_S", 0.3)
    with socket.socket() as ours:  # Bound but not listening, so nobody else can be there.
        ours.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        with pytest.raises(InputError, match=f"Cannot reach a Dask scheduler at '{address}'"):
            list(map_tasks(spectrum, SEEDS, scheduler=address))


def test_a_lost_scheduler_is_an_error():
    with local_cluster(1) as doomed:
        results = map_tasks(spectrum, SEEDS, scheduler=doomed.scheduler_address)
        next(results)
        doomed.close()
        with pytest.raises(HardwareError, match="lost its scheduler"):
            list(results)


def test_a_cluster_without_workers_is_an_error(monkeypatch):
    monkeypatch.setattr("tbmimo.pipeline.cluster.WORKER_TIMEOUT_S", 0.0)
    with local_cluster(0) as empty, pytest.raises(HardwareError, match="no worker"):
        list(map_tasks(spectrum, SEEDS, scheduler=empty.scheduler_address))


def test_a_cluster_with_another_version_is_refused(cluster, monkeypatch):
    monkeypatch.setattr("tbmimo.pipeline.cluster.VERSION", "0.0.0")
    with pytest.raises(InputError, match=r"Install 0\.0\.0 there"):
        list(map_tasks(spectrum, SEEDS, scheduler=cluster.scheduler_address))


def test_jobs_and_a_scheduler_exclude_each_other(cluster):
    with pytest.raises(InputError, match="either `jobs`"):
        list(map_tasks(spectrum, SEEDS, jobs=2, scheduler=cluster.scheduler_address))

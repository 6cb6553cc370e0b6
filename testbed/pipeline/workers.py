"""Independent tasks, run here, on local processes or on a Dask cluster, with the same results."""

import atexit
import gc
import importlib.metadata
import logging
import os
import signal
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import closing
from functools import partial
from itertools import islice
from typing import Any, TypeAlias, TypeVar

from tbmimo.model.errors import HardwareError, InputError, TbmimoError, import_extra
from tbmimo.model.threads import one_blas_thread

Task = TypeVar("Task")
Value = TypeVar("Value")
#: A task bound to its function, ready to send to a worker.
_Call: TypeAlias = Callable[[], Value | TbmimoError]

#: Workers must run this very release, or their numbers could differ.
VERSION = importlib.metadata.version("tbmimo")
#: Workers may die this often with no result in between. After that a task must be what kills them.
MAX_DEATHS = 3
CONNECT_TIMEOUT_S = 10.0
#: How long a cluster may be without any worker.
WORKER_TIMEOUT_S = 60.0
_POLL_S = 0.5


def map_tasks(
    function: Callable[[Task], Value], tasks: Iterable[Task], jobs: int = 1, scheduler: str | None = None
) -> Generator[Value, None, None]:
    """Yield `function(task)` for each task, in order, using `jobs` processes or the cluster at `scheduler`.

    The function must be pure and must pickle: a task whose worker dies is run again. Every task runs on one
    BLAS thread, since the thread count changes rounding. A task's `TbmimoError` is raised in its turn, after
    the results before it.
    """
    if jobs < 1 or (jobs > 1 and scheduler is not None):
        raise InputError("Give either `jobs`, of at least 1, or `scheduler`. A cluster has its own workers.")
    tasks = list(tasks)
    jobs = min(jobs, len(tasks))
    if scheduler is None and jobs <= 1:
        for task in tasks:
            yield _run(function, task)
        return
    calls = [partial(_run_on_worker, function, task) for task in tasks]
    outcomes = _on_processes(calls, jobs) if scheduler is None else _on_cluster(calls, scheduler)
    with closing(outcomes):
        for outcome in outcomes:
            if isinstance(outcome, TbmimoError):
                raise outcome
            yield outcome


def _run_on_worker(function: Callable[[Task], Value], task: Task) -> Value | TbmimoError:
    try:
        return _run(function, task)
    except TbmimoError as error:
        return error


def _run(function: Callable[[Task], Value], task: Task) -> Value:
    # scipy brings a BLAS of its own, which can be limited only once it is loaded.
    import scipy.linalg  # noqa: F401

    with one_blas_thread():
        return function(task)


def _on_processes(calls: Sequence[_Call[Value]], jobs: int) -> Generator[Value | TbmimoError, None, None]:
    from concurrent.futures.process import BrokenProcessPool

    from joblib import Parallel, delayed, parallel_config

    done = deaths = 0
    while done < len(calls):
        with parallel_config("loky", inner_max_num_threads=1, initializer=_follow, initargs=(os.getpid(),)):
            pool = Parallel(jobs, return_as="generator", batch_size=1, max_nbytes=None)
        try:
            for outcome in _cancelling(pool(delayed(call)() for call in calls[done:])):
                done, deaths = done + 1, 0
                yield outcome
        except BrokenProcessPool as error:
            deaths += 1
            if deaths == MAX_DEATHS:
                raise HardwareError(
                    f"Workers died {deaths} times in a row, perhaps for lack of memory. Lower `jobs`."
                ) from error


def _cancelling(outcomes: Generator[Value, None, None]) -> Iterator[Value]:
    """The outcomes. A reader who leaves early cancels the rest on purpose, so joblib need not warn."""
    try:
        for outcome in outcomes:  # noqa: UP028 (`yield from` would close it outside the filter)
            yield outcome
    finally:
        with warnings.catch_warnings(action="ignore"):
            outcomes.close()


def _follow(parent: int) -> None:
    """Leave Ctrl-C to the parent process, and end with it even if it is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_POLL_S)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # The parent waits for this process to end, and a last collection of garbage would be most of that wait.
    atexit.register(gc.freeze)
    if os.name == "posix":  # On Windows a launcher stands between the two.
        threading.Thread(target=watch, daemon=True).start()


def _on_cluster(calls: Sequence[_Call[Value]], address: str) -> Generator[Value | TbmimoError, None, None]:
    distributed = import_extra("distributed", "dask", "`scheduler`")
    # The client logs a traceback for each fault that it also raises, and those are reported below.
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
    lost = (distributed.KilledWorker, distributed.client.ClosedClientError, CancelledError, OSError)
    try:
        client = distributed.Client(address, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {address!r}: {error}. "
            "Give the address that `dask scheduler` prints, such as tcp://HOST:8786, or use `jobs`."
        ) from error
    with client:
        try:
            threads = _wait_for_threads(client)
            _check_versions(client)
            # A window of tasks keeps every thread busy, yet finishes them roughly in order.
            futures = (client.submit(call, pure=False, priority=-turn) for turn, call in enumerate(calls))
            window = deque(islice(futures, 32 + 4 * threads))
            while window:
                yield _wait_for_result(client, window.popleft())
                window.extend(islice(futures, 1))
        except lost as error:
            raise HardwareError(
                f"The Dask cluster at {address} lost its scheduler, or workers kept dying "
                f"({type(error).__name__}). See its logs, then run the command again."
            ) from error


def _wait_for_threads(client: Any) -> int:
    deadline = time.monotonic() + WORKER_TIMEOUT_S
    while not (threads := sum(client.nthreads().values())):
        if time.monotonic() > deadline:
            raise HardwareError(
                f"The Dask cluster has had no worker for {WORKER_TIMEOUT_S:g} s. "
                "Start some with `dask worker ADDRESS`."
            )
        time.sleep(_POLL_S)
    return int(threads)


def _wait_for_result(client: Any, future: Any) -> Any:
    """The future's result. Dask reruns a dead worker's tasks, but would wait for ever if none were left."""
    while not future.done():
        try:
            future.exception(timeout=_POLL_S)
        except TimeoutError:
            _wait_for_threads(client)
    return future.result()


def _check_versions(client: Any) -> None:
    # Nested, so that it is sent whole and runs where tbmimo is missing.
    def installed() -> str:
        return next((found.version for found in importlib.metadata.distributions(name="tbmimo")), "missing")

    # A worker that dies as we ask is left out.
    versions = {"the scheduler": client.run_on_scheduler(installed)} | client.run(
        installed, on_error="ignore"
    )
    for node, version in versions.items():
        if version != VERSION:
            raise InputError(f"In the Dask cluster, tbmimo is {version} on {node}. Install {VERSION} there.")

"""Independent tasks, run here, on local processes or on a Dask cluster, with the same results."""

import atexit
import gc
import importlib
import os
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import closing, contextmanager
from functools import partial
from typing import Any, Self, TypeVar

from tbmimo.model.errors import HardwareError, InputError, TbmimoError
from tbmimo.model.threads import one_blas_thread
from tbmimo.pipeline.cluster import on_cluster

Task = TypeVar("Task")
Value = TypeVar("Value")

#: Workers may die this often with no result in between. After that a task must be what kills them.
MAX_DEATHS = 3
_POLL_S = 0.5
#: A worker has one core. This tells whatever libraries a user's estimator loads.
_ONE_THREAD = {
    **{f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMBA", "NUMEXPR")},
    "VECLIB_MAXIMUM_THREADS": "1",
}


class Workers:
    """`jobs` processes on this machine, or the cluster at `scheduler`. With neither, tasks run right here.

    Use it in a `with` block, whose end is the processes' end.
    """

    def __init__(self, jobs: int = 1, scheduler: str | None = None) -> None:
        if jobs < 1 or (jobs > 1 and scheduler is not None):
            raise InputError(
                "Give either `jobs`, of at least 1, or `scheduler`. A cluster has its own workers."
            )
        self._jobs, self._scheduler = jobs, scheduler
        self._pool: Any = None
        self._awaited: deque[Future[Any]] = deque()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stop()

    def preload(self, module: str) -> None:
        """Start the processes now, so that they import their tasks' module while this one gets ready."""
        # More of them than cores wait until it is known that each will have a task.
        if 1 < self._jobs <= (os.cpu_count() or 1):
            for _ in range(self._jobs):
                self._started(self._jobs).submit(_import, module)

    def map(self, function: Callable[[Task], Value], tasks: Iterable[Task]) -> Generator[Value, None, None]:
        """Yield `function(task)` for each task, in order.

        The function must be pure and must pickle: a task whose worker dies is run again. Every task runs on
        one BLAS thread, since the thread count changes rounding. A task's `TbmimoError` is raised in its
        turn, after the results before it.
        """
        calls = [partial(_outcome, function, task) for task in tasks]
        if self._scheduler is not None:
            outcomes = on_cluster(calls, self._scheduler)
        elif min(self._jobs, len(calls)) > 1:
            outcomes = self._on_processes(calls)
        else:
            outcomes = (call() for call in calls)
        with closing(outcomes):
            for outcome in outcomes:
                if isinstance(outcome, TbmimoError):
                    raise outcome
                yield outcome

    def _on_processes(self, calls: Sequence[Callable[[], Value]]) -> Generator[Value, None, None]:
        from loky import BrokenProcessPool

        done = deaths = 0
        while done < len(calls):
            try:
                self._awaited.extend(map(self._started(min(self._jobs, len(calls))).submit, calls[done:]))
                while done < len(calls):
                    outcome = self._awaited[0].result()
                    self._awaited.popleft()
                    done, deaths = done + 1, 0
                    yield outcome
            except BrokenProcessPool as error:
                deaths += 1
                if deaths == MAX_DEATHS:
                    raise HardwareError(
                        f"Workers died {deaths} times in a row, perhaps for lack of memory. Lower `jobs`."
                    ) from error
            finally:
                if done < len(calls):
                    self._stop()

    def _started(self, processes: int) -> Any:
        from loky import ProcessPoolExecutor

        if self._pool is None:
            self._pool = ProcessPoolExecutor(
                processes, initializer=_follow, initargs=(os.getpid(),), env=_ONE_THREAD
            )
            with _holding_ctrl_c():
                self._pool.submit(int)  # The first task starts the processes.
        return self._pool

    def _stop(self) -> None:
        """End the processes: in good order if they are idle, and at once if their work is not wanted."""
        if self._pool is not None:
            self._pool.shutdown(kill_workers=bool(self._awaited))
        self._pool = None
        self._awaited.clear()


@contextmanager
def _holding_ctrl_c() -> Iterator[None]:
    """Put off Ctrl-C. A process started meanwhile inherits that, and so prints no traceback as it loads."""
    if os.name != "posix":
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # Its start, which comes with the first process, would lift the hold.
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _import(module: str) -> None:
    importlib.import_module(module)


def _outcome(function: Callable[[Task], Value], task: Task) -> Value | TbmimoError:
    # scipy brings a BLAS of its own, which can be limited only once it is loaded.
    import scipy.linalg  # noqa: F401

    try:
        with one_blas_thread():
            return function(task)
    except TbmimoError as error:
        return error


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

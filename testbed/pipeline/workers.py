"""Independent tasks, run here, on local processes or on a Dask cluster, with the same results."""

import atexit
import gc
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import closing, contextmanager
from functools import partial
from multiprocessing import resource_tracker
from multiprocessing.context import BaseContext
from pathlib import Path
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
        # A worker of the user's own pool may have no children.
        self._jobs = 1 if multiprocessing.current_process().daemon else jobs
        self._scheduler = scheduler
        self._pool: Any = None
        self._awaited: deque[Future[Any]] = deque()

    # Not from `Closing`, whose module would load numpy in a fresh worker before its threads are limited.
    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stop()

    def fork(self) -> None:
        """Start the processes now, as copies of this one, which spares them its imports.

        They share whatever is open, so it is for a command that has not yet touched a file, a radio or a
        user's module. Where forking is unsafe this does nothing, and `map` starts fresh interpreters.
        """
        # More processes than cores wait until it is known that each will have a task.
        if not 1 < self._jobs <= (os.cpu_count() or 1) or not _is_safe_to_fork():
            return
        # Or loky would replace a worker that has grown, by a second fork at an unsafe moment.
        os.environ["LOKY_MAX_MEMORY_LEAK_SIZE"] = str(sys.maxsize)
        gc.freeze()  # The copies then neither search nor duplicate the imported modules.
        self._start(self._jobs, multiprocessing.get_context("fork"))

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
                if self._pool is None:
                    self._start(min(self._jobs, len(calls)))
                self._awaited.extend(map(self._pool.submit, calls[done:]))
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

    def _start(self, processes: int, context: BaseContext | None = None) -> None:
        from loky import ProcessPoolExecutor

        self._pool = ProcessPoolExecutor(
            processes, context=context, initializer=_follow, initargs=(os.getpid(),)
        )
        if context is None and os.name == "posix":
            # A fresh interpreter needs it, and its start would lift the hold on Ctrl-C.
            resource_tracker.ensure_running()
        with _holding_ctrl_c():
            self._pool.submit(int)  # The first task starts the processes.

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
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _is_safe_to_fork() -> bool:
    """A copy would inherit the locks of other threads, held for ever. macOS's own libraries break too."""
    tasks = Path("/proc/self/task")
    return sys.platform == "linux" and tasks.is_dir() and len(list(tasks.iterdir())) == 1


def _outcome(function: Callable[[Task], Value], task: Task) -> Value | TbmimoError:
    # scipy brings a BLAS of its own, which can be limited only once it is loaded.
    import scipy.linalg  # noqa: F401

    try:
        with one_blas_thread():
            return function(task)
    except TbmimoError as error:
        return error


def _follow(parent: int) -> None:
    """Set a worker up: it leaves Ctrl-C to the parent process, and ends with it even if that is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_POLL_S)
        os._exit(1)

    os.environ.update(_ONE_THREAD)
    if (random := sys.modules.get("numpy.random")) is not None:
        random.seed()  # Or in every copy, a user's estimator would draw the same numbers.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    # The parent waits for this process to end, and a last collection of garbage would be most of that wait.
    atexit.register(gc.freeze)
    if os.name == "posix":  # On Windows a launcher stands between the two.
        threading.Thread(target=watch, daemon=True).start()

"""Calls on a Dask cluster that the user has started."""

import importlib.metadata
import logging
import time
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import CancelledError
from itertools import islice
from typing import Any, TypeVar

from tbmimo.model.errors import HardwareError, InputError, import_extra

Value = TypeVar("Value")

#: Workers must run this very release, or their numbers could differ.
VERSION = importlib.metadata.version("tbmimo")
CONNECT_TIMEOUT_S = 10.0
#: How long a cluster may be without any worker.
WORKER_TIMEOUT_S = 60.0
_POLL_S = 0.5


def on_cluster(calls: Sequence[Callable[[], Value]], address: str) -> Generator[Value, None, None]:
    """Yield each call's result, in order."""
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

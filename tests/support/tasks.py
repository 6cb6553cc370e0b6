"""Tasks for worker processes, which must be able to import them, and a cluster to run them on."""

import os
import signal
import time
from contextlib import contextmanager

import numpy as np
from threadpoolctl import threadpool_info

from tbmimo.model.errors import InputError


def spectrum(seed):
    """Some BLAS work. Early tasks are the slower ones, so that workers finish out of order."""
    time.sleep(0.1 if seed == 0 else 0)
    matrix = np.random.default_rng(seed).standard_normal((40, 40))
    return np.linalg.eigvalsh(matrix @ matrix.T).tolist()


def die_once(marker, seed):
    if seed == 5 and not marker.exists():
        marker.touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return spectrum(seed)


def die(_):
    os.kill(os.getpid(), signal.SIGKILL)


def refuse_two(seed):
    if seed == 2:
        raise InputError("two is refused")
    return spectrum(seed)


def blas_threads(_):
    return {library["num_threads"] for library in threadpool_info()}


@contextmanager
def local_cluster(workers):
    """A Dask cluster of single-threaded processes that listens on 127.0.0.1 alone."""
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        # Without a dashboard the scheduler still serves HTTP, by default on every interface.
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        worker_dashboard_address=None,
        silence_logs=50,
    ) as cluster:
        yield cluster

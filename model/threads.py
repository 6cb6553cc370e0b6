"""One BLAS thread. The matrices here are small, so more would only spin on the cores that capture needs."""

import sys
import threading
from contextlib import ContextDecorator
from functools import cache
from typing import Any

# The limit holds for the whole process, so it stays until the last of its users has left.
_lock = threading.RLock()
_users: list[None] = []
_lowered: list[tuple[Any, int]] = []


class _OneThread(ContextDecorator):
    def __enter__(self) -> None:
        with _lock:
            _users.append(None)
            for library in _libraries("scipy.linalg" in sys.modules):
                if (threads := library.get_num_threads()) > 1:
                    _lowered.append((library, threads))
                    library.set_num_threads(1)

    def __exit__(self, *_: object) -> None:
        with _lock:
            _users.pop()
            while _lowered and not _users:
                library, threads = _lowered.pop()
                library.set_num_threads(threads)


def one_blas_thread() -> _OneThread:
    """A block or, as a decorator, a function that runs on one BLAS thread. The caller's count is put back."""
    return _OneThread()


@cache
def _libraries(with_scipy: bool) -> list[Any]:
    """numpy and scipy each bring their own BLAS, and only one that is loaded can be found."""
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)

"""Bringing a growing file onto the disk, so that a power loss costs at most its last second."""

import contextlib
import os
import threading

#: Half of the second that may be lost; the disk has the other half.
SYNC_INTERVAL_S = 0.5
#: So much of the file's end stays in memory, for the writer and for those who follow it.
_CACHED_BYTES = 2**25


class Syncer:
    """Works on a thread of its own, since an fsync may take longer than a CPI."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = os.dup(descriptor)
        self._stopped = threading.Event()
        self._failure: OSError | None = None
        self._thread = threading.Thread(target=self._sync, name="tbmimo sync", daemon=True)
        self._thread.start()

    def check(self) -> None:
        """Raise the error of a sync that failed. The system reports each only once."""
        if self._failure is not None:
            raise self._failure

    def stop(self) -> None:
        self._stopped.set()
        self._thread.join()

    def _sync(self) -> None:
        released = 0
        try:
            while not self._stopped.wait(SYNC_INTERVAL_S):
                size = os.fstat(self._descriptor).st_size
                os.fsync(self._descriptor)
                released = self._release(released, size - _CACHED_BYTES)
        except OSError as error:
            self._failure = error
        finally:
            os.close(self._descriptor)

    def _release(self, start: int, end: int) -> int:
        """Give back the memory that caches a part of the file, and return how far that has been done.

        A long recording would else push all other files out of the cache, and write more slowly.
        """
        if end <= start or not hasattr(os, "posix_fadvise"):
            return start
        with contextlib.suppress(OSError):  # It is only advice.
            os.posix_fadvise(self._descriptor, start, end - start, os.POSIX_FADV_DONTNEED)
        return end

"""Bringing a growing file onto the disk, so that a power loss costs at most its last second."""

import os
import threading

#: Half of the second that may be lost; the disk has the other half.
SYNC_INTERVAL_S = 0.5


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
        try:
            while not self._stopped.wait(SYNC_INTERVAL_S):
                os.fsync(self._descriptor)
        except OSError as error:
            self._failure = error
        finally:
            os.close(self._descriptor)

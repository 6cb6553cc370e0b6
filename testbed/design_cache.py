"""W0 designs on disk, so that a long one is solved once. Whatever goes wrong here only costs that time."""

import hashlib
import os
import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np

from tbmimo.model.arrays import ComplexArray

#: The designs that were used last are kept, up to so many bytes and files.
MAX_BYTES, MAX_FILES = 2**27, 256
_SUFFIX, _DIGEST_BYTES = ".w0", 32


def cache_folder() -> Path | None:
    """None where the cache is switched off, or the user has no home."""
    if (chosen := os.environ.get("TBMIMO_CACHE_DIR")) is not None:
        return Path(chosen) if chosen else None
    try:
        base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".cache"
    except RuntimeError:
        return None
    return Path(base) / "tbmimo"


def load(key: bytes, elements: int) -> ComplexArray | None:
    """The W0 that was stored under this key, if it is whole."""
    if (path := _path(key)) is None:
        return None
    with suppress(OSError, ValueError):
        if path.is_file() and path.stat().st_size <= MAX_BYTES:
            data = path.read_bytes()
            digest, values = data[:_DIGEST_BYTES], data[_DIGEST_BYTES:]
            if digest == hashlib.sha256(key + values).digest():
                with suppress(OSError):
                    os.utime(path)
                return np.frombuffer(values, "<c16").reshape(elements, -1)
    return None


def store(key: bytes, weights: ComplexArray) -> None:
    """A file is a checksum of the key and the values, and then the values. It appears whole or not at all."""
    if (path := _path(key)) is None:
        return
    values = np.asarray(weights, "<c16").tobytes()
    with suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            draft = Path(scratch) / path.name
            draft.write_bytes(hashlib.sha256(key + values).digest() + values)
            draft.replace(path)
        _prune(path.parent)


def _path(key: bytes) -> Path | None:
    folder = cache_folder()
    return None if folder is None else folder / f"{hashlib.sha256(key).hexdigest()}{_SUFFIX}"


def _prune(folder: Path) -> None:
    ours = [(path.stat(), path) for path in folder.glob("[0-9a-f]" * 2 * _DIGEST_BYTES + _SUFFIX)]
    total = 0
    for count, (status, path) in enumerate(sorted(ours, key=lambda own: -own[0].st_mtime_ns)):
        total += status.st_size
        if count >= MAX_FILES or total > MAX_BYTES:
            path.unlink()

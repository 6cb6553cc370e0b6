"""Output paths: nothing is replaced unasked, nor before its replacement is on the disk."""

import os
import secrets
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from tbmimo.model.errors import HardwareError, InputError


def check_destination(path: Path, force: bool, *sources: object) -> None:
    """Refuse a path that must not or cannot be written; the paths among `sources` are being read."""
    try:
        if path.exists():
            if not path.is_file():
                raise InputError(f"{path} is not an ordinary file. Name a file to write.")
            read = (Path(source) for source in sources if isinstance(source, str | os.PathLike))
            if any(source.exists() and path.samefile(source) for source in read):
                raise InputError(f"{path} is also the input. Name another file to write.")
            if not force:
                raise InputError(f"{path} exists. Name another file, or add `force` to replace it.")
        tempfile.TemporaryFile(dir=path.resolve().parent).close()
    except (FileNotFoundError, NotADirectoryError) as error:
        folder = path.resolve().parent if path.is_symlink() else path.parent
        raise InputError(
            f"Cannot write {path}: there is no folder {folder}. Make it, or check the path."
        ) from error
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror}. Choose a folder you can write to."
        ) from error


def write_failure(path: Path, error: BaseException, kept: str = "") -> HardwareError:
    """The error for a write that the disk refused; `kept` is a sentence on what survives."""
    number = getattr(error, "errno", None)
    cause = os.strerror(number) if number else str(error)
    return HardwareError(f"Cannot write {path}: {cause}. Free some space or use another disk. {kept}".strip())


@contextmanager
def drafted(path: Path, force: bool, source: Path | None = None) -> Iterator[Path]:
    """A new path beside `path`, which takes its place only if the block succeeds."""
    check_destination(path, force, source)
    final = path.resolve()
    draft = final.with_name(f"tbmimo-{secrets.token_hex(4)}.part")
    try:
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        if not force:
            check_destination(path, force)  # Someone else may have taken the name meanwhile.
        draft.replace(final)
    except OSError as error:
        raise write_failure(path, error) from error
    finally:
        draft.unlink(missing_ok=True)

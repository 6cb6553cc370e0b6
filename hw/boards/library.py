"""Loading libiio and pyadi-iio, and opening a context at an address that the user gave."""

import ctypes.util
import errno
import importlib
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from types import ModuleType
from typing import Any

from tbmimo.model.errors import HardwareError, InputError

#: libiio fills in an address that is left out by scanning, so each form here needs one.
_URI = re.compile(r"ip:[\w\[][!-~]*|usb:\d+\.\d+(\.\d+)?|serial:[!-~]+|local:", re.ASCII)
_INSTALL_LIBRARY = (
    "On Debian or Ubuntu: sudo apt install libiio0. Elsewhere, install release v0.26 from "
    "github.com/analogdevicesinc/libiio/releases."
)
_SONAME = "libiio.so.0"
_ADI_RELEASE = "0.0.21"
_INSTALL_BINDINGS = f'pip install "pyadi-iio=={_ADI_RELEASE}" "pylibiio>=0.25,<1"'
_WHY_NOT_V1 = "with which pyadi-iio corrupts the waveform and cannot stop transmitting"


@contextmanager
def replaced(module_name: str, name: str, value: object) -> Iterator[None]:
    """Another value for a name in someone else's module, until the block ends."""
    module = importlib.import_module(module_name)
    original = getattr(module, name)
    setattr(module, name, value)
    try:
        yield
    finally:
        setattr(module, name, original)


def _preferring_v0(find_library: Callable[[str], str | None]) -> Callable[[str], str | None]:
    """Where Linux has both series of libiio, the bindings would be given v1."""

    def find(name: str) -> str | None:
        found = find_library(name)
        if name == "iio" and found and found.startswith("libiio.so."):
            with suppress(OSError):
                ctypes.CDLL(_SONAME)
                return _SONAME
        return found

    return find


def load_iio() -> ModuleType:
    """libiio's bindings, if they and the C library are both of the 0.x series."""
    try:
        with replaced("ctypes.util", "find_library", _preferring_v0(ctypes.util.find_library)):
            iio = importlib.import_module("iio")
    except ImportError as error:
        raise HardwareError(f"pylibiio does not import ({error}). Run: {_INSTALL_BINDINGS}") from error
    except (OSError, AttributeError) as error:
        if ctypes.util.find_library("iio") is None:
            raise HardwareError(f"The C library libiio is not installed. {_INSTALL_LIBRARY}") from error
        raise HardwareError(
            f"pylibiio and the installed libiio are of different versions ({error}). Both must be 0.x. "
            f"Run: {_INSTALL_BINDINGS}. {_INSTALL_LIBRARY}"
        ) from error
    if iio.version[0] >= 1:
        raise HardwareError(
            f"This is libiio v{iio.version[0]}, {_WHY_NOT_V1}. Install a true 0.x library; on Linux v1 "
            f"may stay, but not its stand-in for {_SONAME}. {_INSTALL_LIBRARY} Then run: {_INSTALL_BINDINGS}"
        )
    return iio


def load_adi() -> ModuleType:
    """pyadi-iio, on a libiio that it works with."""
    load_iio()
    try:
        adi = importlib.import_module("adi")
    except ImportError as error:
        raise HardwareError(f"pyadi-iio does not import ({error}). Run: {_INSTALL_BINDINGS}") from error
    if adi.__version__ != _ADI_RELEASE:
        raise HardwareError(
            f"This is pyadi-iio {adi.__version__}, and the drivers depend on the inner workings of "
            f"{_ADI_RELEASE}. Run: {_INSTALL_BINDINGS}"
        )
    return adi


def check_uri(uri: str) -> None:
    """Refuse whatever does not name exactly one board."""
    if not _URI.fullmatch(uri):
        raise InputError(
            f"{uri!r} is not the address of a board. Write ip:HOST, ip:HOST:PORT, usb:BUS.DEVICE.INTERFACE, "
            "serial:PORT or local:. tbmimo never searches for a board."
        )


def open_context(uri: str, timeout_s: float) -> Any:
    """A libiio context whose every request times out. Raises OSError if the board does not answer."""
    check_uri(uri)
    context = load_iio().Context(uri)
    set_timeout(context, timeout_s)
    return context


def set_timeout(context: Any, timeout_s: float) -> None:
    # libiio takes 0 to mean "never", and passes the value on as a C int.
    context.set_timeout(min(max(round(timeout_s * 1000), 1), 2**31 - 1))


def adi_device(class_name: str, context: Any, uri: str, **options: str) -> Any:
    """A pyadi-iio object on our context. Left to open its own, it would hide why a connection failed."""
    kind = getattr(load_adi(), class_name)
    device = kind.__new__(kind)
    device._ctx = context
    try:
        device.__init__(uri, **options)
    except OSError:
        raise
    except Exception as error:
        raise HardwareError(
            f"pyadi-iio's {class_name} cannot use {uri} ({error}). Install ADI's stock image on the board."
        ) from error
    return device


def destroy(buffer: Any, politely: bool = True) -> None:
    """Free a buffer now. The garbage collector might free its context first, and crash the interpreter."""
    if buffer is None:
        return
    if not politely:
        # A cancelled buffer hangs up without waiting for a board that may not answer.
        buffer.cancel()
    buffer.__del__()
    buffer._buffer = None


def link_fault(error: OSError) -> str:
    """What an error from libiio means. It reports a time-out as a broken pipe."""
    if error.errno in (errno.EPIPE, errno.ETIMEDOUT):
        return "it closed the link or did not answer in time"
    if error.errno == errno.EBUSY:
        return "it is in use by another program"
    if error.errno == errno.ENOMEM:
        return "it has no memory for a buffer this long, so lower timing.pulses or timing.pri_s"
    return (error.strerror or str(error)).lower() if error.errno else "libiio gave no reason"


def unreachable(uri: str, error: OSError) -> HardwareError:
    """The error for a board that could not be opened."""
    return HardwareError(
        f"Cannot use the board at {uri}: {link_fault(error)}. Check the address, the cable and the power, "
        "and that the board has finished booting."
    )

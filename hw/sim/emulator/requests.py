"""The requests of libiio 0.x's text protocol, as iiod understands them."""

import errno
import re
from dataclasses import dataclass

#: Longer lines and attribute values are refused. The longest real value is a FIR table of a few kilobytes.
MAX_LINE_BYTES = 1024
MAX_VALUE_BYTES = 1 << 16
#: The kernel's own "not supported", which has no name in user space.
ENOTSUPP = 524

_DEVICE = r" (?P<device>[!-~]+)"
_SIZE = r" (?P<size>[0-9]{1,18})"
_ATTRIBUTE = _DEVICE + r"(?: (?P<place>(?:INPUT|OUTPUT) [!-~]+|DEBUG|BUFFER))? (?P<attribute>[!-~]+)"
_GRAMMAR = {
    verb: re.compile(pattern)
    for verb, pattern in {
        "PRINT": "",
        "VERSION": "",
        "EXIT": "",
        "TIMEOUT": _SIZE,
        "GETTRIG": _DEVICE,
        "SET": _DEVICE + " BUFFERS_COUNT" + _SIZE,
        "READ": _ATTRIBUTE,
        "WRITE": _ATTRIBUTE + _SIZE,
        "OPEN": _DEVICE + _SIZE + r" (?P<mask>(?:[0-9a-fA-F]{8})+)(?P<cyclic> CYCLIC)?",
        "CLOSE": _DEVICE,
        "READBUF": _DEVICE + _SIZE,
        "WRITEBUF": _DEVICE + _SIZE,
    }.items()
}


@dataclass(frozen=True)
class Request:
    verb: str
    device: str = ""
    #: "INPUT channel", "OUTPUT channel", "DEBUG", "BUFFER", or empty for the device itself.
    place: str = ""
    attribute: str = ""
    #: The bytes, samples, buffers or milliseconds that the verb takes.
    size: int = 0
    #: Bit n enables scan element n.
    mask: int = 0
    cyclic: bool = False


class Refusal(Exception):
    """An error that the client is told about, as its negative number."""

    def __init__(self, code: int = errno.EINVAL) -> None:
        super().__init__(errno.errorcode.get(code, code))
        self.code = code


def parse_request(line: bytes) -> Request:
    """One line of the protocol. Anything else is refused with EINVAL, on which clients fall back."""
    text = line.decode("ascii", "replace").strip("\r\n ")
    verb = text.partition(" ")[0]
    match = _GRAMMAR[verb].fullmatch(text, len(verb)) if verb in _GRAMMAR else None
    if match is None or len(line) > MAX_LINE_BYTES:
        raise Refusal
    parts = match.groupdict("")
    return Request(
        verb,
        parts.get("device", ""),
        parts.get("place", ""),
        parts.get("attribute", ""),
        int(parts.get("size", 0)),
        int(parts.get("mask", "0"), 16),
        bool(parts.get("cyclic")),
    )

"""From the bytes that an editor saved to text that YAML accepts."""

import codecs
import re
from pathlib import Path

from tbmimo.model.errors import InputError

MAX_BYTES = 2**20

#: UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
#: What word processors, PDFs and web pages put in place of plain characters.
_LOOKALIKES = str.maketrans(
    dict.fromkeys("\u00a0\u2007\u2009\u202f\u3000\u0085\u2028\u2029\f", " ")
    | dict.fromkeys("\ufeff\u200b\u200e\u200f\x1a", "")
    | dict.fromkeys(map(chr, {*range(0x7F, 0xA0)} - {0x85}), "\ufffd")
)


def read_text(path: Path) -> str:
    """A small text file, in whichever encoding it was saved."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    check_size(len(data), str(path))
    return decode(data)


def check_size(size: int, name: str) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"{name} is over {MAX_BYTES // 2**20} MiB, the limit for a config and its tables. Check that it "
            "is the right file."
        )


def tidy_spaces(text: str) -> str:
    """The text with plain line ends and spaces. Lines keep their numbers."""
    return re.sub(r"\r\r?\n|\r", "\n", text).translate(_LOOKALIKES)


def tidy(text: str) -> str:
    """`tidy_spaces`, and no tabs where their meaning in YAML is plain."""
    lines = tidy_spaces(text).split("\n")
    indents = [line[: len(line) - len(line.lstrip(" \t"))] for line in lines]
    used = {
        char
        for line, indent in zip(lines, indents, strict=True)
        if line[len(indent) :][:1] not in ("", "#")
        for char in indent
    }
    # Among spaces the width of a tab is anyone's guess, so there it stays for the parser to refuse.
    for index, (line, indent) in enumerate(zip(lines, indents, strict=True)):
        rest = line[len(indent) :].replace("\t", " ")
        guess = " " in used and rest[:1] not in ("", "#")
        lines[index] = (indent if guess else indent.replace("\t", "  ")) + rest
    return "\n".join(lines)


def decode(data: bytes) -> str:
    """Text in any Unicode encoding, or else in a Windows code page."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding, errors="replace")
    if data.count(0) > len(data) // 4:
        little = data[1::2].count(0) > data[::2].count(0)
        return data.decode("utf-16-le" if little else "utf-16-be", errors="replace")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # Some Windows code page. Keys and numbers are ASCII in all of them, so a wrong guess only garbles
        # comments, or a unit or file name that is then refused.
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")

"""Bytes as text, however an editor, a spreadsheet or a shell saved them."""

import codecs
import os
import re
from pathlib import Path

from simopt.errors import SimoptError

# UTF-32 first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Which of every four bytes are zero in mostly Latin text without a mark.
_ZEROS = {"0111": "utf-32-le", "1110": "utf-32-be", "0101": "utf-16-le", "1010": "utf-16-be"}
_AS_WINDOWS = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"%PDF-", b"\x89HDF", b"\x93NUMPY", b"{\\rtf")
_PADDING = re.compile(r"(?<=[^\0])\0+(?=[\s,;\"]|$)")  # C and Fortran fill fixed-width text with NULs
_CONTROL = re.compile(r"[\x00-\x06\x0e-\x19]")
_COLOUR = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")
_FENCE = re.compile(r"(?m)^```[\w+-]*[ \t]*$")
FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
"""A table for ``str.translate``, from the wide letters and digits of East Asian keyboards to ASCII."""


def read_text(path: str | os.PathLike[str], limit: int) -> str:
    """The text of a file of at most ``limit`` bytes, with every line ended by a line feed."""
    file = Path(path)
    try:
        if file.is_dir():
            raise SimoptError(f"{file} is a folder. Give the path of a file.")
        size = file.stat().st_size
        if size <= limit:
            with file.open("rb") as stream:  # a pipe reports no size
                size = len(data := stream.read(limit + 1))
    except FileNotFoundError:
        raise SimoptError(f"There is no file {file}. Check its name and folder.") from None
    except (OSError, ValueError) as error:
        raise SimoptError(f"Cannot read {file}: {error}. Check its name and permissions.") from None
    if size > limit:
        raise SimoptError(f"{file} is larger than the limit of {limit:,} bytes. Give a smaller file.")
    return decode(data, str(file))


def decode(data: bytes, source: str) -> str:
    """UTF-8, -16 or -32, with or without a byte-order mark. Bytes that are not UTF-8 are Windows-1252."""
    marked = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None) or _wide(data)
    try:
        text = data.decode(marked or "utf-8")
    except UnicodeDecodeError:
        if marked:
            raise SimoptError(f"{source} begins as {marked.upper()} but is damaged. Save it again.") from None
        text = data.decode(errors="surrogateescape").translate(_AS_WINDOWS)
    text = text.replace("\ufeff", "").rstrip("\x1a")  # marks of joined files, and the end mark of DOS
    if "\0" in text and not _CONTROL.search(unpadded := _PADDING.sub("", text)):
        text = unpadded
    if "\0" in text or data.startswith(_SIGNATURES):
        raise SimoptError(f"{source} is not plain text. Save it as text, or from a spreadsheet as CSV or .xlsx.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def undecorated(text: str) -> str:
    """``text`` without a terminal's colours, or the fence of a code block that was copied with it. Lines stay."""
    text = _COLOUR.sub("", text) if "\x1b" in text else text
    return _FENCE.sub("", text) if text.lstrip().startswith("```") else text


def is_legacy(path: str | os.PathLike[str]) -> bool:
    """Whether a text file is in some code page, which ``decode`` can only take for Windows-1252."""
    data = Path(path).read_bytes()
    unicode = _wide(data) or any(data.startswith(mark) for mark, _ in _MARKS)
    return not unicode and data.decode(errors="ignore").encode() != data


def _wide(data: bytes) -> str | None:
    lanes = [data[lane:4096:4] for lane in range(4)]
    return _ZEROS.get("".join(str(int(2 * lane.count(0) > len(lane))) for lane in lanes))

"""Text files, in whatever encoding and line ends they were saved with."""

import codecs
import re
from pathlib import Path

from mor_fit.common import limits
from mor_fit.files.errors import FileError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # starts as UTF-16's mark does, so it comes first
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LEGACY = ("cp1252", "cp850", "mac_roman", "gbk", "shift_jis")
_HEAD = 2**16
_CHUNK = 2**20


def read_rows(path: Path) -> str:
    """The text of a table or Touchstone file, whose lines are counted before it is decoded."""
    limits.check_bytes(path.stat().st_size, "as text, it", limits.MAX_TEXT_BYTES)
    feeds = returns = 0
    with path.open("rb") as file:
        while chunk := file.read(_CHUNK):
            feeds += chunk.count(b"\n")
            returns += 0 if feeds else chunk.count(b"\r")
            limits.check_table(feeds or returns, 0, 0)
    return read_text(path, limits.MAX_TEXT_BYTES)


def read_text(path: Path, limit: int) -> str:
    """The text of a file of at most `limit` bytes, with every line ending in a line feed alone."""
    limits.check_bytes(path.stat().st_size, "as text, it", limit)
    text = (
        _decoded(path.read_bytes()).replace("\ufeff", "").rstrip("\0\x1a")
    )  # the padding and end mark of old writers
    if "\0" in text:  # fixed-width writers fill a text cell with NULs
        text = re.sub(r'(?<=[^\d\0])\0{1,256}(?=[\t\r\n,;|"])', "", text)
    if "\0" in text:
        raise FileError(
            "it is not text, nor a .mat, .npz, .xlsx or netCDF file. Export it as CSV or "
            "Touchstone."
        )
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text


def _decoded(content: bytes) -> str:
    try:
        return content.decode(_encoding(content[:_HEAD]))
    except UnicodeDecodeError:
        return content.decode(_legacy_encoding(content[:_HEAD]), errors="replace")


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero byte beside each ASCII character.
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def _legacy_encoding(head: bytes) -> str:
    """The code page in which a unit reads as a degree sign. All of them agree on numbers."""
    if (unicode := _encoding(head)) != "utf-8":
        return unicode
    for encoding in _LEGACY:
        if re.search(r"[\s\d(\[/]°", head.decode(encoding, errors="replace")):
            return encoding
    return _LEGACY[0]

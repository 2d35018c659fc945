"""Access to files, for all formats: reading text in any encoding, and replacing a file safely."""

import codecs
import contextlib
import os
import re
import shutil
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import TypeAlias

from mor_fit.common import limits
from mor_fit.files.errors import FileError, decoding

FilePath: TypeAlias = str | os.PathLike[str]

HEAD_BYTES = 2**16  # the start of a file that tells its format and encoding; longer than any header
CHUNK_BYTES = 2**20  # read at a time where a file is only counted through, to keep memory small

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # starts as UTF-16's mark does, so it comes first
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LEGACY = ("cp1252", "cp850", "mac_roman", "gbk", "shift_jis")  # code pages, the commonest first


def as_path(path: FilePath) -> Path:
    """`path` as a Path, with ``~`` expanded."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a str or a pathlib.Path, not {type(path).__name__}.")
    return Path(os.path.expanduser(path))


def read_head(path: Path, size: int = HEAD_BYTES) -> bytes:
    """The first bytes of a file."""
    with path.open("rb") as file:
        return file.read(size)


def archive_names(path: Path, head: bytes) -> list[str]:
    """The names in a zip archive, and none for any other file."""
    if not head.startswith(b"PK\x03\x04"):
        return []
    with decoding("a zip archive, as .xlsx and .npz files are"), zipfile.ZipFile(path) as archive:
        return archive.namelist()


def read_rows(path: Path) -> str:
    """The text of a table or Touchstone file, whose lines are counted before it is decoded."""
    limits.check_bytes(path.stat().st_size, "as text, it", limits.MAX_TEXT_BYTES)
    feeds = returns = 0
    with path.open("rb") as file:
        while chunk := file.read(CHUNK_BYTES):
            feeds += chunk.count(b"\n")
            returns += 0 if feeds else chunk.count(b"\r")
            limits.check_table(feeds or returns, 0, 0)
    return read_text(path, limits.MAX_TEXT_BYTES)


def read_text(path: Path, limit: int) -> str:
    """The text of a file of at most `limit` bytes."""
    limits.check_bytes(path.stat().st_size, "as text, it", limit)
    text = decoded(path.read_bytes()).rstrip("\0\x1a")  # the padding and end mark of old writers
    if "\0" in text:  # fixed-width writers fill a text cell with NULs
        text = re.sub(r'(?<=[^\d\0])\0{1,256}(?=[\t\n,;|"])', "", text)
    if "\0" in text:
        raise FileError(
            "it is not text, nor a .mat, .npz, .xlsx or netCDF file. Export it as CSV or "
            "Touchstone."
        )
    return text


def decoded(content: bytes) -> str:
    """The text, without byte-order marks, and with every line ending in a line feed alone."""
    try:
        text = content.decode(_encoding(content[:HEAD_BYTES]))
    except UnicodeDecodeError:
        text = content.decode(_legacy_encoding(content[:HEAD_BYTES]), errors="replace")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\ufeff", "")


def _encoding(head: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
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


def check_destination(path: Path) -> None:
    """Refuse a place where no file can be written, before any work is done."""
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is a folder or a device. Give the name of a file.")
    if not path.resolve().parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Create it first.")
    if not os.access(path.resolve().parent, os.W_OK) or (
        path.exists() and not os.access(path, os.W_OK)
    ):
        raise PermissionError(f"{path} or its folder is read-only. Save to another place.")


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path beside `path`, which takes its place once the block has succeeded."""
    check_destination(path)
    target = path.resolve()  # a link keeps pointing at the file
    temporary = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        yield temporary
        with temporary.open("r+b") as file:
            os.fsync(file.fileno())
        with contextlib.suppress(OSError):  # there is no earlier file, or the disk has no modes
            shutil.copymode(target, temporary)
        temporary.replace(target)
    except OSError as error:
        if error.filename is not None and os.fsdecode(error.filename) != str(temporary):
            raise  # about another file, which it names
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()

"""A walk through the tags of a version 5 MAT-file, before SciPy is trusted with it.

SciPy allocates whatever sizes a file declares, and can crash the interpreter on a wrong type code.
The layout is that of MathWorks' "MAT-File Format", chapter 1.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from mor_fit.common import limits
from mor_fit.files.errors import quoted

CELL, STRUCT, OBJECT, CHAR, SPARSE, FUNCTION, OPAQUE = 1, 2, 3, 4, 5, 16, 17

_MATRIX, _COMPRESSED = 14, 15
_WIDTHS = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 4, 9: 8, 12: 8, 13: 8, 16: 1, 17: 2, 18: 4}
_COMPLEX = 0x800
_FILE_HEADER = 128
_PEEK = 4096  # bytes, enough for any variable's class, shape and name
_DEEPEST = 16


@dataclass(frozen=True)
class Header:
    """What a variable says of itself."""

    name: str
    array_class: int
    shape: tuple[int, ...]
    is_complex: bool = False
    class_name: str = ""


@dataclass(frozen=True)
class Entry:
    """A top-level variable, and where it lies."""

    path: Path
    header: Header
    byte_order: str
    start: int
    stored: int
    unpacked: int
    compressed: bool

    def checked_file(self) -> bytes:
        """A MAT-file that holds this variable alone, uncompressed, with every size checked."""
        _check_shape(self.header, self.header.name)
        limits.check_bytes(self.unpacked, quoted(self.header.name))
        with self.path.open("rb") as file:
            start = file.read(_FILE_HEADER)
            file.seek(self.start)
            element = file.read(self.stored)
        if self.compressed:
            element = _inflated(element, self.unpacked)
        _, body = next(_elements(memoryview(element), self.byte_order))
        _check_matrix(body, self.byte_order, self.header.name, _DEEPEST)
        return start + element


def entries(path: Path) -> Iterator[Entry]:
    """The file's variables, from their first few bytes alone."""
    size = path.stat().st_size
    with path.open("rb") as file:
        byte_order = "<" if file.read(_FILE_HEADER).endswith(b"IM") else ">"
        while file.tell() < size:
            entry = _next_entry(path, file, byte_order)
            if entry.start + entry.stored > size:
                raise ValueError(f"it ends inside {quoted(entry.header.name)}")
            file.seek(entry.start + entry.stored)
            if entry.header.name:  # a nameless one is MATLAB's store of objects
                yield entry


def _next_entry(path: Path, file: BinaryIO, byte_order: str) -> Entry:
    start, tag = file.tell(), file.read(8)
    code, stored = struct.unpack(f"{byte_order}II", tag)
    peek = file.read(min(stored, _PEEK))
    if compressed := code == _COMPRESSED:
        start, peek = start + 8, zlib.decompressobj().decompress(peek, _PEEK)
    else:
        stored, peek = stored + 8, tag + peek
    code, unpacked = struct.unpack_from(f"{byte_order}II", peek)
    if code != _MATRIX:
        raise ValueError(f"type {code} stands where a variable should")
    header = _header(_elements(memoryview(peek)[8:], byte_order), byte_order)
    return Entry(path, header, byte_order, start, stored, unpacked + 8, compressed)


def _inflated(packed: bytes, size: int) -> bytes:
    stream = zlib.decompressobj()
    element = stream.decompress(packed, size + 8)
    if not stream.eof:  # the checksum is read only at the end
        raise ValueError("compressed data do not have their declared size")
    return element


def _elements(data: memoryview, byte_order: str) -> Iterator[tuple[int, memoryview]]:
    """Each element's type code and content."""
    at = 0
    while at + 8 <= len(data):
        code, size = struct.unpack_from(f"{byte_order}II", data, at)
        if code >> 16:  # up to four bytes share a tag with their type and size
            code, size, start, at = code & 0xFFFF, code >> 16, at + 4, at + 8
        else:
            start, at = at + 8, at + 8 + size + -size % 8
        if start + size > min(at, len(data)):
            raise ValueError("an array declares more data than it has")
        yield code, data[start : start + size]


def _header(elements: Iterator[tuple[int, memoryview]], byte_order: str) -> Header:
    def text() -> str:
        return bytes(next(elements)[1]).decode("latin-1")

    flags, _ = struct.unpack(f"{byte_order}II", next(elements)[1])
    array_class = flags & 0xFF
    if array_class == OPAQUE:
        name, _, class_name = text(), text(), text()
        return Header(name, array_class, (1, 1), class_name=class_name)
    lengths = next(elements)[1]
    shape = struct.unpack(f"{byte_order}{len(lengths) // 4}i", lengths)
    name = text()
    class_name = text() if array_class == OBJECT else ""
    return Header(name, array_class, shape, bool(flags & _COMPLEX), class_name)


def _check_shape(header: Header, name: str) -> None:
    limits.check_array(header.shape, quoted(name), sparse=header.array_class == SPARSE)


def _check_matrix(body: memoryview, byte_order: str, name: str, depth: int) -> None:
    if not len(body):
        return
    if depth == 0:
        raise ValueError("cells or structs are nested too deeply")
    elements = _elements(body, byte_order)
    header = _header(elements, byte_order)
    _check_shape(header, name)
    if header.array_class not in (CELL, STRUCT, OBJECT, FUNCTION, OPAQUE):
        _check_numbers(header, list(elements))
        return
    expected = math.prod(header.shape)
    if header.array_class in (STRUCT, OBJECT):
        (width,) = struct.unpack(f"{byte_order}i", next(elements)[1])
        expected *= len(next(elements)[1]) // width
    for code, member in elements:
        if code != _MATRIX:
            raise ValueError(f"type {code} stands where an array should")
        _check_matrix(member, byte_order, name, depth - 1)
        expected -= 1
    if expected:
        raise ValueError(f"{quoted(name)} does not have its declared size")


def _check_numbers(header: Header, parts: list[tuple[int, memoryview]]) -> None:
    needed = (3 if header.array_class == SPARSE else 1) + header.is_complex
    if len(parts) != needed or any(code not in _WIDTHS for code, _ in parts):
        raise ValueError("an array has parts of an unknown type")
    counts = [len(data) // _WIDTHS[code] for code, data in parts]
    if header.array_class not in (SPARSE, CHAR) and min(counts) != math.prod(header.shape):
        raise ValueError("an array does not have its declared size")

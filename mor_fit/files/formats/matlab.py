"""MATLAB's MAT-files of versions 4 to 7.3, and the export of a model for MATLAB's `ss`.

SciPy reads versions 4 to 7. It allocates whatever sizes a file declares, and a wrong type code can
crash the interpreter, so the tags of each variable are checked first. Their layout is that of
MathWorks' "MAT-File Format", chapter 1. Version 7.3 is HDF5 with every array transposed.
"""

import io
import math
import re
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy.sparse

from mor_fit.common import limits
from mor_fit.common.arrays import Array
from mor_fit.files.errors import decoding, quoted
from mor_fit.files.variables import (
    HDF5_SIGNATURE,
    Variable,
    Variables,
    check_hdf5_dataset,
    hdf5_members,
)
from mor_fit.lti.delay import is_whole_periods
from mor_fit.lti.timebase import Timebase

_FORMAT = "a MAT-file"
_FORMAT_73 = "a MAT-file of version 7.3"

# Codes and sizes that the format defines.
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17  # array classes
_MATRIX, _COMPRESSED = 14, 15  # element types
# The bytes in one number of each numeric type.
_WIDTHS = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 4, 9: 8, 12: 8, 13: 8, 16: 1, 17: 2, 18: 4}
_COMPLEX = 0x800  # a bit of the array flags
_FILE_HEADER = 128  # bytes before the first variable
_HDF5_OFFSET = 512  # bytes before the HDF5 data of version 7.3
_PLAIN_CLASSES = {"double", "single", "logical", "char", "cell", "struct", "canonical empty", ""}

_PEEK = 4096  # bytes that hold any variable's class, shape and name
_DEEPEST = 16  # levels of cells and structs: more than data need, and far from the recursion limit


def is_version_4(path: Path, head: bytes) -> bool:
    """Version 4 has no signature. It starts with five small integers and a name."""
    for byte_order, machine in ("<", 0), (">", 1000):
        code, rows, columns, imaginary, length = struct.unpack_from(
            f"{byte_order}5i", head.ljust(20, b"\xff")
        )
        # The digits of the code are the machine, 0, a precision up to 5 and a class up to 2.
        if 0 <= code - machine <= 52 and min(rows, columns) >= 0 and imaginary in (0, 1):
            return 1 < length < 256 and head[19 + length : 20 + length] == b"\0"
    return False


def is_version_5(path: Path, head: bytes) -> bool:
    """Whether the header is that of versions 5 to 7, in either byte order."""
    version = head[_FILE_HEADER - 4 : _FILE_HEADER]
    return version in (b"\x00\x01IM", b"\x01\x00MI") or bool(re.match(rb"MATLAB \d\.\d MAT", head))


def is_version_73(path: Path, head: bytes) -> bool:
    """Whether HDF5 data follow the header."""
    return head[_HDF5_OFFSET:].startswith(HDF5_SIGNATURE)


def write_model(path: Path, members: dict[str, Any]) -> None:
    """Write a reduced model: what MATLAB's `ss(A, B, C, D, Ts)` takes, and the signal names."""
    import scipy.io

    system = members["system"]
    contents = {name: getattr(system, name) for name in "ABCD"} | {
        "Ts": -1.0 if system.dt is True else float(system.dt or 0),
        "InputName": np.array(system.input_labels, object),
        "OutputName": np.array(system.output_labels, object),
    }
    if members["delay"].any():  # MATLAB counts a discrete model's delay in periods
        periods = members["delay"] / float(system.dt or 1)
        whole = is_whole_periods(members["delay"], Timebase(system.dt or 0))
        contents["IODelay"] = np.round(periods) if whole else periods
    with path.open("wb") as file:
        scipy.io.savemat(file, contents, oned_as="column")


# Versions 4 to 7, through SciPy.


@contextmanager
def open_version_5(path: Path) -> Iterator[Variables]:
    """The variables of a file of version 5 to 7."""
    with decoding(_FORMAT):
        variables = {entry.header.name: _variable(entry) for entry in _entries(path)}
    yield variables


@contextmanager
def open_version_4(path: Path) -> Iterator[Variables]:
    """The variables of a version 4 file, which some instruments and Modelica tools write."""
    import scipy.io

    # From memory, a read of more bytes than the file has allocates nothing.
    content = io.BytesIO(path.read_bytes())
    with decoding(_FORMAT):
        for name, shape, kind in scipy.io.whosmat(content):
            limits.check_array(tuple(map(int, shape)), quoted(name), sparse=kind == "sparse")
        variables = {name: _wrapped(value) for name, value in scipy.io.loadmat(content).items()}
    yield variables


def _variable(entry: "_Entry") -> Variable:
    header = entry.header
    if header.array_class in (_OBJECT, _OPAQUE, _FUNCTION):
        return Variable.holding(header.class_name or "function_handle", "object")
    is_struct = header.array_class == _STRUCT and header.shape == (1, 1)
    return Variable(cache(partial(_load, entry)), "struct" if is_struct else "array", header.shape)


def _load(entry: "_Entry") -> Any:
    import scipy.io

    with decoding(_FORMAT):
        value = scipy.io.loadmat(io.BytesIO(entry.checked_file()))[entry.header.name]
        if entry.header.array_class == _STRUCT and not value.dtype.names:
            return {} if value.shape == (1, 1) else value
        return _wrapped(value).load()


def _wrapped(value: Any) -> Variable:
    if scipy.sparse.issparse(value):
        value = scipy.sparse.csc_array(value)
        value.check_format(full_check=True)  # an index out of range would crash later
        return Variable.holding(value)
    if class_name := _class_name(value):
        return Variable.holding(class_name, "object")
    if value.dtype.names and value.size == 1:
        fields = {name: _field(value[name].item()) for name in value.dtype.names}
        return Variable.holding(fields, "struct")
    return Variable.holding(value)


def _field(value: Any) -> Variable:
    """A struct's field. A cell of objects counts as an object."""
    is_cell = isinstance(value, np.ndarray) and value.dtype == object and value.size > 0
    name = _class_name(value.flat[0]) if is_cell else ""
    return Variable.holding(name, "object") if name else _wrapped(value)


def _class_name(value: Any) -> str:
    """The class of a MATLAB object, or "" for plain data."""
    from scipy.io.matlab import MatlabFunction, MatlabObject, MatlabOpaque

    if isinstance(value, MatlabOpaque):
        # SciPy's names for the fields vary with its version. The class is the last text in them.
        name = [field for field in value.item() if isinstance(field, bytes | str)][-1]
        return name.decode("latin-1") if isinstance(name, bytes) else name
    if isinstance(value, MatlabObject):
        return str(value.classname)
    return "function_handle" if isinstance(value, MatlabFunction) else ""


# The check of the tags of versions 5 to 7.


@dataclass(frozen=True)
class _Header:
    """What a variable says of itself."""

    name: str
    array_class: int
    shape: tuple[int, ...]
    is_complex: bool = False
    class_name: str = ""


@dataclass(frozen=True)
class _Entry:
    """A top-level variable, and where it lies."""

    path: Path
    header: _Header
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


def _entries(path: Path) -> Iterator[_Entry]:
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


def _next_entry(path: Path, file: BinaryIO, byte_order: str) -> _Entry:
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
    return _Entry(path, header, byte_order, start, stored, unpacked + 8, compressed)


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


def _header(elements: Iterator[tuple[int, memoryview]], byte_order: str) -> _Header:
    def text() -> str:
        return bytes(next(elements)[1]).decode("latin-1")

    flags, _ = struct.unpack(f"{byte_order}II", next(elements)[1])
    array_class = flags & 0xFF
    if array_class == _OPAQUE:
        name, _, class_name = text(), text(), text()
        return _Header(name, array_class, (1, 1), class_name=class_name)
    lengths = next(elements)[1]
    shape = struct.unpack(f"{byte_order}{len(lengths) // 4}i", lengths)
    name = text()
    class_name = text() if array_class == _OBJECT else ""
    return _Header(name, array_class, shape, bool(flags & _COMPLEX), class_name)


def _check_shape(header: _Header, name: str) -> None:
    limits.check_array(header.shape, quoted(name), sparse=header.array_class == _SPARSE)


def _check_matrix(body: memoryview, byte_order: str, name: str, depth: int) -> None:
    if not len(body):
        return
    if depth == 0:
        raise ValueError("cells or structs are nested too deeply")
    elements = _elements(body, byte_order)
    header = _header(elements, byte_order)
    _check_shape(header, name)
    if header.array_class not in (_CELL, _STRUCT, _OBJECT, _FUNCTION, _OPAQUE):
        _check_numbers(header, list(elements))
        return
    expected = math.prod(header.shape)
    if header.array_class in (_STRUCT, _OBJECT):
        (width,) = struct.unpack(f"{byte_order}i", next(elements)[1])
        expected *= len(next(elements)[1]) // width
    for code, member in elements:
        if code != _MATRIX:
            raise ValueError(f"type {code} stands where an array should")
        _check_matrix(member, byte_order, name, depth - 1)
        expected -= 1
    if expected:
        raise ValueError(f"{quoted(name)} does not have its declared size")


def _check_numbers(header: _Header, parts: list[tuple[int, memoryview]]) -> None:
    needed = (3 if header.array_class == _SPARSE else 1) + header.is_complex
    if len(parts) != needed or any(code not in _WIDTHS for code, _ in parts):
        raise ValueError("an array has parts of an unknown type")
    counts = [len(data) // _WIDTHS[code] for code, data in parts]
    if header.array_class not in (_SPARSE, _CHAR) and min(counts) != math.prod(header.shape):
        raise ValueError("an array does not have its declared size")


# Version 7.3.


@contextmanager
def open_version_73(path: Path) -> Iterator[Variables]:
    """The variables of a file of version 7.3, which can be loaded while it is open."""
    import h5py

    with decoding(_FORMAT_73):
        file = h5py.File(path, "r")
    with file:
        yield _hdf5_fields(file)


def _hdf5_fields(group: Any) -> Variables:
    with decoding(_FORMAT_73):
        nodes = hdf5_members(group).items()
        return {
            name: _hdf5_variable(node, name) for name, node in nodes if not name.startswith("#")
        }


def _hdf5_variable(node: Any, name: str) -> Variable:
    import h5py

    matlab_class = _hdf5_class(node)
    if matlab_class not in _PLAIN_CLASSES and not matlab_class.startswith(("int", "uint")):
        return Variable.holding(matlab_class, "object")
    if isinstance(node, h5py.Group) and "MATLAB_sparse" not in node.attrs:
        return Variable(partial(_hdf5_fields, node), "struct")
    return Variable(cache(partial(_load_hdf5, node, name)), shape=_hdf5_shape(node))


def _hdf5_shape(node: Any) -> tuple[int, ...]:
    if "MATLAB_sparse" in node.attrs:
        return int(node.attrs["MATLAB_sparse"]), hdf5_members(node)["jc"].size - 1
    return (0, 0) if node.attrs.get("MATLAB_empty") else tuple(node.shape or ())[::-1]


def _hdf5_class(node: Any) -> str:
    name = node.attrs.get("MATLAB_class", "")
    return name.decode("latin-1") if isinstance(name, bytes) else str(name)


def _load_hdf5(node: Any, name: str) -> Any:
    with decoding(_FORMAT_73):
        if "MATLAB_sparse" in node.attrs:
            return _hdf5_sparse(node, name)
        return _hdf5_cells(node, name) if _hdf5_class(node) == "cell" else _hdf5_array(node, name)


def _hdf5_array(dataset: Any, name: str) -> Array:
    check_hdf5_dataset(dataset, name)
    values = np.asarray(dataset[()]).T
    if dataset.attrs.get("MATLAB_empty"):  # the data are then the shape
        shape = tuple(int(length) for length in values.ravel()[:32])
        limits.check_array(shape, quoted(name))
        return np.zeros(shape if 0 in shape else (0, 0))
    if values.dtype.names:
        return values["real"] + 1j * values["imag"]
    if _hdf5_class(dataset) == "char":
        return np.array([row.astype("<u2").tobytes().decode("utf-16-le") for row in values])
    return values


def _hdf5_cells(dataset: Any, name: str) -> Array:
    references = _hdf5_array(dataset, name)
    cells, size = np.empty(references.shape, object), 0
    for index, reference in np.ndenumerate(references):
        member = dataset.file[reference]
        size += check_hdf5_dataset(member, name)
        limits.check_bytes(size, quoted(name))
        cells[index] = _hdf5_array(member, name)
    return cells


def _hdf5_sparse(group: Any, name: str) -> Any:
    parts = hdf5_members(group)
    shape = _hdf5_shape(group)
    limits.check_array(shape, quoted(name), sparse=True)
    if "data" not in parts:
        return scipy.sparse.csc_array(shape)
    data, rows, starts = (_hdf5_array(parts[key], name).ravel() for key in ("data", "ir", "jc"))
    matrix = scipy.sparse.csc_array((data, rows.astype(np.int64), starts.astype(np.int64)), shape)
    matrix.check_format(full_check=True)
    return matrix

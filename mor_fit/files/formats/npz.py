"""NumPy's .npz archives, never unpickled."""

import io
import math
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path

import numpy as np

from mor_fit.common import limits
from mor_fit.common.arrays import Array
from mor_fit.files.disk import archive_names
from mor_fit.files.errors import FileError, decoding, quoted
from mor_fit.files.variables import Variable, Variables

_FORMAT = "a .npz archive"
# Bytes: the longest header that NumPy itself accepts.
_LONGEST_HEADER = 10_012


def matches(path: Path, head: bytes) -> bool:
    """Whether the file is a zip archive with NumPy's arrays in it."""
    return any(name.endswith(".npy") for name in archive_names(path, head))


@contextmanager
def open_variables(path: Path) -> Iterator[Variables]:
    """The archive's arrays, which can be loaded while it is open. All headers are checked first."""
    with decoding(_FORMAT):
        archive = zipfile.ZipFile(path)
    with archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        shapes = [_checked_shape(archive, member) for member in members]
        limits.check_bytes(sum(member.file_size for member in members), "unpacked, it")
        yield {
            member.filename.removesuffix(".npy"): Variable(
                cache(partial(_load, archive, member)), shape=shape
            )
            for member, shape in zip(members, shapes, strict=True)
        }


def _checked_shape(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> tuple[int, ...]:
    name = quoted(member.filename.removesuffix(".npy"))
    with decoding(_FORMAT), archive.open(member) as file:
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError("NumPy does not compress this way")  # nor can zipfile bound these
        start = io.BytesIO(file.read(_LONGEST_HEADER))
        if np.lib.format.read_magic(start) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(start)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(start)
        if dtype.hasobject:
            raise FileError(
                f"{name} is a pickle, which could run code and is never loaded. Save plain numeric "
                "arrays only; for sparse matrices use scipy.io.savemat."
            )
        limits.check_array(shape, name)
        declared = math.prod(shape) * dtype.itemsize
        limits.check_bytes(declared, name)
        if declared > member.file_size:
            raise ValueError(f"{name} declares more data than it has")
        return shape


def _load(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Array:
    with decoding(_FORMAT), archive.open(member) as file:
        return np.lib.format.read_array(file, allow_pickle=False)

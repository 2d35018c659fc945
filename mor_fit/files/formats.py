"""Telling a file's format by its content, whatever its name."""

import pickletools
import re
import struct
import zipfile
from pathlib import Path
from typing import Literal, TypeAlias

from mor_fit.common import limits
from mor_fit.files.errors import FileError, decoding
from mor_fit.files.matrix_market import has_banner
from mor_fit.files.uff import is_uff

Format: TypeAlias = Literal[
    "mat4", "mat5", "mat73", "npz", "xlsx", "netcdf", "matrix_market", "uff", "text"
]

_HEAD = 2**16
_HDF5 = b"\x89HDF\r\n\x1a\n"
_PICKLE = (
    "it is a pickle, which could run code and is never loaded. Save the arrays with numpy.savez, "
    "or a result with Reduction.save."
)
_AS_CSV = "Save it as .xlsx without a password, or as CSV."
_UNPACK = "it is compressed. Unpack it first."
_REFUSED = {
    b"\x93NUMPY": "it is a single array, or a pickle, in NumPy's .npy format. Save named numeric "
    "arrays with numpy.savez: omega and H, or A, B and C.",
    b"\xd0\xcf\x11\xe0": f"it is an old (.xls) or encrypted Office file. {_AS_CSV}",
    b"\x1f\x8b": _UNPACK,
    b"BZh91AY": _UNPACK,
    b"\xfd7zXZ": _UNPACK,
    b"7z\xbc\xaf": _UNPACK,
    b"# Created by Octave": "it is in Octave's own format. Save it with: save -v7 file.mat",
    b"Octave-1-": "it is in Octave's own format. Save it with: save -v7 file.mat",
    b"CDF\x01": "it is classic netCDF, which has no complex numbers. Save with engine='h5netcdf'.",
    b"CDF\x02": "it is classic netCDF, which has no complex numbers. Save with engine='h5netcdf'.",
}


def format_of(path: Path) -> Format:
    """The format of a file that is within the size limit. Pickles and archives are refused."""
    if path.is_dir():
        return "matrix_market"  # the one format that takes several files
    if path.exists() and not path.is_file():  # reading from it might never end
        raise FileError("it is a pipe or a device. Save its content as a file first.")
    limits.check_bytes(path.stat().st_size, "it")
    with path.open("rb") as file:
        head = file.read(_HEAD)
    if not head:
        raise FileError("it is empty. Copy or export it again.")
    for start, reason in _REFUSED.items():
        if head.startswith(start):
            raise FileError(reason)
    if binary := _binary_format(path, head):
        return binary
    if _is_pickle(head):
        raise FileError(_PICKLE)
    if is_uff(head):
        return "uff"
    if re.search(rb"(?im)^\W*CITIFILE\b", head[:4096].replace(b"\0", b"")):
        raise FileError("it is a CITI file, which is not read. Export it as Touchstone or CSV.")
    return "matrix_market" if has_banner(head) else "text"


def _binary_format(path: Path, head: bytes) -> Format | None:
    if head.startswith(_HDF5):
        return "netcdf"
    if head.startswith(b"PK\x03\x04"):
        return _archive_format(path)
    if head[512:].startswith(_HDF5):
        return "mat73"
    if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI") or re.match(rb"MATLAB \d\.\d MAT", head):
        return "mat5"
    return "mat4" if _is_mat4(head) else None


def _archive_format(path: Path) -> Format:
    with decoding("a zip archive, as .xlsx and .npz files are"), zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    if any(name.endswith(".npy") for name in names):
        return "npz"
    if "xl/workbook.xml" in names:
        return "xlsx"
    if any(name.endswith((".pkl", ".pickle")) for name in names):
        raise FileError(_PICKLE)
    if "content.xml" in names or "xl/workbook.bin" in names:
        raise FileError(f"it is an OpenDocument or binary spreadsheet. {_AS_CSV}")
    raise FileError(_UNPACK)


def _is_mat4(head: bytes) -> bool:
    """Version 4 has no signature, only five small integers and a name."""
    for byte_order, machine in ("<", 0), (">", 1000):
        code, rows, columns, imaginary, length = struct.unpack_from(
            f"{byte_order}5i", head.ljust(20, b"\xff")
        )
        if 0 <= code - machine <= 52 and min(rows, columns) >= 0 and imaginary in (0, 1):
            return 1 < length < 256 and head[19 + length : 20 + length] == b"\0"
    return False


def _is_pickle(head: bytes) -> bool:
    """Protocols 2 and later have a signature. Earlier ones are listed, which runs nothing."""
    if re.match(rb"\x80[\x02-\x05]", head):
        return True
    if not re.match(rb"[(}\])]|c[a-z_][\w.]*\n[\w.]+\n", head):
        return False
    count = 0
    try:
        for _ in pickletools.genops(head.replace(b"\\", b"/")):  # it warns of odd escapes
            count += 1
    except ValueError:
        return (head.startswith(b"c") and count > 2) or count > 20
    return count > 2

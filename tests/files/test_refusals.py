"""Oversized files are refused before anything large is allocated, and pickles are never loaded."""

import gzip
import io
import os
import pickle
import struct
import tracemalloc
import zipfile
import zlib

import h5py
import numpy as np
import openpyxl
import pytest
import scipy.io
import scipy.sparse

from mor_fit.common import limits
from mor_fit.files import read_model, read_response, read_source
from mor_fit.result import load
from tests.files.savers import save_version_73
from tests.files.test_models import element

MAT_HEADER = b"MATLAB 5.0 MAT-file".ljust(124) + b"\x00\x01IM"


def mat_array(kind, shape, name=b"A", parts=b""):
    flags, lengths = struct.pack("<II", kind, 0), struct.pack(f"<{len(shape)}i", *shape)
    return element(14, element(6, flags) + element(5, lengths) + element(1, name) + parts)


def compressed(array):
    packed = zlib.compress(array)
    return struct.pack("<II", 15, len(packed)) + packed


def npz_declaring(shape, descr="<f8"):
    def make(path):
        with zipfile.ZipFile(path, "w") as archive, archive.open("A.npy", "w") as member:
            header = {"descr": descr, "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(member, header)

    return make


def workbook(path, old=b"", new=b""):
    book = openpyxl.Workbook()
    book.active.append([1, 2])
    book.save(plain := io.BytesIO())
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile(path, "w") as archive:
        for name in source.namelist():
            archive.writestr(name, source.read(name).replace(old, new))


def unpacking_to_gigabytes(make):
    def declare(path):
        make(path)
        content = bytearray(path.read_bytes())
        struct.pack_into("<I", content, content.rindex(b"PK\x01\x02") + 24, 4_000_000_000)
        path.write_bytes(content)

    return declare


def hdf5_declaring(**shapes):
    def make(path):
        with h5py.File(path, "w") as file:
            for name, shape in shapes.items():
                file.create_dataset(name, shape, float, chunks=(1,) * len(shape))

    return make


def version_73(path):
    save_version_73(path, {"B": 1.0})
    with h5py.File(path, "r+") as file:
        file.create_dataset("A", (10**6, 10**6), float, chunks=(1, 1))


def hollow(size):
    def make(path):
        path.write_bytes(b"f,re,im\n" * 10_000)
        os.truncate(path, size)

    return make


def holding(content):
    return lambda path: path.write_bytes(content)


OVERSIZED = {
    "file.csv": hollow(limits.MAX_FILE_BYTES + 1),
    "text.csv": hollow(limits.MAX_TEXT_BYTES + 1),
    "rows.csv": holding(b"f,re,im\n" + b"1,1\n" * (limits.MAX_TABLE_ROWS + 1)),
    "rows.s1p": holding(b"# Hz S RI\n" + b"1 0 0\r\n" * (limits.MAX_TABLE_ROWS + 1)),
    "line.csv": holding(b"1," * 1_000_000),
    "columns.csv": holding(b"1," * 20_000 + b"\n"),
    "square.npz": npz_declaring((10**6, 10**6)),
    "samples.npz": npz_declaring((10**8, 3, 3)),
    "no_rows.npz": npz_declaring((0, 10**12)),
    "strings.npz": npz_declaring((100,), "<U100000000"),
    "bomb.npz": unpacking_to_gigabytes(npz_declaring((2, 2))),
    "bomb.xlsx": unpacking_to_gigabytes(workbook),
    "dimension.xlsx": lambda path: workbook(path, b"A1:B1", b"A1:XFD1048576"),
    "rows.xlsx": lambda path: workbook(path, b"<sheetData>", b"<sheetData>" + b"<row/>" * 2**21),
    "dense.mat": holding(MAT_HEADER + compressed(mat_array(6, (50_000, 50_000)))),
    "bomb.mat": holding(
        MAT_HEADER + compressed(b"\x0e\0\0\0\0\0\0\xf0" + mat_array(6, (1, 1))[8:])
    ),
    "sparse.mat": holding(MAT_HEADER + mat_array(5, (2 * 10**9, 1))),
    "nested.mat": holding(
        MAT_HEADER + mat_array(1, (1, 1), parts=mat_array(1, (2 * 10**9, 1), b""))
    ),
    "ports.mat": lambda path: scipy.io.savemat(
        path, {"A": -1.0, "B": scipy.sparse.csc_array((1, 50_000))}, do_compression=True
    ),
    "old.mat": holding(struct.pack("<5i", 0, 10**6, 10**6, 0, 2) + b"A\0"),
    "new.mat": version_73,
    "sparse.A": holding(b"%%MatrixMarket matrix coordinate real general\n2000000000 2000000000 0"),
    "entries.A": holding(b"%%MatrixMarket matrix coordinate real general\n9 9 9000000000\n1 1 1"),
    "dense.A": holding(b"%%MatrixMarket matrix array real symmetric\n100000 100000\n1\n"),
    "ports.s9999p": holding(b"# Hz S RI\n1 0 0\n"),
    "ports.ts": holding(b"[Version] 2.0\n# Hz\n[Number of Ports] 999999\n[Network Data]\n1 0 0\n"),
    "samples.nc": hdf5_declaring(omega=(10**10,)),
    "entries.nc": hdf5_declaring(omega=(10**6,), output=(100,), input=(100,)),
    "states.nc": hdf5_declaring(A=(10**5, 10**5)),
}


@pytest.mark.parametrize("name", OVERSIZED)
def test_oversized_files_are_refused_without_allocating(tmp_path, name):
    OVERSIZED[name](path := tmp_path / name)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="over the limit"):
            read_source(path)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


def test_a_far_away_row_is_not_walked_to(tmp_path):
    workbook(path := tmp_path / "row.xlsx", b'<row r="1"', b'<row r="900000000"')
    with pytest.raises(ValueError, match="over the limit"):
        read_source(path)


def test_an_array_cannot_declare_more_than_it_has(write):
    lying = mat_array(6, (1, 1), parts=struct.pack("<II", 9, 2**31) + bytes(8))
    with pytest.raises(ValueError, match="more data than it has"):
        read_model(write(MAT_HEADER + lying))


class Trap:
    """Makes a folder when it is unpickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def pickles(trap):
    for protocol in range(pickle.HIGHEST_PROTOCOL + 1):
        yield pickle.dumps(trap, protocol)
        yield pickle.dumps({"A": trap}, protocol)
    for save in np.save, lambda file, array: np.savez(file, A=array, B=1, omega=[1]):
        save(file := io.BytesIO(), np.array([trap]))
        yield file.getvalue()


@pytest.mark.parametrize(
    "extension", ["pkl", "csv", "s2p", "ts", "npz", "mat", "nc", "xlsx", "mtx"]
)
@pytest.mark.parametrize("read", [read_model, read_response, read_source, load])
def test_pickles_are_refused_unloaded(tmp_path, write, extension, read):
    trap = Trap(tmp_path / "sprung")
    for content in pickles(trap):
        with pytest.raises(ValueError, match=r"is a pickle|or a pickle|is not the netCDF file"):
            read(write(content, f"file.{extension}"))
    with pytest.raises(ValueError, match="compressed"):
        read(write(gzip.compress(pickle.dumps(trap)), f"file.{extension}"))
    assert not trap.path.exists()


def test_hdf5_cannot_lead_to_another_file(tmp_path):
    with h5py.File(tmp_path / "link.nc", "w") as file:
        file["omega"] = h5py.ExternalLink(str(tmp_path / "other.nc"), "/omega")
    with h5py.File(tmp_path / "outside.nc", "w") as file:
        file.create_dataset("omega", (2,), float, external=[(str(tmp_path / "other"), 0, 16)])
    for name, cause in ("link.nc", "is a link"), ("outside.nc", "in another file"):
        with pytest.raises(ValueError, match=cause):
            read_response(tmp_path / name)

"""MAT-files of version 7.3, which are HDF5 with every array transposed."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from mor_fit.common import limits
from mor_fit.common.arrays import Array
from mor_fit.files import hdf5
from mor_fit.files.errors import decoding, quoted
from mor_fit.files.variables import Variable, Variables

_FORMAT = "a MAT-file of version 7.3"
_PLAIN = {"double", "single", "logical", "char", "cell", "struct", "canonical empty", ""}


@contextmanager
def open_variables(path: Path) -> Iterator[Variables]:
    """The file's variables, which can be loaded while it is open."""
    import h5py

    with decoding(_FORMAT):
        file = h5py.File(path, "r")
    with file:
        yield _fields(file)


def _fields(group: Any) -> Variables:
    with decoding(_FORMAT):
        nodes = hdf5.members(group).items()
        return {name: _variable(node, name) for name, node in nodes if not name.startswith("#")}


def _variable(node: Any, name: str) -> Variable:
    import h5py

    matlab_class = _class_of(node)
    if matlab_class not in _PLAIN and not matlab_class.startswith(("int", "uint")):
        return Variable.holding(matlab_class, "object")
    if isinstance(node, h5py.Group) and "MATLAB_sparse" not in node.attrs:
        return Variable(partial(_fields, node), "struct")
    return Variable(cache(partial(_load, node, name)), shape=_shape(node))


def _shape(node: Any) -> tuple[int, ...]:
    if "MATLAB_sparse" in node.attrs:
        return int(node.attrs["MATLAB_sparse"]), hdf5.members(node)["jc"].size - 1
    return (0, 0) if node.attrs.get("MATLAB_empty") else tuple(node.shape or ())[::-1]


def _class_of(node: Any) -> str:
    name = node.attrs.get("MATLAB_class", "")
    return name.decode("latin-1") if isinstance(name, bytes) else str(name)


def _load(node: Any, name: str) -> Any:
    with decoding(_FORMAT):
        if "MATLAB_sparse" in node.attrs:
            return _sparse(node, name)
        return _cells(node, name) if _class_of(node) == "cell" else _array(node, name)


def _array(dataset: Any, name: str) -> Array:
    hdf5.check_dataset(dataset, name)
    values = np.asarray(dataset[()]).T
    if dataset.attrs.get("MATLAB_empty"):  # the data are then the shape
        shape = tuple(int(length) for length in values.ravel()[:32])
        limits.check_array(shape, quoted(name))
        return np.zeros(shape if 0 in shape else (0, 0))
    if values.dtype.names:
        return values["real"] + 1j * values["imag"]
    if _class_of(dataset) == "char":
        return np.array([row.astype("<u2").tobytes().decode("utf-16-le") for row in values])
    return values


def _cells(dataset: Any, name: str) -> Array:
    references = _array(dataset, name)
    cells, size = np.empty(references.shape, object), 0
    for index, reference in np.ndenumerate(references):
        member = dataset.file[reference]
        size += hdf5.check_dataset(member, name)
        limits.check_bytes(size, quoted(name))
        cells[index] = _array(member, name)
    return cells


def _sparse(group: Any, name: str) -> Any:
    parts = hdf5.members(group)
    shape = _shape(group)
    limits.check_array(shape, quoted(name), sparse=True)
    if "data" not in parts:
        return scipy.sparse.csc_array(shape)
    data, rows, starts = (_array(parts[key], name).ravel() for key in ("data", "ir", "jc"))
    matrix = scipy.sparse.csc_array((data, rows.astype(np.int64), starts.astype(np.int64)), shape)
    matrix.check_format(full_check=True)
    return matrix

"""Checks shared by the two formats that are HDF5 inside: netCDF and MATLAB's version 7.3."""

from typing import Any

from mor_fit.common import limits
from mor_fit.files.errors import FileError, quoted


def members(group: Any) -> dict[str, Any]:
    """A group's own members. A link could lead to any other file, and is refused."""
    import h5py

    for name in group:
        if not isinstance(group.get(name, getlink=True), h5py.HardLink):
            raise FileError(f"{quoted(name)} is a link. Save the data in the file itself.")
    return dict(group.items())


def check_dataset(dataset: Any, name: str) -> int:
    """Refuse a dataset that is too large or lies in another file, and give its size in bytes."""
    if dataset.external or dataset.is_virtual:
        raise FileError(f"{quoted(name)} is stored in another file. Save the data in this one.")
    limits.check_array(tuple(dataset.shape or ()), quoted(name))
    limits.check_array(tuple(dataset.chunks or ()), f"a chunk of {quoted(name)}")
    size = (dataset.size or 0) * dataset.dtype.itemsize
    limits.check_bytes(size, quoted(name))
    return int(size)

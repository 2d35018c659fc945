"""Saving a reduction."""

from pathlib import Path
from typing import Any

from mor_fit.files.atomic import check_destination, replacing
from mor_fit.files.readers import FilePath, as_path

_NETCDF = (".nc", ".nc4", ".netcdf", ".h5")


def check_save_path(path: FilePath) -> Path:
    """`path`, if a reduction can be saved there."""
    file = as_path(path)
    if file.suffix.lower() not in (*_NETCDF, ".mat"):
        raise ValueError(
            f"path must end in .nc, for the whole result, or in .mat, for MATLAB, not in "
            f"{file.suffix!r}."
        )
    check_destination(file)
    return file


def write_reduction(path: FilePath, members: dict[str, Any]) -> None:
    """Save the members of a `Reduction`, in the format that the extension names."""
    from mor_fit.files import matlab, netcdf

    file = check_save_path(path)
    with replacing(file) as temporary:
        if file.suffix.lower() == ".mat":
            matlab.write_model(temporary, members["system"])
        else:
            netcdf.write_reduction(temporary, members)

"""The netCDF file of a saved reduction, which docs/storage.md describes."""

import io
import json
from pathlib import Path
from typing import Any, get_args

import control
import numpy as np
import xarray as xr

from mor_fit.common import limits
from mor_fit.common.arrays import RealArray
from mor_fit.common.labels import valid_labels, valid_name
from mor_fit.exceptions import warn
from mor_fit.files.errors import FileError, decoding, listed
from mor_fit.files.keywords import Keywords
from mor_fit.files.noise import Collected, Kind, leave_out
from mor_fit.files.variables import HDF5_SIGNATURE, check_hdf5_dataset, chosen_dt, hdf5_members
from mor_fit.lti.delay import is_whole_periods
from mor_fit.lti.timebase import Timebase
from mor_fit.sources.delayed import approximated
from mor_fit.sources.labelled import RawResponse, frequency_first, from_dataarray

# Of the layout. A file with a higher version is refused. Version 2 adds the delay, and a model with
# none is written as version 1, which earlier releases read.
FORMAT_VERSION = 2

# The value of the attribute "format" in a saved reduction.
_FORMAT = "mor-fit reduction"
# The dimensions of each matrix.
_MATRICES = {
    "A": ("state", "state_column"),
    "B": ("state", "input"),
    "C": ("output", "state"),
    "D": ("output", "input"),
}
# The variables that a saved response must have.
_RESPONSE = ("reference", "reduced", "error", "channel_error")
# The members that are saved as attributes, with their types.
_SCALARS = {"method": str, "absolute_error": float, "error": float, "evaluations": int}
# python-control's dt for each timebase that has no period.
_NO_PERIOD = {"continuous": 0, "discrete, no period": True, "unspecified": None}


def matches(path: Path, head: bytes) -> bool:
    """Whether the file is HDF5, as netCDF 4 is."""
    return head.startswith(HDF5_SIGNATURE)


def holds_model(path: Path, keywords: Keywords) -> bool:
    """Whether the file is a saved reduction, and `select` asks for none of its arrays."""
    return keywords.select is None and _holds_reduction(_read_dataset(path))


def read_model(path: Path, keywords: Keywords, dt: float | bool | None) -> control.StateSpace:
    """The model of a saved reduction."""
    keywords.refuse(["select"], "a saved reduction")
    members = read_reduction(path)
    system, delay = members["system"], members["delay"]
    if delay.any():
        if not is_whole_periods(delay, Timebase(system.dt or 0)):
            warn(
                "The saved model has a delay, which is read as a high-order approximation. Use "
                "mor_fit.load to keep it exact."
            )
        system = approximated(system, delay)
    system.dt = system.dt if dt is None else chosen_dt(system.dt, dt)
    return system


def read_reduction(path: Path) -> dict[str, Any]:
    """The members of a saved `Reduction`."""
    return _reduction_members(_read_dataset(path))


def write_reduction(path: Path, members: dict[str, Any]) -> None:
    """Write the members of a `Reduction`."""
    system, response = members["system"], members["response"]
    dataset = response.assign(
        {name: (dims, getattr(system, name)) for name, dims in _MATRICES.items()}
        | {"hankel_values": ("hankel_index", members["hankel_values"])}
    ).assign_coords(state=np.array(system.state_labels, str))
    if delayed := members["delay"].any():
        dataset["delay"] = _MATRICES["D"], members["delay"], {"units": "s"}
    dataset.attrs = {
        "format": _FORMAT,
        "format_version": FORMAT_VERSION if delayed else 1,
        "name": valid_name(system.name) or "",
        "timebase": _timebase(system.dt),
        "dt": float(system.dt or 0),
        **{name: kind(members[name]) for name, kind in _SCALARS.items()},
        "options": _as_json(members["options"]),
        "response_attrs": _as_json(response.attrs),
    }
    # Checksums catch a damaged file. HDF5 keeps none for text or for an empty array.
    numeric = [name for name, v in dataset.variables.items() if v.dtype.kind in "fc" and v.size]
    encoding = {name: {"fletcher32": True, "_FillValue": None} for name in numeric}
    # HDF5 does not recover from a full disk, so it writes to memory.
    content = io.BytesIO()
    dataset.to_netcdf(content, engine="h5netcdf", encoding=encoding)
    path.write_bytes(content.getbuffer())


def _timebase(dt: float | bool | None) -> str:
    if dt is None or dt is True:
        return "unspecified" if dt is None else "discrete, no period"
    return "discrete" if dt else "continuous"


def _as_json(values: dict[str, Any]) -> str:
    return json.dumps(values, default=lambda value: np.asarray(value).tolist())


def _read_dataset(path: Path) -> xr.Dataset:
    """The whole file in memory, once the sizes that it declares have been checked."""
    import h5py

    with decoding("a netCDF file"):
        with h5py.File(path, "r") as file:
            _check_version(dict(file.attrs))
            _check_sizes(file)
        return xr.load_dataset(path, engine="h5netcdf", decode_cf=False, phony_dims="access")


def _check_version(attrs: dict[str, Any]) -> None:
    version = np.ravel(attrs.get("format_version", FORMAT_VERSION))[0]
    if int(version) > FORMAT_VERSION:
        raise FileError(
            f"it has format version {version}, and this mor-fit reads up to version "
            f"{FORMAT_VERSION}. Upgrade mor-fit to read this newer file."
        )


def _check_sizes(file: Any) -> None:
    import h5py

    members = hdf5_members(file)
    if any(isinstance(member, h5py.Group) for member in members.values()):
        raise FileError(
            "it is an HDF5 file with groups, which mor-fit does not write. Load it yourself, and "
            "pass the arrays."
        )
    datasets = {name: item for name, item in members.items() if isinstance(item, h5py.Dataset)}
    size = sum(check_hdf5_dataset(dataset, name) for name, dataset in datasets.items())
    limits.check_bytes(size, "unpacked, it", limits.MAX_STORED_BYTES)
    lengths = {name: dataset.size or 0 for name, dataset in datasets.items()}
    outputs, inputs = lengths.get("output", 1), lengths.get("input", 1)
    limits.check_channels(outputs, inputs, "it")
    limits.check_values(lengths.get("omega", 0), outputs * inputs, "it")
    limits.check_dense_states(lengths.get("state", 0), "its model")


def _holds_reduction(dataset: xr.Dataset) -> bool:
    """Whether `write_reduction` made the file."""
    return str(dataset.attrs.get("format")) == _FORMAT


def _reduction_members(dataset: xr.Dataset) -> dict[str, Any]:
    """What `write_reduction` was given."""
    if not _holds_reduction(dataset):
        raise FileError(
            "it was not written by Reduction.save. For a response in netCDF, use read_response."
        )
    with decoding("a saved reduction"):
        system = _system(dataset)
        response = dataset.drop_vars([*_MATRICES, "hankel_values", "state"])
        response = response.drop_vars("delay", errors="ignore").drop_encoding()
        response = response.assign_coords(output=system.output_labels, input=system.input_labels)
        response.attrs = json.loads(dataset.attrs["response_attrs"])
        if missing := set(_RESPONSE) - set(response):
            raise ValueError(f"it lacks {listed(sorted(missing))}")
        return {
            "system": system,
            "delay": _delay(dataset),
            "response": response,
            "hankel_values": dataset["hankel_values"].values,
            "options": dict(json.loads(dataset.attrs["options"])),
            **{name: kind(dataset.attrs[name]) for name, kind in _SCALARS.items()},
        }


def _delay(dataset: xr.Dataset) -> RealArray:
    if dataset.attrs["format_version"] == 1 and "delay" not in dataset:
        return np.zeros((dataset.sizes["output"], dataset.sizes["input"]))
    delay = dataset["delay"].transpose(*_MATRICES["D"]).values
    if not (delay.dtype == float and np.all(np.isfinite(delay) & (delay >= 0))):
        raise ValueError("its delay is negative or not finite")
    return delay


def _system(dataset: xr.Dataset) -> control.StateSpace:
    matrices = [dataset[name].transpose(*dims).values for name, dims in _MATRICES.items()]
    if not all(matrix.dtype == float and np.isfinite(matrix).all() for matrix in matrices):
        raise ValueError("its matrices are not real and finite")
    attrs = dataset.attrs
    return control.StateSpace(
        *matrices,
        dt=float(attrs["dt"]) if attrs["timebase"] == "discrete" else _NO_PERIOD[attrs["timebase"]],
        name=valid_name(attrs["name"]),
        inputs=valid_labels(dataset["input"].values, "u"),
        outputs=valid_labels(dataset["output"].values, "y"),
        states=valid_labels(dataset["state"].values, "x"),
        remove_useless_states=False,
    )


def read_response(path: Path, keywords: Keywords) -> RawResponse:
    """A saved reduction's `reference`, or the complex array over `omega` that was saved."""
    dataset = _read_dataset(path)
    names = [
        str(name)
        for name, array in dataset.data_vars.items()
        if "omega" in array.dims and array.dtype.kind == "c"
    ]
    if not names:
        raise FileError(
            f"it holds {listed(dataset.data_vars)}, but no complex array over 'omega'. Save what "
            "frequency_response returns, with .to_netcdf(path, engine='h5netcdf')."
        )
    by_default = keywords.select is None and "reference" in names
    name = "reference" if by_default else names[keywords.choose(names, "array")]
    response = from_dataarray(dataset[name], repr(name))
    if name != "reduced":
        noise, coherence = _noise_and_coherence(dataset, name, response.values.shape)
        response = response._replace(noise=noise, coherence=coherence)
    if _holds_reduction(dataset):
        system = _reduction_members(dataset)["system"]
        return response._replace(dt=system.dt, name=system.name)
    return response._replace(name=None if name.startswith("__xarray") else name)


def _noise_and_coherence(
    dataset: xr.Dataset, name: str, shape: tuple[int, ...]
) -> tuple[RealArray | None, RealArray | None]:
    """The variables or coordinates of those names that go with the response `name`."""
    found = Collected(shape)
    for kind in get_args(Kind):
        if kind in dataset.variables and dataset[kind].dtype.kind in "iuf":
            if set(dataset[kind].dims) <= set(dataset[name].dims):
                # The file was read undecoded, so fill values and packing are still in it.
                decoded = xr.decode_cf(dataset[[kind]], decode_times=False, decode_timedelta=False)
                found.add(kind, kind, frequency_first(decoded[kind]))
            else:
                leave_out(kind, "it has a dimension that the response lacks")
    return found.arrays()

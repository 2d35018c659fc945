"""Handing a file to the module of its format."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import xarray as xr

from mor_fit.common import limits
from mor_fit.common.labels import valid_labels, valid_name
from mor_fit.files import (
    delimited,
    matlab,
    matlab_hdf5,
    matrix_market,
    model_arrays,
    netcdf,
    npz,
    response_arrays,
    touchstone,
    uff,
    xlsx,
)
from mor_fit.files.errors import FileError
from mor_fit.files.formats import Format, format_of
from mor_fit.files.keywords import Keywords
from mor_fit.files.model_arrays import Model
from mor_fit.files.table import table_response
from mor_fit.files.text import read_rows
from mor_fit.files.units import given_units
from mor_fit.files.variables import Variables, chosen_dt, find_scope, not_found
from mor_fit.lti.timebase import Timebase
from mor_fit.sources.arguments import check_dt
from mor_fit.sources.labelled import RawResponse, to_dataarray
from mor_fit.sources.samples import clean_samples

_TABLE_KEYWORDS = ("units", "columns", "decimal")
# Loudspeaker tools write these three columns, often with no header.
_CUSTOMARY_UNITS = {".zma": "Hz,ohm,deg", ".frd": "Hz,dB,deg"}


def model(path: Path, keywords: Keywords, dt: float | bool | None) -> Model:
    """What `read_model` returns."""
    return _model(path, format_of(path), keywords, dt)


def response(path: Path, keywords: Keywords, dt: float | bool | None) -> xr.DataArray:
    """What `read_response` returns."""
    return _labelled(_response(path, format_of(path), keywords), path, dt)


def source(path: Path, keywords: Keywords, dt: float | bool | None) -> Model | xr.DataArray:
    """What `read_source` returns."""
    kind = format_of(path)
    if _holds_model(path, kind, keywords):
        keywords.refuse(_TABLE_KEYWORDS, "a model")
        return _model(path, kind, keywords, dt)
    return _labelled(_response(path, kind, keywords), path, dt)


def reduction(path: Path) -> dict[str, Any]:
    """What `read_reduction` returns."""
    if format_of(path) != "netcdf":
        raise FileError(
            "it is not the netCDF file that Reduction.save writes. For a model or a response, "
            "use read_model or read_response."
        )
    return netcdf.reduction_members(netcdf.read_dataset(path))


def _holds_model(path: Path, kind: Format, keywords: Keywords) -> bool:
    if kind == "netcdf":
        return keywords.select is None and netcdf.holds_reduction(netcdf.read_dataset(path))
    if kind in ("text", "xlsx", "uff", "matrix_market"):
        return kind == "matrix_market"
    with _variables(path, kind) as variables:
        if model_arrays.find_model(variables, keywords.select) is not None:
            return True
        if keywords.columns or find_scope(
            variables, response_arrays.holds_response, keywords.select
        ):
            return False
        raise not_found(variables, f"{model_arrays.WANTED}, nor {response_arrays.WANTED}")


def _variables(path: Path, kind: Format) -> AbstractContextManager[Variables]:
    if kind in ("npz", "mat73"):
        return (npz if kind == "npz" else matlab_hdf5).open_variables(path)
    if kind == "matrix_market":
        return nullcontext(matrix_market.read_variables(path))
    return nullcontext((matlab.read_version_4 if kind == "mat4" else matlab.read_variables)(path))


def _model(path: Path, kind: Format, keywords: Keywords, dt: float | bool | None) -> Model:
    if kind in ("text", "xlsx", "uff"):
        raise FileError(
            "it is not a .mat, .npz, Matrix Market or netCDF file. For a table, or a Touchstone "
            "or UFF file, use read_response."
        )
    if kind == "netcdf":
        keywords.refuse(["select"], "a saved reduction")
        system = netcdf.reduction_members(netcdf.read_dataset(path))["system"]
        system.dt = system.dt if dt is None else chosen_dt(system.dt, dt)
        return system
    with _variables(path, kind) as variables:
        return model_arrays.read_model(variables, keywords, path.stem, dt)


def _response(path: Path, kind: Format, keywords: Keywords) -> RawResponse:
    if kind == "matrix_market":
        raise FileError("it is a matrix or a folder, not a response. For a model, use read_model.")
    if kind == "uff":
        keywords.refuse(["columns", "decimal"], "a UFF file")
        return uff.read_response(path, keywords)
    if kind == "xlsx":
        return table_response(xlsx.read_tables(path, keywords.decimal), keywords)
    if kind == "netcdf":
        keywords.refuse(_TABLE_KEYWORDS, "a netCDF file")
        return netcdf.read_response(netcdf.read_dataset(path), keywords)
    if kind == "text":
        text = read_rows(path)
        if not touchstone.is_touchstone(path, text):
            customary = given_units(_CUSTOMARY_UNITS.get(path.suffix.lower()))
            keywords = replace(keywords, customary=customary)
            return table_response(delimited.read_tables(text, keywords.decimal), keywords)
        keywords.refuse((*_TABLE_KEYWORDS, "select"), "a Touchstone file")
        return touchstone.read_response(path, text)
    keywords.refuse(["decimal"], "a file of arrays")
    with _variables(path, kind) as variables:
        return response_arrays.read_response(variables, keywords)


def _labelled(response: RawResponse, path: Path, dt: float | bool | None) -> xr.DataArray:
    limits.check_channels(len(response.outputs), len(response.inputs), "it")
    if dt is not None or response.dt is not None:
        dt = check_dt(chosen_dt(response.dt, dt))
    return to_dataarray(
        clean_samples(response.omega, response.values, Timebase(dt or 0), path.name),
        inputs=valid_labels(response.inputs, "u"),
        outputs=valid_labels(response.outputs, "y"),
        dt=dt,
        name=valid_name(response.name or path.stem),
    )

"""The readers, which pick a format and name the file in every error."""

import os
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any, TypeAlias

import xarray as xr

from mor_fit import limits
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
    xlsx,
)
from mor_fit.files.errors import FileError
from mor_fit.files.formats import Format, format_of
from mor_fit.files.keywords import Keywords
from mor_fit.files.model_arrays import Model
from mor_fit.files.table import table_response
from mor_fit.files.text import read_text
from mor_fit.files.variables import Variables, chosen_dt, find_scope, not_found
from mor_fit.labels import valid_labels, valid_name
from mor_fit.sampling.arguments import check_dt
from mor_fit.sampling.labelled import RawResponse, to_dataarray
from mor_fit.sampling.samples import clean_samples
from mor_fit.sampling.timebase import Timebase

FilePath: TypeAlias = str | os.PathLike[str]

_TABLE_KEYWORDS = ("units", "columns", "decimal")


def read_model(
    path: FilePath, *, dt: float | bool | None = None, select: str | None = None
) -> Model:
    """Read a state-space model from a .mat, .npz, Matrix Market or netCDF file.

    The matrices are named A, B, C, D and E, and may be sparse. A missing C is Bᵀ, and a missing D
    is zero. A second-order model M x″ + E x′ + K x = B u is brought to first order.

    Parameters
    ----------
    path : str or path
        The format is told from the content. Of a set of Matrix Market files, give any one, or
        their folder.
    dt : float or True, optional
        The timebase, in place of the file's ``Ts`` or ``dt``. With neither it is continuous.
    select : str, optional
        The struct to read, where a .mat file holds several models.

    Returns
    -------
    control.StateSpace or Descriptor
        A `Descriptor` if there is an E, or if A is sparse with over 2,000 states.

    Raises
    ------
    ValueError
        If the file is damaged, too large, a pickle, or holds no real model.

    See Also
    --------
    read_response, load
    """
    keywords = Keywords.checked(None, None, select, None)
    dt = None if dt is None else check_dt(dt)
    with naming(path) as file:
        return _model(file, format_of(file), keywords, dt)


def read_response(
    path: FilePath,
    *,
    units: str | Sequence[str] | None = None,
    columns: str | Sequence[str | None] | None = None,
    select: int | str | None = None,
    decimal: str | None = None,
    dt: float | bool | None = None,
) -> xr.DataArray:
    """Read a frequency response from a table, or a Touchstone, .mat, .npz or netCDF file.

    Tables, as delimited text or .xlsx, are understood by their headings and values, and several
    traces become several outputs. Most files need no keyword. Where one is ambiguous, the error
    names the keyword that settles it.

    Parameters
    ----------
    path : str or path
        The format is told from the content.
    units : str or list of str, optional
        Units that the file leaves out, such as ``"Hz"`` or ``"kHz,dB,deg"``: at most one of Hz,
        kHz, MHz, GHz, mHz, rpm and rad/s, one of dB and linear, and one of deg and rad.
    columns : str or list of str, optional
        A heading for each column, in place of the file's, such as ``"Hz,dB,deg"`` or
        ``"rad/s,-,real,imag"``. A ``"-"`` leaves a column out.
    select : int or str, optional
        The run, sheet or variable to read: its number, counted from 1, or part of its title.
    decimal : {".", ","}, optional
        The decimal mark, where no number proves it.
    dt : float or True, optional
        The timebase of the samples, in place of the file's ``Ts`` or ``dt``.

    Returns
    -------
    xarray.DataArray
        Complex, over (`output`, `input`, `omega`), with `omega` ascending in rad/s. Repeated
        frequencies are averaged, and rows with missing values are left out with a `FitWarning`.

    Raises
    ------
    ValueError
        If the file is ambiguous, damaged, too large or a pickle.

    See Also
    --------
    read_model, load
    """
    keywords = Keywords.checked(units, columns, select, decimal)
    dt = None if dt is None else check_dt(dt)
    with naming(path) as file:
        return _labelled(_response(file, format_of(file), keywords), file, dt)


def read_source(path: FilePath, *, dt: float | bool | None = None, **given: Any) -> Any:
    """The model in a file or, if there is none, its response. Takes `read_response`'s keywords."""
    keywords = Keywords.checked(**dict.fromkeys((*_TABLE_KEYWORDS, "select")) | given)
    dt = None if dt is None else check_dt(dt)
    with naming(path) as file:
        kind = format_of(file)
        if _holds_model(file, kind, keywords):
            keywords.refuse(_TABLE_KEYWORDS, "a model")
            return _model(file, kind, keywords, dt)
        return _labelled(_response(file, kind, keywords), file, dt)


def read_reduction(path: FilePath) -> dict[str, Any]:
    """The members of a saved `Reduction`."""
    with naming(path) as file:
        if format_of(file) != "netcdf":
            raise FileError(
                "it is not the netCDF file that Reduction.save writes. For a model or a response, "
                "use read_model or read_response."
            )
        return netcdf.reduction_members(netcdf.read_dataset(file))


def as_path(path: FilePath) -> Path:
    """`path` as a Path, with ``~`` expanded."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a str or a pathlib.Path, not {type(path).__name__}.")
    return Path(os.path.expanduser(path))


@contextmanager
def naming(path: FilePath) -> Iterator[Path]:
    """The path, with its name put in front of any complaint about the file."""
    file = as_path(path)
    try:
        yield file
    except ValueError as error:
        raise ValueError(f"Cannot read {file}: {error}") from error.__cause__


def _holds_model(path: Path, kind: Format, keywords: Keywords) -> bool:
    if kind == "netcdf":
        return keywords.select is None and netcdf.holds_reduction(netcdf.read_dataset(path))
    if kind in ("text", "xlsx", "matrix_market"):
        return kind == "matrix_market"
    with _variables(path, kind) as variables:
        if find_scope(variables, model_arrays.holds_model, keywords.select) is not None:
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
    if kind in ("text", "xlsx"):
        raise FileError(
            "it is not a .mat, .npz, Matrix Market or netCDF file. For a table or a Touchstone "
            "file, use read_response."
        )
    if kind == "netcdf":
        keywords.refuse(["select"], "a saved reduction")
        system = netcdf.reduction_members(netcdf.read_dataset(path))["system"]
        system.dt = system.dt if dt is None else chosen_dt(system.dt, dt)
        return system
    with _variables(path, kind) as variables:
        scope = find_scope(variables, model_arrays.holds_model, keywords.select)
        if scope is None:
            raise not_found(variables, model_arrays.WANTED)
        if scope is variables:
            keywords.refuse(["select"], "a file whose model is in no struct of that name")
        return model_arrays.build_model(scope, path.stem, dt)


def _response(path: Path, kind: Format, keywords: Keywords) -> RawResponse:
    if kind == "matrix_market":
        raise FileError("it is a matrix or a folder, not a response. For a model, use read_model.")
    if kind == "xlsx":
        return table_response(xlsx.read_tables(path, keywords.decimal), keywords)
    if kind == "netcdf":
        keywords.refuse(_TABLE_KEYWORDS, "a netCDF file")
        return netcdf.read_response(netcdf.read_dataset(path), keywords)
    if kind == "text":
        text = read_text(path)
        if not touchstone.is_touchstone(path, text):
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

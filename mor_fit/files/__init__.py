"""Reading models and responses from files, and saving reductions.

`formats` has the table of formats and a module for each. Those that hold tables hand them to
`table`. Those that hold named arrays hand them, as `variables`, to `model_arrays` or
`response_arrays`. A time record comes from either, through `logs` and `records`.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import control
import xarray as xr

from mor_fit.common import limits
from mor_fit.common.labels import valid_labels, valid_name
from mor_fit.files.disk import FilePath, as_path, check_destination, replacing
from mor_fit.files.errors import FileError, listed, naming
from mor_fit.files.formats import Format, format_of, format_to_write
from mor_fit.files.formats.matrix_market import companions
from mor_fit.files.keywords import KEYWORD_NAMES, Keywords
from mor_fit.files.model_arrays import Model
from mor_fit.files.records import read_record
from mor_fit.files.variables import chosen_dt
from mor_fit.lti.timebase import Timebase
from mor_fit.sources.arguments import check_dt
from mor_fit.sources.descriptor import Descriptor
from mor_fit.sources.labelled import from_dataarray, to_dataarray

__all__ = [
    "as_path",
    "check_destination",
    "check_savable",
    "check_save_path",
    "companions",
    "listed",
    "read_model",
    "read_record",
    "read_reduction",
    "read_response",
    "read_source",
    "replacing",
    "write_reduction",
]


def read_model(
    path: FilePath, *, dt: float | bool | None = None, select: str | None = None
) -> control.StateSpace | Descriptor:
    """Read a state-space model from a .mat, .npz, Matrix Market or netCDF file.

    The matrices are named A, B, C, D and E, and may be sparse. A missing C is Bᵀ, and a missing D
    is zero. A second-order model M x″ + E x′ + K x = B u is brought to first order. A variable
    that is left out, though it could be part of the model, is named in a `FitWarning`.

    Parameters
    ----------
    path : str or path
        The format is told from the content. Of a set of Matrix Market files, give any one, or
        their folder.
    dt : float or True, optional
        The timebase, in place of the file's ``Ts`` or ``dt``. With neither it is continuous.
    select : str, optional
        The struct to read, where a .mat file holds several models; the variables to use, as in
        ``"A=Ad,B=Bd"``, with ``"E=-"`` to leave one out; or both, as in ``"plant,C=Cy"``.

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
    keywords, dt = Keywords.checked(select=select), _checked(dt)
    with naming(as_path(path)) as file:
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
    """Read a response from a table or a Touchstone, UFF, .mat, .npz or netCDF file.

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
        The run, sheet, record or variable: its number, counted from 1, or part of its title.
    decimal : {".", ","}, optional
        The decimal mark, where no number proves it.
    dt : float or True, optional
        The timebase of the samples, in place of the file's ``Ts`` or ``dt``.

    Returns
    -------
    xarray.DataArray
        Complex, over (`output`, `input`, `omega`), with `omega` ascending in rad/s. Repeated
        frequencies are averaged, and rows with missing values are left out with a `FitWarning`.
        The file's `noise` or `coherence`, if it has one, is a coordinate. For an electrical
        network, the attrs `network_parameters` and `reference_impedance` say what the values are.

    Raises
    ------
    ValueError
        If the file is ambiguous, damaged, too large or a pickle.

    See Also
    --------
    read_model, load
    """
    keywords, dt = Keywords.checked(units, columns, select, decimal), _checked(dt)
    with naming(as_path(path)) as file:
        return _response(file, format_of(file), keywords, dt)


def read_source(path: FilePath, *, dt: float | bool | None = None, **given: Any) -> Any:
    """The model in a file or, if there is none, its response. Takes `read_response`'s keywords."""
    keywords, dt = Keywords.checked(**given), _checked(dt)
    with naming(as_path(path)) as file:
        kind = format_of(file)
        holds_model = kind.holds_model(file, keywords) if kind.holds_model else kind.read_model
        return (_model if holds_model else _response)(file, kind, keywords, dt)


def read_reduction(path: FilePath) -> dict[str, Any]:
    """The members of a saved `Reduction`."""
    with naming(as_path(path)) as file:
        if read := format_of(file).read_reduction:
            return read(file)
        raise FileError(
            "it is not the netCDF file that Reduction.save writes. For a model or a response, "
            "use read_model or read_response."
        )


def check_save_path(path: FilePath) -> Path:
    """`path`, if a reduction can be saved there."""
    file = as_path(path)
    format_to_write(file)
    check_destination(file)
    return file


def check_savable(path: FilePath, source: Any) -> None:
    """Refuse what was read from a file, if the format of `path` could not hold a model of it."""
    if check := format_to_write(as_path(path)).check_source:
        if isinstance(source, xr.DataArray):
            samples = from_dataarray(source, "source")
            check(samples.network, bool(samples.dt))
        else:  # a model or a time record, which does not say what its signals are
            check(None, False)


def write_reduction(path: FilePath, members: dict[str, Any]) -> None:
    """Save the members of a `Reduction`, in the format that the suffix names."""
    file = as_path(path)
    write = format_to_write(file).write
    assert write is not None
    with replacing(file) as temporary:
        write(temporary, members | {"stem": file.stem})


def _model(path: Path, kind: Format, keywords: Keywords, dt: float | bool | None) -> Model:
    if kind.read_model is None:
        raise FileError(
            f"it is {kind.name}, which holds no model. For a response, use read_response."
        )
    keywords.refuse([name for name in KEYWORD_NAMES if name != "select"], "a model")
    return kind.read_model(path, keywords, dt)


def _response(
    path: Path, kind: Format, keywords: Keywords, dt: float | bool | None
) -> xr.DataArray:
    if kind.read_response is None:
        raise FileError(f"it is {kind.name}, which holds no response. For a model, use read_model.")
    keywords.refuse([name for name in KEYWORD_NAMES if name not in kind.keywords], kind.name)
    response = kind.read_response(path, keywords)
    limits.check_channels(len(response.outputs), len(response.inputs), "it")
    if dt is not None or response.dt is not None:
        dt = check_dt(chosen_dt(response.dt, dt))
    return to_dataarray(
        response.cleaned(Timebase(dt or 0), path.name),
        inputs=valid_labels(response.inputs, "u"),
        outputs=valid_labels(response.outputs, "y"),
        dt=dt,
        name=valid_name(response.name or path.stem),
        network=response.network,
    )


def _checked(dt: Any) -> float | bool | None:
    return None if dt is None else check_dt(dt)

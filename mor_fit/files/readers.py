"""The readers, which name the file in every error.

The formats are imported on first use, to keep ``import mor_fit`` quick.
"""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import control
import xarray as xr

from mor_fit.exceptions import FitWarning
from mor_fit.files.keywords import Keywords
from mor_fit.sources.arguments import check_dt
from mor_fit.sources.descriptor import Descriptor

FilePath: TypeAlias = str | os.PathLike[str]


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
    from mor_fit.files import dispatch

    keywords, dt = Keywords.checked(select=select), _checked(dt)
    with _naming(path) as file:
        return dispatch.model(file, keywords, dt)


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

    Raises
    ------
    ValueError
        If the file is ambiguous, damaged, too large or a pickle.

    See Also
    --------
    read_model, load
    """
    from mor_fit.files import dispatch

    keywords, dt = Keywords.checked(units, columns, select, decimal), _checked(dt)
    with _naming(path) as file:
        return dispatch.response(file, keywords, dt)


def read_source(path: FilePath, *, dt: float | bool | None = None, **given: Any) -> Any:
    """The model in a file or, if there is none, its response. Takes `read_response`'s keywords."""
    from mor_fit.files import dispatch

    keywords, dt = Keywords.checked(**given), _checked(dt)
    with _naming(path) as file:
        return dispatch.source(file, keywords, dt)


def read_reduction(path: FilePath) -> dict[str, Any]:
    """The members of a saved `Reduction`."""
    from mor_fit.files import dispatch

    with _naming(path) as file:
        return dispatch.reduction(file)


def as_path(path: FilePath) -> Path:
    """`path` as a Path, with ``~`` expanded."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a str or a pathlib.Path, not {type(path).__name__}.")
    return Path(os.path.expanduser(path))


@contextmanager
def _naming(path: FilePath) -> Iterator[Path]:
    """The path, with its name put in front of any complaint about the file."""
    file = as_path(path)
    try:
        yield file
    except ValueError as error:
        raise ValueError(f"Cannot read {file}: {error}") from error.__cause__
    except (OSError, FitWarning):  # the first names the file; the second was made an error
        raise
    except Exception as error:
        raise ValueError(
            f"Cannot read {file}: its content is not laid out as expected "
            f"({type(error).__name__}: {error}). Export it again, or pass its arrays."
        ) from error


def _checked(dt: Any) -> float | bool | None:
    return None if dt is None else check_dt(dt)

"""A response from named arrays."""

from dataclasses import replace
from typing import Any

import numpy as np

from mor_fit.common.arrays import Array, RealArray
from mor_fit.files.errors import FileError, listed, quoted
from mor_fit.files.keywords import Keywords
from mor_fit.files.noise import Collected, coherence_scale, leave_out, owner, parse_label
from mor_fit.files.quantities import RADIANS_A_SECOND
from mor_fit.files.table import run_response
from mor_fit.files.table.headings import Heading, parse_heading
from mor_fit.files.table.runs import Column, Run
from mor_fit.files.table.scales import Scales
from mor_fit.files.variables import (
    Variables,
    find_scope,
    first_of,
    not_found,
    signal_names,
    stored_dt,
)
from mor_fit.sources.labelled import RawResponse

# Completes "it holds ..., but not ..." in messages.
WANTED = (
    "a response: frequencies named omega or freq_hz, and a complex array. For one table of "
    "numbers, name its columns, as in columns='Hz,dB,deg'"
)
# Names of an array of points s = jω.
_POINTS = ("s", "pts", "points", "jw")


def holds_response(variables: Variables) -> bool:
    """Whether an array is named as frequencies are."""
    return any(name in _POINTS or parse_heading(name).role == "frequency" for name in variables)


def read_response(variables: Variables, keywords: Keywords) -> RawResponse:
    """The response at the file's top level or in one of its structs."""
    if keywords.columns is not None:
        return _from_matrix(_arrays(variables), keywords)._replace(dt=stored_dt(variables))
    scope = find_scope(variables, holds_response, keywords.select)
    if scope is None:
        raise not_found(variables, WANTED)
    if scope is not variables and keywords.select in variables:
        keywords = replace(keywords, select=None)
    return _from_named(scope, keywords)._replace(dt=stored_dt(scope))


def _from_named(variables: Variables, keywords: Keywords) -> RawResponse:
    """The complex array that has a value for each frequency, or else vectors as a table."""
    arrays = _arrays(variables)
    sweeps = {name: column for name in arrays if (column := _sweep(name, arrays[name]))}
    if not sweeps:
        raise not_found(variables, WANTED)
    count = max(len(column.values) for column in sweeps.values())
    frequencies = [column for column in sweeps.values() if len(column.values) == count]
    arrays = {name: a for name, a in arrays.items() if count in a.shape and name not in sweeps}
    names = [name for name, array in arrays.items() if np.iscomplexobj(array)]
    if not names:
        columns = [_column(name, array) for name, array in arrays.items() if array.size == count]
        if all(column is None or column.only_describes for column in columns):
            raise FileError(
                f"it holds {listed(variables)}, but no complex array with a value for each of its "
                f"{count} frequencies. Save the response as one, such as mag .* exp(1i * phase)."
            )
        keywords.refuse(["select"], "vectors that make one table")
        return run_response(Run("", [*frequencies, *filter(None, columns)]), keywords)
    if len(names) > 1 and keywords.select is None and all(arrays[n].size == count for n in names):
        values, outputs = np.stack([arrays[name].reshape(-1, 1) for name in names], axis=1), names
        places: dict[str, int | slice] = {name: row for row, name in enumerate(names)}
    else:
        name = names[keywords.choose(names, "array")]
        values = _frequency_first(arrays[name], count, name)
        outputs = signal_names(variables, "output", values.shape[1])
        places = {name: slice(None)}
    with np.errstate(all="ignore"):
        omega = Scales(Run("", frequencies), keywords).omega
    inputs = signal_names(variables, "input", values.shape[2])
    described = _noise_and_coherence(arrays, names, places, values.shape)
    return RawResponse(omega, values, inputs, outputs, None, None, *described)


def _noise_and_coherence(
    arrays: dict[str, Array],
    responses: list[str],
    places: dict[str, int | slice],
    shape: tuple[int, ...],
) -> tuple[RealArray | None, RealArray | None]:
    """Of the file's complex `responses`, those in `places` were read, and became those outputs."""
    found = Collected(shape)
    for name, array in arrays.items():
        if name in responses or not (label := parse_label(name, responses)):
            continue
        index = owner(label, name, responses)
        if index is None or responses[index] not in places:
            continue
        scale = coherence_scale(label.unit) if label.kind == "coherence" else 1.0
        if scale is None or (label.kind == "noise" and label.unit):
            leave_out(name, "its unit is not clear")
        elif (values := _aligned(array, shape)) is None:
            leave_out(name, f"its shape {array.shape} does not match the response's")
        else:
            found.add(label.kind, name, scale * values, places[responses[index]])
    return found.arrays()


def _aligned(array: Array, shape: tuple[int, ...]) -> Array | None:
    """The array with a value for each entry, each output or all, broadcasting to (N, p, m)."""
    if array.size == shape[0]:
        return array.reshape(-1, 1, 1)
    try:
        array = _frequency_first(array, shape[0], "")
    except FileError:
        return None
    return array if array.shape in (shape, (*shape[:2], 1)) else None


def _arrays(variables: Variables) -> dict[str, Array]:
    loaded = {name: _numbers(first_of(variables, name)) for name in variables}
    return {name: array for name, array in loaded.items() if array is not None}


def _numbers(value: Any) -> Array | None:
    """A numeric array, with a cell of equal matrices stacked along a first axis."""
    if not isinstance(value, np.ndarray):
        return None
    if value.dtype == object:
        cells = list(value.ravel())
        plain = all(isinstance(cell, np.ndarray) and cell.dtype.kind in "iufc" for cell in cells)
        return np.stack(cells) if plain and len({cell.shape for cell in cells}) == 1 else None
    return value if value.dtype.kind in "iufc" else None


def _sweep(name: str, array: Array) -> Column | None:
    """The array as frequencies, if it is a vector that is named so or lies on the axis s = jω."""
    if array.ndim == 0 or array.size != max(array.shape):
        return None
    values, heading = array.ravel(), parse_heading(name)
    if np.iscomplexobj(values) and values.imag.any():
        on_axis = (name in _POINTS or heading.role == "frequency") and not values.real.any()
        points = Heading(name, "frequency", RADIANS_A_SECOND, named=True)
        return Column(points, values.imag.astype(float)) if on_axis else None
    return Column(heading, values.real.astype(float)) if heading.role == "frequency" else None


def _column(name: str, array: Array) -> Column | None:
    if np.iscomplexobj(array):
        return Column(Heading(name), array.ravel().astype(complex))
    heading = parse_heading(name)
    return (
        Column(heading, array.ravel().astype(float)) if heading.role or parse_label(name) else None
    )


def _frequency_first(array: Array, count: int, name: str) -> Array:
    """(N, p, m) from NumPy's (N, p, m), MATLAB's (p, m, N), or a column or row for each output."""
    ends = {axis % array.ndim for axis in (0, -1) if array.shape[axis] == count}
    if array.ndim > 3 or len(ends) != 1:
        raise FileError(
            f"{quoted(name)} has shape {array.shape}, so its axis of {count} frequencies is not "
            "clear. Save it with them first or last, and no other end of that length."
        )
    array = np.moveaxis(array, ends.pop(), 0)
    return array.reshape(array.shape + (1,) * (3 - array.ndim))


def _from_matrix(arrays: dict[str, Array], keywords: Keywords) -> RawResponse:
    """A table saved as one matrix, whose columns the caller names."""
    texts = keywords.columns or ()
    names = [name for name, array in arrays.items() if array.shape[1:] == (len(texts),)]
    if not names:
        raise FileError(f"columns has {len(texts)} headings, but no matrix has as many columns.")
    matrix = arrays[names[keywords.choose(names, "table")]]
    found = [
        _sweep(text, values) or _column(text, values if values.imag.any() else values.real)
        for text, values in zip(texts, matrix.T, strict=True)
        if text not in ("", "-")
    ]
    run = Run("", [column for column in found if column])
    if not any(column.heading.role == "frequency" for column in run.columns):
        raise FileError("columns must name a column of frequencies, as in columns='Hz,dB,deg'.")
    return run_response(run, keywords)

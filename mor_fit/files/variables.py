"""The named arrays of a file, loaded only when asked for, and the checks of those in HDF5."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np

from mor_fit.common import limits
from mor_fit.exceptions import warn
from mor_fit.files.errors import FileError, listed, quoted

Kind: TypeAlias = Literal["array", "struct", "object"]

SAMPLE_TIMES = ("Ts", "dt", "ts", "TS")  # names of the sampling period, in order of precedence
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"

_STRUCT_DEPTH = 4  # levels of inner structs that are searched; collections of models use two
_EXPORTS = (
    "For a model, run [A,B,C,D,E,Ts] = dssdata(sys); save('model.mat','A','B','C','D','E','Ts'). "
    "For an frd, run [H,w,Ts] = frdata(chgFreqUnit(sys,'rad/s')); "
    "save('response.mat','H','w','Ts')."
)


@dataclass(frozen=True)
class Variable:
    """`load` gives an array, a sparse matrix, a struct's `Variables` or an object's class."""

    load: Callable[[], Any]
    kind: Kind = "array"
    shape: tuple[int, ...] = ()  # of an array, known without loading it

    @classmethod
    def holding(cls, value: Any, kind: Kind = "array") -> "Variable":
        """A variable that is loaded already."""
        return cls(lambda: value, kind, getattr(value, "shape", ()))


Variables: TypeAlias = dict[str, Variable]


def find_scope(
    variables: Variables, wanted: Callable[[Variables], bool], select: int | str | None
) -> Variables | None:
    """The file's top level if that holds what is wanted, or else the one struct that does."""
    if select in variables and variables[str(select)].kind == "struct":
        variables = {str(select): variables[str(select)]}
    elif wanted(variables):
        return variables
    found = {name: fields for name, fields in _structs(variables) if wanted(fields)}
    if len(found) > 1:
        raise FileError(
            f"it holds several structs that could be meant: {listed(found)}. "
            f"Choose one with select={quoted(next(iter(found)))}."
        )
    return next(iter(found.values()), None)


def _structs(variables: Variables) -> Iterator[tuple[str, Variables]]:
    for name, variable in variables.items():
        if variable.kind == "struct":
            yield name, _flattened(variable.load(), _STRUCT_DEPTH)


def _flattened(fields: Variables, depth: int) -> Variables:
    """A struct's fields with those of its inner structs, as SuiteSparse keeps B in `aux`."""
    inner: Variables = {}
    for variable in fields.values():
        if variable.kind == "struct" and depth:
            inner |= _flattened(variable.load(), depth - 1)
    return inner | fields


def not_found(variables: Variables, what: str) -> FileError:
    """The error for a file that does not hold `what`."""
    inner = {f"{s}.{name}": v for s, fields in _structs(variables) for name, v in fields.items()}
    for name, variable in (variables | inner).items():
        if variable.kind == "object":
            return FileError(
                f"{quoted(name)} is a MATLAB {quoted(variable.load())} object, which only MATLAB "
                f"can read. Export its arrays. {_EXPORTS}"
            )
    return FileError(f"it holds {listed(variables | inner)}, but not {what}.")


def first_of(variables: Variables, *names: str) -> Any:
    """The first of these arrays that is there and not empty, or None."""
    for name in names:
        if name in variables and variables[name].kind == "array":
            value = variables[name].load()
            if 0 not in value.shape:
                return value
    return None


def signal_names(variables: Variables, kind: str, count: int) -> list[str]:
    """The names of the inputs or outputs: blank, unless the file has one for each."""
    stored = first_of(variables, f"{kind}s", f"{kind.title()}Name")
    if isinstance(stored, np.ndarray) and stored.size == count and stored.dtype.kind in "OU":
        texts = [np.ravel(cell) for cell in stored.ravel()]
        return [str(text[0]) if text.size and text.dtype.kind == "U" else "" for text in texts]
    return [""] * count


def stored_dt(variables: Variables) -> float | bool | None:
    """The file's `Ts` or `dt`, or None. MATLAB's −1 is discrete time with no period given."""
    value = first_of(variables, *SAMPLE_TIMES)
    if value is None:
        return None
    if not isinstance(value, np.ndarray) or value.size != 1 or value.dtype.kind not in "biuf":
        raise FileError("its sample time, Ts or dt, is not one real number. Save it as one.")
    period = value.item()
    if period is True or period == -1:
        return True
    if not 0 <= period < np.inf:
        raise FileError(f"its sample time is {period}. Save 0 for continuous time, or the period.")
    return float(period) or 0


def chosen_dt(stored: float | bool | None, given: float | bool | None) -> float | bool:
    """The caller's timebase if there is one, or else the file's."""
    if given is None:
        return stored or 0
    if stored is not None and stored is not True and stored != given:
        warn(f"dt={given} replaces the file's sample time, {stored}; nothing is resampled.")
    return given


def hdf5_members(group: Any) -> dict[str, Any]:
    """An HDF5 group's own members. A link could lead to any other file, and is refused."""
    import h5py

    for name in group:
        if not isinstance(group.get(name, getlink=True), h5py.HardLink):
            raise FileError(f"{quoted(name)} is a link. Save the data in the file itself.")
    return dict(group.items())


def check_hdf5_dataset(dataset: Any, name: str) -> int:
    """Refuse a dataset that is too large or lies in another file, and give its size in bytes."""
    if dataset.external or dataset.is_virtual:
        raise FileError(f"{quoted(name)} is stored in another file. Save the data in this one.")
    limits.check_array(tuple(dataset.shape or ()), quoted(name))
    limits.check_array(tuple(dataset.chunks or ()), f"a chunk of {quoted(name)}")
    size = (dataset.size or 0) * dataset.dtype.itemsize
    limits.check_bytes(size, quoted(name))
    return int(size)

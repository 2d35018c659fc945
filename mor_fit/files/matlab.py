"""MAT-files up to version 7, read through SciPy, and the export of a model for MATLAB's `ss`."""

import io
from functools import cache, partial
from pathlib import Path
from typing import Any

import control
import numpy as np
import scipy.sparse

from mor_fit.common import limits
from mor_fit.files import mat_layout
from mor_fit.files.errors import decoding, quoted
from mor_fit.files.variables import Variable, Variables

_FORMAT = "a MAT-file"


def read_variables(path: Path) -> Variables:
    """The variables of a file of version 5 to 7."""
    with decoding(_FORMAT):
        return {entry.header.name: _variable(entry) for entry in mat_layout.entries(path)}


def read_version_4(path: Path) -> Variables:
    """The variables of a version 4 file, which some instruments and Modelica tools write."""
    import scipy.io

    # From memory, a read of more bytes than the file has allocates nothing.
    content = io.BytesIO(path.read_bytes())
    with decoding(_FORMAT):
        for name, shape, kind in scipy.io.whosmat(content):
            limits.check_array(tuple(map(int, shape)), quoted(name), sparse=kind == "sparse")
        return {name: _wrapped(value) for name, value in scipy.io.loadmat(content).items()}


def _variable(entry: mat_layout.Entry) -> Variable:
    header = entry.header
    if header.array_class in (mat_layout.OBJECT, mat_layout.OPAQUE, mat_layout.FUNCTION):
        return Variable.holding(header.class_name or "function_handle", "object")
    is_struct = header.array_class == mat_layout.STRUCT and header.shape == (1, 1)
    return Variable(cache(partial(_load, entry)), "struct" if is_struct else "array", header.shape)


def _load(entry: mat_layout.Entry) -> Any:
    import scipy.io

    with decoding(_FORMAT):
        value = scipy.io.loadmat(io.BytesIO(entry.checked_file()))[entry.header.name]
        if entry.header.array_class == mat_layout.STRUCT and not value.dtype.names:
            return {} if value.shape == (1, 1) else value
        return _wrapped(value).load()


def _wrapped(value: Any) -> Variable:
    if scipy.sparse.issparse(value):
        value = scipy.sparse.csc_array(value)
        value.check_format(full_check=True)  # an index out of range would crash later
        return Variable.holding(value)
    if class_name := _class_name(value):
        return Variable.holding(class_name, "object")
    if value.dtype.names and value.size == 1:
        fields = {name: _field(value[name].item()) for name in value.dtype.names}
        return Variable.holding(fields, "struct")
    return Variable.holding(value)


def _field(value: Any) -> Variable:
    """A struct's field. A cell of objects counts as an object."""
    is_cell = isinstance(value, np.ndarray) and value.dtype == object and value.size > 0
    name = _class_name(value.flat[0]) if is_cell else ""
    return Variable.holding(name, "object") if name else _wrapped(value)


def _class_name(value: Any) -> str:
    """The class of a MATLAB object, or "" for plain data."""
    from scipy.io.matlab import MatlabFunction, MatlabObject, MatlabOpaque

    if isinstance(value, MatlabOpaque):
        # SciPy's names for the fields vary with its version. The class is the last text in them.
        name = [field for field in value.item() if isinstance(field, bytes | str)][-1]
        return name.decode("latin-1") if isinstance(name, bytes) else name
    if isinstance(value, MatlabObject):
        return str(value.classname)
    return "function_handle" if isinstance(value, MatlabFunction) else ""


def write_model(path: Path, system: control.StateSpace) -> None:
    """Write what MATLAB's `ss(A, B, C, D, Ts)` takes, and the signal names."""
    import scipy.io

    contents = {name: getattr(system, name) for name in "ABCD"} | {
        "Ts": -1.0 if system.dt is True else float(system.dt or 0),
        "InputName": np.array(system.input_labels, object),
        "OutputName": np.array(system.output_labels, object),
    }
    with path.open("wb") as file:
        scipy.io.savemat(file, contents, oned_as="column")

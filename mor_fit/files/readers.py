"""The public readers, which pick a format and name the file in every error."""

import os
from contextlib import nullcontext
from pathlib import Path

from mor_fit.files import matlab, matlab_hdf5, npz
from mor_fit.files.formats import format_of
from mor_fit.files.model_arrays import WANTED, Model, build_model, holds_model
from mor_fit.files.variables import find_scope, not_found


def read_model(path: str | os.PathLike[str], *, dt: float | bool | None = None) -> Model:
    """Read a state-space model from a .mat or .npz file."""
    path = Path(path)
    kind = format_of(path)
    if kind in ("npz", "mat73"):
        opened = (npz if kind == "npz" else matlab_hdf5).open_variables(path)
    else:
        opened = nullcontext(matlab.read_variables(path))
    with opened as variables:
        scope = find_scope(variables, holds_model, None)
        if scope is None:
            raise not_found(variables, WANTED)
        return build_model(scope, path.stem, dt)


read_source = read_model

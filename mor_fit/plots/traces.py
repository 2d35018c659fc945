"""The chosen channels of a Dataset of responses, as plain arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from mor_fit.common.arrays import ComplexArray, RealArray
from mor_fit.plots.curves import drawable

_DIMENSIONS = ("output", "input", "omega")


@dataclass(frozen=True)
class Traces:
    """`values` is (1 + models, p, m, N), the reference first; `omega` is positive and rising."""

    omega: RealArray
    values: ComplexArray
    names: list[str]
    outputs: list[str]
    inputs: list[str]
    sampled: bool

    @classmethod
    def of(cls, response: xr.Dataset, outputs: Any, inputs: Any) -> "Traces":
        """Read `Reduction.response`, the result of `compare`, or a selection from either."""
        if not isinstance(response, xr.Dataset) or not {"reference", "reduced"} <= set(response):
            raise TypeError(
                "response must be a Dataset with 'reference' and 'reduced', such as "
                f"Reduction.response or the result of compare; got {type(response).__name__}."
            )
        if "model" not in response.coords:
            response = response.assign_coords(model="reduced")
        reference = _with_dimensions(response["reference"], _DIMENSIONS)
        reduced = _with_dimensions(response["reduced"], ("model", *_DIMENSIONS))
        names = {dim: [str(name) for name in reduced[dim].values] for dim in reduced.dims[:3]}
        rows = _positions(outputs, names["output"], "outputs")
        columns = _positions(inputs, names["input"], "inputs")
        omega = np.asarray(reference["omega"], float)
        points = drawable(omega)
        chosen = np.ix_(np.array(rows), np.array(columns), points)
        return cls(
            omega[points],
            np.stack([values[chosen] for values in (reference.values, *reduced.values)]),
            ["reference", *names["model"]],
            [names["output"][k] for k in rows],
            [names["input"][k] for k in columns],
            bool(response.attrs.get("sampled", False)),
        )

    @property
    def differences(self) -> ComplexArray:
        """Each model less the reference, (models, p, m, N)."""
        with np.errstate(invalid="ignore"):
            return self.values[1:] - self.values[0]


def _with_dimensions(array: xr.DataArray, dimensions: tuple[str, ...]) -> xr.DataArray:
    """Put back the dimensions that selecting one label has dropped."""
    missing = [name for name in dimensions if name not in array.dims]
    return array.expand_dims(missing).transpose(*dimensions)


def _positions(chosen: Any, names: list[str], argument: str) -> list[int]:
    if chosen is None:
        return list(range(len(names)))
    items = [chosen] if isinstance(chosen, str) or not np.iterable(chosen) else list(chosen)
    if not items:
        raise ValueError(f"{argument} is empty. Name at least one signal, or leave it out.")
    return [_position(item, names, argument) for item in items]


def _position(item: Any, names: list[str], argument: str) -> int:
    if isinstance(item, str) and item in names:
        return names.index(item)
    if isinstance(item, int | np.integer) and -len(names) <= item < len(names):
        return int(item) % len(names)
    known = ", ".join(map(repr, names[:8])) + (", ..." if len(names) > 8 else "")
    raise ValueError(
        f"{argument} has {item!r}, which is none of the {argument}. "
        f"Give names ({known}) or indices from 0 to {len(names) - 1}."
    )

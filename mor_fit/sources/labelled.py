"""Conversion of samples to and from an `xarray.DataArray`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mor_fit.common import limits
from mor_fit.common.arrays import Array
from mor_fit.common.labels import default_labels, valid_labels
from mor_fit.lti.timebase import Timebase
from mor_fit.sources.network import NetworkParameters, network_attrs, stored_network
from mor_fit.sources.samples import Samples, clean_samples

_DIMENSIONS = ("output", "input", "omega")
_HERTZ = ("hz", "khz", "mhz", "ghz", "hertz")
# netCDF has no booleans, so dt=True is written as a period of 1 with this attribute beside it.
_NO_PERIOD = "dt_unspecified"


class RawResponse(NamedTuple):
    """Fixed samples as they were given, with `values` shaped (N, p, m)."""

    omega: Array
    values: Array
    inputs: list[str]
    outputs: list[str]
    dt: Any
    name: object
    noise: Array | None = None  # broadcasts to the shape of `values`, as `coherence` does
    coherence: Array | None = None
    exposure: Array | None = None  # see `Source.exposure`
    network: NetworkParameters | None = None

    def cleaned(self, timebase: Timebase, argument: str) -> Samples:
        """These samples checked, sorted and with repeats averaged."""
        return clean_samples(
            self.omega, self.values, timebase, argument, noise=self.noise, coherence=self.coherence
        )


def to_dataarray(
    samples: Samples,
    *,
    inputs: Sequence[str],
    outputs: Sequence[str],
    dt: float | bool | None,
    name: str | None = None,
    network: NetworkParameters | None = None,
) -> xr.DataArray:
    """`samples` over (output, input, omega). With ``dt=None`` the array carries no timebase."""
    omega = ("omega", np.array(samples.omega), {"units": "rad/s", "long_name": "frequency"})
    coords: dict[str, Any] = {"output": list(outputs), "input": list(inputs), "omega": omega}
    for key, given in ("noise", samples.noise), ("coherence", samples.coherence):
        if given is not None:
            coords[key] = _DIMENSIONS, given.transpose(1, 2, 0).copy()
    return xr.DataArray(
        samples.values.transpose(1, 2, 0).copy(),
        dims=_DIMENSIONS,
        coords=coords,
        attrs=timebase_attrs(dt) | network_attrs(network, inputs, outputs),
        name=name,
    )


def timebase_attrs(dt: float | bool | None) -> dict[str, Any]:
    """The attributes that record `dt`, in a form that netCDF can hold."""
    if dt is None:
        return {}
    return {"dt": 1.0, _NO_PERIOD: 1} if dt is True else {"dt": float(dt) or 0}


def stored_dt(array: xr.DataArray) -> Any:
    """The `dt` that `timebase_attrs` recorded, unchecked, or None if there is none."""
    dt = array.attrs.get("dt")
    return True if array.attrs.get(_NO_PERIOD) and dt == 1 else dt


def from_dataarray(array: xr.DataArray, argument: str) -> RawResponse:
    """The contents of a DataArray whose dimensions are `omega` and any of `output` and `input`."""
    _check_layout(array, argument)
    count, p, m = (array.sizes.get(dimension, 1) for dimension in ("omega", "output", "input"))
    limits.check_values(count, p * m, argument)
    inputs, outputs = _labels(array, "input", "u"), _labels(array, "output", "y")
    return RawResponse(
        array["omega"].values,
        frequency_first(array),
        inputs,
        outputs,
        stored_dt(array),
        array.name,
        _numeric_coordinate(array, "noise"),
        _numeric_coordinate(array, "coherence"),
        network=stored_network(array.attrs, inputs, outputs, argument),
    )


def frequency_first(array: xr.DataArray) -> Array:
    """The values over (omega, output, input), with length 1 for a dimension that is absent."""
    return array.variable.set_dims(("omega", "output", "input")).values


def _numeric_coordinate(array: xr.DataArray, name: str) -> Array | None:
    # Text or a flag under such a name labels the measurement, as in noise="high".
    if name not in array.coords or array[name].dtype.kind not in "iufc":
        return None
    return frequency_first(array[name])


def _check_layout(array: xr.DataArray, argument: str) -> None:
    if "omega" not in array.dims or not set(array.dims) <= set(_DIMENSIONS):
        raise ValueError(
            f"{argument} has dimensions {array.dims}, but needs 'output', 'input' and 'omega' in "
            "any order, or 'omega' alone. Use .rename() or .sel()."
        )
    if "omega" not in array.coords:
        raise ValueError(
            f"{argument} has no 'omega' coordinate. Give the frequencies in rad/s with "
            ".assign_coords(omega=...)."
        )
    units = str(array["omega"].attrs.get("units", ""))
    if units.strip().lower() in _HERTZ:
        raise ValueError(
            f"{argument}'s omega has units of {units}, but must be in rad/s. Multiply hertz by "
            "2 pi and change the attribute."
        )


def _labels(array: xr.DataArray, dimension: str, prefix: str) -> list[str]:
    count = array.sizes.get(dimension, 1)
    names = np.atleast_1d(array[dimension].values) if dimension in array.coords else np.empty(0)
    if names.dtype.kind in "OSTU" and names.shape == (count,):
        return valid_labels(names, prefix)
    return default_labels(count, prefix)

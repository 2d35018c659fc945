"""Models beside their reference, as labelled responses and errors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from mor_fit.arrays import ComplexArray, RealArray
from mor_fit.gains import largest_gain, ratio

_CHANNELS = ("output", "input")
_RESPONSE = (*_CHANNELS, "omega")
_ROUNDING = 1e-14  # of the largest channel's peak: a channel below this is zero


def response_dataset(
    omega: RealArray,
    reference: ComplexArray,
    reduced: ComplexArray,
    *,
    inputs: Sequence[str],
    outputs: Sequence[str],
    dt: float | bool,
    sampled: bool,
) -> xr.Dataset:
    """One model beside its reference, both (N, p, m), which are held and not copied.

    `sampled` says that the reference is fixed samples, to be drawn as dots.
    """
    with np.errstate(invalid="ignore"):
        difference = reference - reduced
    timebase = {"dt": float(dt)}
    variables: dict[str, Any] = {
        "reference": (_RESPONSE, reference.transpose(1, 2, 0), timebase),
        "reduced": (_RESPONSE, reduced.transpose(1, 2, 0), timebase),
        "error": ("omega", largest_gain(difference), {"long_name": "error"}),
        "channel_error": (
            _CHANNELS,
            _channel_error(reference, difference),
            {"long_name": "peak error over the channel's peak", "units": "1"},
        ),
    }
    coords = {
        "output": list(outputs),
        "input": list(inputs),
        "omega": ("omega", omega, {"long_name": "frequency", "units": "rad/s"}),
    }
    return xr.Dataset(variables, coords, {**timebase, "sampled": int(sampled)})


def _channel_error(reference: ComplexArray, difference: ComplexArray) -> RealArray:
    """Each channel's peak error over its own peak, or over the largest if the channel is zero."""
    peaks, errors = _channel_peaks(reference), _channel_peaks(difference)
    rounding = _ROUNDING * peaks.max()
    zero = (peaks == 0) | ((peaks <= rounding) & (errors > peaks))
    return ratio(errors, np.where(zero, peaks.max(), peaks))


def _channel_peaks(values: ComplexArray) -> RealArray:
    sizes = np.abs(values)
    return sizes.max(axis=0, initial=0, where=np.isfinite(sizes))

"""Checks of the arguments that say where, and in which timebase, to sample."""

import math
import numbers
from typing import Any

import numpy as np

from mor_fit.common import limits
from mor_fit.common.arrays import Array, RealArray
from mor_fit.lti.timebase import Timebase

# A grid that ends at the Nyquist frequency may pass it by rounding, single precision included.
_NYQUIST_SLACK = 2e-7
# Periods this close, relative to their size, differ only by rounding, like 0.1 + 0.2 and 0.3.
_SAME_PERIOD = 1e-12


def numeric_array(value: Any, argument: str) -> Array:
    """`value` as an array of numbers, real or complex. An array is not copied."""
    if np.ma.is_masked(value):
        value = np.ma.filled(value * 1.0, np.nan)
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{argument} is ragged: give rows of equal length.") from None
    if array.dtype.kind == "O" and array.size <= limits.MAX_VALUES:
        array = _unboxed(array)
    if array.dtype.kind not in "biufc":
        found = f"an array of {array.dtype}" if array.ndim else type(value).__name__
        raise TypeError(f"{argument} must hold numbers, not {found}.")
    return array


def _unboxed(array: Array) -> Array:
    """An array of Python objects as floats or complex numbers, if they all are numbers."""
    if not all(isinstance(item, numbers.Number) for item in array.flat):
        return array
    values = array.astype(complex)
    return values if values.imag.any() else values.real


def check_dt(dt: Any, argument: str = "dt") -> float | bool | None:
    """`dt` as python-control takes it: None, 0, True or a positive float."""
    if isinstance(dt, np.ndarray) and dt.size == 1:
        dt = dt.item()
    if dt is None:
        return None
    if isinstance(dt, bool | np.bool_):
        return True if dt else 0
    meaning = "0 for continuous time, the sampling period in seconds, or True if that is unknown"
    if not isinstance(dt, numbers.Real):
        raise TypeError(f"{argument} must be a real number, not {dt!r}: {meaning}.")
    if not 0 <= float(dt) < math.inf:
        raise ValueError(f"{argument} must be finite and not negative, not {dt}: {meaning}.")
    return float(dt) or 0


def same_timebase(one: float | bool, other: float | bool) -> bool:
    """Whether two values of `dt` agree. True, an unknown period, agrees with any period."""
    if one is True or other is True:
        return bool(one) == bool(other)
    return math.isclose(one, other, rel_tol=_SAME_PERIOD)


def common_timebase(own: Any, given: Any, argument: str) -> Timebase:
    """The timebase of a source whose `dt` is `own`, when the caller says `given`."""
    own, given = check_dt(own, f"{argument}'s dt"), check_dt(given)
    if own is None or (own is True and given):
        return Timebase(given or 0)
    if given is None or same_timebase(own, given):
        return Timebase(own)
    raise ValueError(
        f"dt={given} conflicts with {argument}'s own dt={own}. Leave dt out, or change the "
        f"timebase of {argument} itself: dt is for callables and for samples that carry none."
    )


def frequency_vector(omega: Any, argument: str) -> RealArray:
    """A new float64 vector of finite frequencies, of either sign."""
    array = np.atleast_1d(numeric_array(omega, argument))
    if array.dtype.kind in "bc":
        raise TypeError(
            f"{argument} must be real frequencies in rad/s, not {array.dtype}: give omega, "
            "not 1j * omega."
        )
    if array.ndim != 1:
        raise ValueError(f"{argument} must be one-dimensional, not of shape {array.shape}.")
    if array.size == 0:
        raise ValueError(f"{argument} is empty: there are no samples. Give some frequencies.")
    limits.check_values(array.size, 1, argument)
    if not np.isfinite(array).all():
        raise ValueError(f"{argument} holds NaN or Inf. Every frequency must be finite.")
    return array.astype(float)


def below_nyquist(omega: RealArray, timebase: Timebase, argument: str) -> RealArray:
    """`omega` with rounding past the Nyquist frequency undone. Anything higher is refused."""
    highest = np.abs(omega).max()
    if highest > timebase.top * (1 + _NYQUIST_SLACK):
        raise ValueError(
            f"{argument} reaches {highest:.7g} rad/s, above the Nyquist frequency "
            f"{timebase.top:.7g} rad/s of dt={timebase.dt}. Leave those frequencies out, or "
            "check dt."
        )
    return np.clip(omega, -timebase.top, timebase.top)


def check_omega(omega: Any, timebase: Timebase) -> RealArray:
    """The frequencies to sample at, in the caller's order. They may be negative or repeated."""
    return below_nyquist(frequency_vector(omega, "omega"), timebase, "omega")


def check_band(band: Any, timebase: Timebase) -> tuple[float, float]:
    """`band` as ``(low, high)``. An infinite `high` means the top of the axis."""
    edges = numeric_array(band, "band")
    if edges.shape != (2,) or edges.dtype.kind in "bc":
        raise ValueError(
            "band must be two real frequencies (low, high) in rad/s. For a list of frequencies, "
            "use omega."
        )
    low, high = float(edges[0]), float(edges[1])
    if not 0 <= low < high:
        raise ValueError(f"band must have 0 <= low < high, not ({low:g}, {high:g}).")
    below_nyquist(np.array([low, low if high == math.inf else high]), timebase, "band")
    if low >= timebase.top:
        raise ValueError(f"band must start below the Nyquist frequency, {timebase.top:.7g} rad/s.")
    return low, min(high, timebase.top)

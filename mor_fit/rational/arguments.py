"""Checks of the arguments that the fitters share."""

import numbers
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mor_fit.common.arrays import ComplexArray, RealArray


def complex_array(given: ArrayLike, argument: str) -> ComplexArray:
    """`given` as a complex array, with NaN where it is masked."""
    try:
        if isinstance(given, np.ma.MaskedArray):
            return np.ma.filled(given.astype(complex), np.nan)
        if given is not None:
            return np.asarray(given, dtype=complex)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{argument} must be a regular array of numbers: {error}") from error
    raise TypeError(f"{argument} must be an array of numbers, not None")


def check_count(given: Any, argument: str) -> int:
    """A whole number that is not negative."""
    if isinstance(given, bool) or not isinstance(given, numbers.Integral):
        raise TypeError(f"{argument} must be a whole number, not {given!r}")
    if int(given) < 0:
        raise ValueError(f"{argument} must be 0 or more, not {given}")
    return int(given)


def check_fraction(given: Any, argument: str) -> float:
    """A relative size: finite and not negative."""
    if isinstance(given, bool) or not isinstance(given, numbers.Real):
        raise TypeError(f"{argument} must be a real number such as 1e-6, not {given!r}")
    if not 0 <= float(given) < np.inf:
        raise ValueError(f"{argument} must be finite and not negative, such as 1e-6, not {given}")
    return float(given)


def check_samples(points: ArrayLike, values: ArrayLike) -> tuple[ComplexArray, ComplexArray]:
    """Points shaped (N,), and values shaped (N,) or (N, p, m)."""
    points, values = complex_array(points, "points"), complex_array(values, "values")
    if points.ndim != 1:
        raise ValueError(f"points must have shape (N,), not {points.shape}; flatten them")
    if values.ndim not in (1, 3) or len(values) != len(points) or 0 in values.shape[1:]:
        n = len(points)
        raise ValueError(
            f"values must have shape ({n},) or ({n}, p, m), one value for each of the {n} points, "
            f"not {values.shape}; put the samples along the first axis"
        )
    return points, values


def check_weights(weights: ArrayLike | None, shape: tuple[int, ...], by_entry: bool) -> RealArray:
    """The weights of values of this shape, as (N, 1), or as (N, p·m) if given entry by entry."""
    if weights is None:
        return np.ones((shape[0], 1))
    weights = complex_array(weights, "weights")
    allowed = {shape[:1], shape} if by_entry else {shape[:1]}
    if weights.shape not in allowed:
        shapes = " or ".join(map(str, sorted(allowed)))
        raise ValueError(f"weights must have shape {shapes} for this method, not {weights.shape}")
    if not np.isfinite(weights).all() or weights.imag.any() or (weights.real < 0).any():
        raise ValueError("weights must be real, finite and not negative; 0 leaves a sample out")
    return weights.real.reshape(shape[0], -1 if weights.size else 1)

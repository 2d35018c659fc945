"""The size of a model's error over frequency, and a weight that lies above it."""

from collections.abc import Callable

import numpy as np

from mor_fit.analysis.envelope import envelope
from mor_fit.analysis.error import StoredError
from mor_fit.common.arrays import ComplexArray, RealArray, largest_gain
from mor_fit.exceptions import warn
from mor_fit.lti import grids, peaks
from mor_fit.lti.delay import lags, turning_grid
from mor_fit.lti.state_space import Realization
from mor_fit.lti.timebase import Timebase
from mor_fit.sources.source import Source

MOST_STATES = 20  # the work grows with the order, and a design pays a state for each

_SAFETY = 1.01  # covers the error of interpolating, and what the grid misses of a peak
_DEPTH = 1e-6  # of the error's peak: the weight follows the error no further down
# Past the error's last bend, an absolute weight stays above this fraction of its peak. It weights
# the control in a design, and `control.mixsyn` is ill-conditioned if that vanishes at infinity.
_LEAST_FEEDTHROUGH = 0.01
_SINGULAR = 1e-14  # of the model's largest singular value: a smaller one is rounding
_MOST_FREQUENCIES = 50_000  # at which halving stops, since it would follow rounding for ever
_GROWING = 0.5  # a log-log slope at the end of the axis that shows an unbounded relative error
# A slope this far from its asymptote is half a decade from a pole. The band takes another half.
_BENDING, _BEYOND_BEND = 0.1, 3


def uncertainty_weight(
    error: StoredError, model: Source, delay: RealArray, order: int, *, relative: bool
) -> Realization:
    """The weight of `Reduction.uncertainty_weight`. `model` is without its delay."""
    timebase = model.timebase
    omega, sizes = _error_curve(error, model, delay, relative)
    if omega[-1] >= timebase.top:  # it maps to infinity, where the weight is above the last size
        omega, sizes = omega[:-1], np.append(sizes[:-2], sizes[-2:].max())
    # An exact model still gets a weight with an inverse: the rounding of the source.
    typical = 1 if relative else np.median(largest_gain(error.reference)) or 1
    floor = _DEPTH * sizes.max() or np.finfo(float).eps * typical
    nu, seen = timebase.warp(omega), sizes > floor
    band = None if error.sampled else _bending_band(nu[seen], sizes[seen])
    band = band or (nu[0], nu[-1])
    if not relative:
        nu, sizes = np.append(nu, _BEYOND_BEND * nu[-1]), np.append(sizes, sizes[-1])
        sizes = np.maximum(sizes, (nu > band[1]) * _LEAST_FEEDTHROUGH * sizes.max())
    weight = envelope(nu, _SAFETY * np.maximum(sizes, floor), band, order)
    return timebase.from_continuous(weight.scaled())


def _error_curve(
    error: StoredError, model: Source, delay: RealArray, relative: bool
) -> tuple[RealArray, RealArray]:
    """Frequencies that resolve the error's size, and that size."""
    omega = error.omega
    if not error.sampled:
        for _ in range(2):  # the stored grid misses a peak by up to 1%
            omega = np.union1d(omega, grids.between(omega)[np.diff(np.log(omega)) < 1])
        if delay.size > 1:
            omega = np.union1d(omega, turning_grid(delay - delay.min(), omega[0], omega[-1]))

    def size(omega: RealArray) -> RealArray:
        turned = lags(omega, delay)
        values = error(omega) * turned
        return largest_gain(_over(values, model.evaluate(omega) * turned) if relative else values)

    if error.sampled or not relative:
        sizes = size(omega)
    else:  # the model's zeros make further peaks
        omega, sizes = _resolved(size, omega)
    if not np.isfinite(sizes).all():
        raise ValueError(
            f"The model is singular at {omega[~np.isfinite(sizes)][0]:.4g} rad/s, so no relative "
            "error describes the source there. Use relative=False."
        )
    if relative and not error.sampled:
        _warn_if_unbounded(omega, sizes, model.timebase)
    return omega, sizes


def _over(error: ComplexArray, model: ComplexArray) -> ComplexArray:
    """The least X with error = X model; with more inputs than outputs, error = model X."""
    if model.shape[1] < model.shape[2]:
        error, model = error.mT, model.mT
    _, gains, Vh = np.linalg.svd(np.nan_to_num(model), full_matrices=False)
    gains[gains < _SINGULAR * gains[:, :1]] = 0
    with np.errstate(all="ignore"):
        return error @ Vh.conj().mT / gains[:, None, :]


def _resolved(
    size: Callable[[RealArray], RealArray], omega: RealArray
) -> tuple[RealArray, RealArray]:
    """`omega` with points added until every local peak of `size` is flat, and `size` there."""
    sizes = size(omega)
    for _ in range(peaks.MOST_ROUNDS):
        padded = np.pad(sizes, 1, mode="edge")
        lower, higher = np.sort([padded[:-2], padded[2:]], axis=0)
        rough = (
            (sizes > higher) & (sizes > np.sqrt(_SAFETY) * lower) & (sizes > _DEPTH * sizes.max())
        )
        new = peaks.halves(omega, rough[:-1] | rough[1:])
        if not new.size or len(omega) > _MOST_FREQUENCIES or not np.isfinite(sizes).all():
            break
        omega, rows = np.unique(np.append(omega, new), return_index=True)
        sizes = np.append(sizes, size(new))[rows]
    return omega, sizes


def _warn_if_unbounded(omega: RealArray, sizes: RealArray, timebase: Timebase) -> None:
    logs = np.log(np.maximum(sizes, np.finfo(float).tiny))
    for side, end, factor in (("below", 0, 2.0), ("above", -1, 0.5)):
        inner = np.exp(np.interp(np.log(factor * omega[end]), np.log(omega), logs))
        at_nyquist = end == -1 and np.isclose(omega[end], timebase.top)
        if sizes[end] > max(inner * 2**_GROWING, 1) and not at_nyquist:
            warn(
                f"The relative error is {sizes[end]:.3g} at {omega[end]:.3g} rad/s and still "
                f"growing, so the weight does not cover it {side} that. Use relative=False."
            )


def _bending_band(omega: RealArray, sizes: RealArray) -> tuple[float, float] | None:
    """The range of `omega` without the long straight asymptotes of `sizes`, if it has a bend."""
    if len(omega) < 2:
        return None
    slopes = np.diff(np.log(sizes)) / np.maximum(np.diff(np.log(omega)), peaks.NARROWEST_GAP)
    begun, unfinished = (omega[1:][np.abs(slopes - slopes[k]) > _BENDING] for k in (0, -1))
    if not (begun.size and unfinished.size):
        return None
    low, high = sorted([begun[0], unfinished[-1]])
    return max(low / _BEYOND_BEND, omega[0]), min(high * _BEYOND_BEND, omega[-1])

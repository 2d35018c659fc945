"""The input of every method: checked arguments, and cleaned, weighted samples."""

import numbers
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from mor_fit.common.arrays import (
    Array,
    ComplexArray,
    RealArray,
    disagreeing_runs,
    pooled,
    run_means,
    thinned_rows,
)
from mor_fit.exceptions import warn
from mor_fit.rational._linalg import (
    EPS,
    adjoint,
    as_complex,
    as_real,
    conjugate_pairs,
    leading_svd,
    squared_norms,
    triangular_factor,
)

# Points this close, relative to the largest point, differ by rounding alone (about 18 ε).
_SAME_POINT = 4e-15
# Merged points must also be this close relative to their own size. This keeps the low end of a
# logarithmic grid that spans 15 decades or more.
_TINY_GAP = 1e-10
# Repeated samples below this fraction of the RMS of all samples may differ by noise alone. With it,
# noise of up to 1% of that RMS never counts as a disagreement.
_NOISE_FLOOR = 0.1
# With fewer values than this (64 MB), the matrices are too small to gain from BLAS threads.
_ONE_THREAD_ENTRIES = 2**22
# Thinning keeps this many samples, or this many for each pole if that is more. The least-squares
# problem then has far more equations than unknowns, and its cost stops growing with N.
_THINNED_SAMPLES = 2**13
_SAMPLES_PER_POLE = 40
# Keep this many singular vectors of the entries beyond the d + 1 that a fit of degree d can span.
# They stand for the part that it cannot fit, which also influences the best poles.
_SPARE_FUNCTIONS = 8
# Entries with weights of their own cost a QR factorization each. Use all those of a 6 × 6 matrix,
# and no more.
_MOST_SEPARATE_ENTRIES = 36


@dataclass(frozen=True)
class WeightedSamples:
    """Finite samples at distinct points, in order along the curve that they lie on."""

    points: ComplexArray  # (N,); none below the real axis if `real`
    values: ComplexArray  # (N, p, m)
    weights: RealArray  # (N, 1), or (N, p·m) entry by entry
    real: bool  # the conjugate samples are implied
    scalar: bool  # the caller's values were (N,)
    origin: Array  # where each sample stood in the caller's arrays

    @property
    def shape(self) -> tuple[int, int]:
        """(p, m)."""
        return self.values.shape[1], self.values.shape[2]

    @property
    def is_small(self) -> bool:
        """Whether one BLAS thread is faster than several."""
        return self.values.size < _ONE_THREAD_ENTRIES

    @cached_property
    def entries(self) -> ComplexArray:
        """The values with one row an entry, (p·m, N)."""
        return np.ascontiguousarray(self.values.reshape(len(self.points), -1).T)

    @cached_property
    def norm(self) -> float:
        """What errors are relative to: the norm of the weighted values, or 1 if that is zero."""
        return float(np.sqrt(squared_norms(self.entries * self.weights.T).sum())) or 1.0

    def error(self, fitted: ComplexArray) -> float:
        """The relative RMSE of values fitted at the points; infinite if any is not finite."""
        misfit = (fitted.reshape(self.values.shape) - self.values).reshape(len(self.points), -1)
        with np.errstate(all="ignore"):
            error = np.linalg.norm(misfit * self.weights) / self.norm
        return float(error) if np.isfinite(error) else np.inf


def prepare_samples(
    points: ArrayLike,
    values: ArrayLike,
    weights: ArrayLike | None,
    real: bool,
    *,
    weights_by_entry: bool = False,
) -> WeightedSamples:
    """Check a method's samples, drop the unusable, fold conjugates, average repeats and sort."""
    points, values = _check_samples(points, values)
    weights = _check_weights(weights, values.shape, weights_by_entry)
    scalar = values.ndim == 1
    if scalar:
        values = values[:, None, None]
    kept = _usable(points, values, weights)
    points, values, weights = points[kept], values[kept], weights[kept]
    if real:
        values[points.imag < 0] = values[points.imag < 0].conj()
        points = _folded(points)
    order, starts = _runs_of_equal_points(points)
    if len(starts) < 2:
        raise ValueError(
            "a fit needs at least 2 distinct points with finite values and weights above zero, "
            f"but there are {len(starts)}; give more samples"
        )
    first = order[starts]
    points, values = points[first], _averaged(points[first], values[order], starts, real)
    weights = run_means(weights[order], starts)
    order = _along_curve(points)
    weights = weights[order] / weights.max()
    return WeightedSamples(
        points[order], values[order], weights, bool(real), scalar, kept[first[order]]
    )


def distinct_points(points: ComplexArray, real: bool) -> ComplexArray:
    """The points as `prepare_samples` leaves them."""
    points = _folded(points) if real else points
    order, starts = _runs_of_equal_points(points)
    points = points[order[starts]]
    return points[_along_curve(points)] if len(points) else points


def count_with_conjugates(points: ComplexArray, real: bool) -> int:
    """The number of points, with the conjugates that a real fit implies."""
    return len(points) + (int(np.count_nonzero(points.imag)) if real else 0)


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


def _check_samples(points: ArrayLike, values: ArrayLike) -> tuple[ComplexArray, ComplexArray]:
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


def _check_weights(weights: ArrayLike | None, shape: tuple[int, ...], by_entry: bool) -> RealArray:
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


def check_poles(given: ArrayLike, degree: int | None, real: bool, argument: str) -> ComplexArray:
    """The caller's poles: `degree` of them, and for a real fit closed under conjugation."""
    poles = complex_array(given, argument)
    if poles.ndim != 1 or (np.isnan(poles) & ~np.isinf(poles)).any():
        raise ValueError(f"{argument} must be a one-dimensional array without NaN")
    if degree is not None and len(poles) != degree:
        raise ValueError(
            f"{argument} must number {degree} to suit the degree, not {len(poles)}; "
            "leave the degree out to take it from them"
        )
    poles = np.where(np.isinf(poles), np.inf, poles)
    if real:
        finite = np.isfinite(poles)
        paired = conjugate_pairs(poles[finite])
        if not np.allclose(paired, poles[finite], rtol=1e-8, atol=0):
            raise ValueError(f"with real=True, {argument} must be real or in conjugate pairs")
        poles[finite] = paired
    return poles


def _usable(points: ComplexArray, values: ComplexArray, weights: RealArray) -> Array:
    wanted = weights.any(axis=1)
    finite = np.isfinite(points) & np.isfinite(values).all(axis=(1, 2))
    if (lost := np.count_nonzero(wanted & ~finite)) and finite.any():
        warn(f"{lost} of the {len(points)} samples hold NaN or Inf, and were left out")
    return np.flatnonzero(wanted & finite)


def _folded(points: ComplexArray) -> ComplexArray:
    """The points in the upper half-plane, and on the real axis if only rounding keeps them off."""
    height = np.abs(points.imag)
    rounding = _SAME_POINT * np.abs(points).max(initial=0)
    clear = height[height > rounding].min(initial=np.inf)
    on_axis = height <= np.maximum(_SAME_POINT * np.abs(points), min(rounding, _TINY_GAP * clear))
    return points.real + 1j * np.where(on_axis, 0, height)


def _runs_of_equal_points(points: ComplexArray) -> tuple[Array, Array]:
    """An order that puts points together if equal to rounding, and where each such run starts."""
    # Along a skew direction, only equal points are likely to tie.
    order = np.argsort((points * np.exp(-1j)).real, kind="stable")
    new = np.ones(len(points), bool)
    # The points of an even grid carry the rounding errors of its largest.
    sizes = np.abs(points[order])
    rounding = np.minimum(_SAME_POINT * sizes.max(initial=0), _TINY_GAP * sizes[1:])
    new[1:] = np.abs(np.diff(points[order])) > rounding
    return order, np.flatnonzero(new)


def _averaged(
    points: ComplexArray, values: ComplexArray, starts: Array, real: bool
) -> ComplexArray:
    """The mean of the values at each point, with a warning if they disagree."""
    on_axis = real & (points.imag == 0)  # such a point is its own conjugate
    if len(starts) == len(values) and not on_axis.any():
        return values
    means = run_means(values, starts)
    means.imag[on_axis] = 0
    floor = _NOISE_FLOOR * np.sqrt(np.mean(np.abs(values).max(axis=(1, 2)) ** 2))
    if len(clashes := points[disagreeing_runs(values, starts, means, floor)]):
        cause = "; real=True needs conjugate values at conjugate points" if real else ""
        warn(f"repeated samples disagree, as at {clashes[0]:.6g}, and were averaged{cause}")
    return means


def _along_curve(points: ComplexArray) -> Array:
    """The order along a circle about the origin, or else along the points' longer side."""
    radii = np.abs(points)
    if np.ptp(radii) < 1e-8 * radii.max():  # equal to half the digits
        return np.argsort(np.angle(points))
    if np.ptp(points.real) > np.ptp(points.imag):
        return np.lexsort((points.imag, points.real))
    return np.lexsort((points.real, points.imag))


def thin_samples(samples: WeightedSamples, degree: int) -> WeightedSamples:
    """The samples, or a subset if there are far more than the degree needs.

    Each kept sample also takes the weights of its dropped neighbours.
    """
    count, most = len(samples.points), max(_THINNED_SAMPLES, _SAMPLES_PER_POLE * degree)
    if count <= 2 * most:
        return samples
    kept = thinned_indices(samples, np.arange(count), most)
    return replace(
        samples,
        points=samples.points[kept],
        values=samples.values[kept],
        weights=np.sqrt(pooled(samples.weights**2, kept)),
        origin=samples.origin[kept],
    )


def thinned_indices(samples: WeightedSamples, among: Array, most: int) -> Array:
    """At most `most` of the samples `among`: half evenly, and half where the values change."""
    if len(among) <= most:
        return among
    steps = np.diff(samples.entries[:, among], axis=1) * samples.weights[among[1:]].T
    # The square root of the norm leaves some samples for a weak resonance next to a strong one.
    return among[thinned_rows(squared_norms(steps) ** 0.25, most)]


@dataclass(frozen=True)
class EntryGroup:
    """Functions that share their weights on the samples, the largest first."""

    functions: ComplexArray  # (k, N)
    weights: RealArray  # (N,)

    @cached_property
    def weighted(self) -> ComplexArray:
        """The functions times the weights."""
        return self.functions * self.weights

    def leading(self, negligible: float) -> ComplexArray:
        """The weighted functions, without the last ones whose joint norm is `negligible`."""
        return self.weighted[: max(1, np.count_nonzero(self._tails > negligible))]

    @cached_property
    def energies(self) -> RealArray:
        """In row k, the sum of the squared magnitudes of the weighted functions up to the k-th."""
        return np.cumsum(self.weighted.real**2 + self.weighted.imag**2, axis=0)

    @cached_property
    def _tails(self) -> RealArray:
        return np.sqrt(np.cumsum(squared_norms(self.weighted.T)[::-1]))

    @cached_property
    def is_unweighted(self) -> bool:
        """Whether all the weights are 1."""
        return bool((self.weights == 1).all())


def shared_weights(weights: RealArray) -> tuple[RealArray, RealArray] | None:
    """Factor (N, k) weights into one for each sample times one for each entry, if they do."""
    by_sample, by_entry = weights.max(axis=1), weights.max(axis=0)
    by_entry = by_entry / by_entry.max()
    if weights.shape[1] == 1 or np.allclose(np.outer(by_sample, by_entry), weights, 1e-12, 0):
        return by_sample, by_entry
    return None


def compress_entries(samples: WeightedSamples, degree: int) -> tuple[list[EntryGroup], float]:
    """A few functions with the same best denominator as all entries, and the norm left out.

    Mixing the entries by a unitary matrix changes no error, and a fit of degree d spans only
    d + 1 functions, so the leading singular vectors are enough.
    """
    factors = shared_weights(samples.weights)
    if factors is None:
        return _independent_entries(samples), 0.0
    by_sample, by_entry = factors
    functions = as_real(samples.entries * by_entry[:, None], samples.real)
    weighted = as_real(samples.entries * samples.weights.T, samples.real)
    # A few more functions cost little at a low degree, so a 4 × 4 matrix always keeps all 16.
    rank = max(degree + 1 + _SPARE_FUNCTIONS, 16)
    # Few entries have the left singular vectors of their small triangular factor.
    U, s, _ = leading_svd(
        triangular_factor([weighted]).T if len(weighted) <= rank else weighted, rank
    )
    U = U[:, : max(1, np.count_nonzero(s > 4 * EPS * s[0]))]
    complete = U.shape[1] == len(functions)
    left_out = 0.0 if complete else float(np.linalg.norm(weighted - U @ (adjoint(U) @ weighted)))
    return [EntryGroup(as_complex(adjoint(U) @ functions, samples.real), by_sample)], left_out


def _independent_entries(samples: WeightedSamples) -> list[EntryGroup]:
    """Entries with weights of their own cannot be mixed: take the most independent of them."""
    weighted = samples.entries * samples.weights.T
    chosen: Array = np.flatnonzero(squared_norms(weighted.T))
    if len(chosen) > _MOST_SEPARATE_ENTRIES:
        chosen = scipy.linalg.qr(weighted.T, mode="r", pivoting=True)[1][:_MOST_SEPARATE_ENTRIES]
    return [EntryGroup(samples.entries[[k]], samples.weights[:, k]) for k in list(chosen) or [0]]

"""The samples of a fit, checked and cleaned once."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from mor_fit.common.arrays import Array, ComplexArray, RealArray
from mor_fit.exceptions import warn
from mor_fit.rational.arguments import check_samples, check_weights
from mor_fit.rational.linalg import squared_norms

_SAME_POINT = 4e-15
_TINY_GAP = 1e-10
_GROSS_DISAGREEMENT = 0.1
_SMALL_PROBLEM = 2**22


@dataclass(frozen=True)
class Problem:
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
        return self.values.size < _SMALL_PROBLEM

    @cached_property
    def entries(self) -> ComplexArray:
        """The values with one row an entry, (p·m, N)."""
        return np.ascontiguousarray(self.values.reshape(len(self.points), -1).T)

    @cached_property
    def norm(self) -> float:
        """What errors are relative to: the norm of the weighted values, or 1 if that is zero."""
        return float(np.sqrt(squared_norms(self.entries * self.weights.T).sum())) or 1.0

    def error(self, fitted: ComplexArray) -> float:
        """The relative RMSE of values shaped like ours; infinite if any is not finite."""
        misfit = (fitted.reshape(self.values.shape) - self.values).reshape(len(self.points), -1)
        with np.errstate(all="ignore"):
            error = np.linalg.norm(misfit * self.weights) / self.norm
        return float(error) if np.isfinite(error) else np.inf


def pose(
    points: ArrayLike,
    values: ArrayLike,
    weights: ArrayLike | None,
    real: bool,
    *,
    weights_by_entry: bool = False,
) -> Problem:
    """Check a fitter's samples, drop the unusable, fold conjugates, average repeats and sort."""
    points, values = check_samples(points, values)
    weights = check_weights(weights, values.shape, weights_by_entry)
    scalar = values.ndim == 1
    if scalar:
        values = values[:, None, None]
    kept = _usable(points, values, weights)
    points, values, weights = points[kept], values[kept], weights[kept]
    if real:
        values[points.imag < 0] = values[points.imag < 0].conj()
        points = _folded(points)
    first, group = _repeats(points)
    if len(first) < 2:
        raise ValueError(
            "a fit needs at least 2 distinct points with finite values and weights above zero, "
            f"but there are {len(first)}; give more samples"
        )
    means, weights = _averaged(values, weights, first, group)
    if real:
        means.imag[points[first].imag == 0] = 0
    if len(first) < len(points) or (real and not points.imag.all()):
        _warn_of_disagreement(points, values, means[group], real)
    order = _along_curve(points[first])
    first, weights = first[order], weights[order] / weights.max()
    return Problem(points[first], means[order], weights, bool(real), scalar, kept[first])


def distinct_points(points: ComplexArray, real: bool) -> ComplexArray:
    """The points as `pose` leaves them."""
    points = _folded(points) if real else points
    points = points[_repeats(points)[0]]
    return points[_along_curve(points)] if len(points) else points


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


def _repeats(points: ComplexArray) -> tuple[Array, Array]:
    """One index for each set of points that are equal to rounding, and each point's set."""
    # Along a skew direction, only equal points are likely to tie.
    order = np.argsort((points * np.exp(-1j)).real, kind="stable")
    new = np.ones(len(points), bool)
    # The points of an even grid carry the rounding errors of its largest.
    sizes = np.abs(points[order])
    rounding = np.minimum(_SAME_POINT * sizes.max(initial=0), _TINY_GAP * sizes[1:])
    new[1:] = np.abs(np.diff(points[order])) > rounding
    group = np.empty(len(points), int)
    group[order] = np.cumsum(new) - 1
    return order[new], group


def _averaged(
    values: ComplexArray, weights: RealArray, first: Array, group: Array
) -> tuple[ComplexArray, RealArray]:
    if len(first) == len(group):
        return values[first], weights[first]
    counts = np.bincount(group)
    starts, order = np.cumsum(counts) - counts, np.argsort(group, kind="stable")
    return (
        np.add.reduceat(values[order], starts) / counts[:, None, None],
        np.add.reduceat(weights[order], starts) / counts[:, None],
    )


def _warn_of_disagreement(
    points: ComplexArray, values: ComplexArray, means: ComplexArray, real: bool
) -> None:
    gaps, sizes = (squared_norms(x.reshape(len(points), -1).T) for x in (values - means, values))
    # Noise on a value that is nearly zero is no disagreement.
    gross = gaps > _GROSS_DISAGREEMENT**2 * np.maximum(sizes, 1e-2 * sizes.mean())
    if gross.any():
        cause = "; real=True needs conjugate values at conjugate points" if real else ""
        warn(f"repeated samples disagree, as at {points[gross][0]:.6g}, and were averaged{cause}")


def _along_curve(points: ComplexArray) -> Array:
    """The order along a circle about the origin, or else along the points' longer side."""
    radii = np.abs(points)
    if np.ptp(radii) < 1e-8 * radii.max():
        return np.argsort(np.angle(points))
    if np.ptp(points.real) > np.ptp(points.imag):
        return np.lexsort((points.imag, points.real))
    return np.lexsort((points.real, points.imag))

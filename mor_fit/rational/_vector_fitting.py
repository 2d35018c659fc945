"""Relaxed vector fitting."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from mor_fit.common.arrays import ComplexArray
from mor_fit.common.threads import one_blas_thread
from mor_fit.rational._common_poles import spread_poles
from mor_fit.rational._fit import RationalFit
from mor_fit.rational._linalg import EPS, least_squares
from mor_fit.rational._pole_relocation import PoleRelocation, SearchSpace, rule_and_poles
from mor_fit.rational._samples import WeightedSamples, check_count, check_fraction, prepare_samples

# With `stable`, poles beyond this multiple of the largest sample point are moved in to it, since
# infinity is in neither half-plane. At 1/√ε, such a pole has almost no effect on the samples.
_FARTHEST_STABLE_POLE = 1e8
# To save time, the pole step leaves out entries whose joint norm is below this fraction of the
# current error. They hold at most 1% of the squared error.
_NEGLIGIBLE_ENTRIES = 0.1


def vector_fit(
    points: ArrayLike,
    values: ArrayLike,
    degree: int | None = None,
    *,
    tol: float | None = None,
    real: bool = False,
    weights: ArrayLike | None = None,
    poles: ArrayLike | None = None,
    iterations: int = 10,
    stagnation: float = 1e-3,
    stable: bool = False,
    symmetric: bool | None = None,
) -> RationalFit:
    """Fit in the least-squares sense, with common poles, by relaxed vector fitting [1]_ [2]_.

    The fit is R(z) = D + Σ Cₖ / (z − aₖ). Each iteration solves a linear problem for a scalar σ
    and a matrix P that both have the current poles aₖ::

        minimise  Σ ‖σ(z) F(z) − P(z)‖²  over the samples z,  with  mean σ = 1

    The zeros of σ are the next poles. At the end, D and the Cₖ are fitted to the best poles by
    least squares (sections 2.3 and 4 of [3]_).

    Parameters
    ----------
    points : (N,) array_like
        Where the function was sampled, anywhere in the complex plane.
    values : (N, p, m) or (N,) array_like
        The samples.
    degree : int, optional
        The number of poles, or with `tol` the most. Fewer if fewer fit to rounding.
    tol : float, optional
        The relative RMSE to reach at a low degree; 1e-12 if there is no degree either.
    real : bool
        Imply the conjugate samples, which gives a real system.
    weights : array_like, optional
        Factors on the errors, shaped (N,) or like `values`.
    poles : array_like, optional
        Starting poles, which set the degree. By default they follow the density of the samples.
    iterations : int
        The most times that the poles move at one degree. With 0, only the numerators are fitted.
    stagnation : float
        Stop once the error changes by less than this fraction; 0 never does.
    stable : bool
        Reflect the poles into the left half-plane at each iteration.
    symmetric : bool, optional
        Return a symmetric matrix function, fitted to the symmetric part of the values. By
        default, do so if the values are symmetric.

    Returns
    -------
    RationalFit
        The best iterate. Its `errors` begin with that of the starting poles.

    Warns
    -----
    FitWarning
        If `tol` is not reached.

    References
    ----------
    .. [1] B. Gustavsen and A. Semlyen, "Rational approximation of frequency domain responses by
       vector fitting", IEEE Trans. Power Delivery 14, 1999.

    .. [2] B. Gustavsen, "Improving the pole relocating properties of vector fitting", IEEE Trans.
       Power Delivery 21, 2006.

    .. [3] I. V. Gosea and S. Güttel, "Algorithms for the rational approximation of matrix-valued
       functions", SIAM J. Sci. Comput. 43, 2021.

    Examples
    --------
    >>> import numpy as np
    >>> from mor_fit import rational
    >>> s = 1j * np.geomspace(0.1, 10, 50)
    >>> F = 1 / (s[:, None, None] + np.array([[1, 2], [2, 3]]))
    >>> fit = rational.vector_fit(s, F, 3, real=True, stable=True)
    >>> np.round(fit.poles().real, 6)
    array([-1., -2., -3.])
    """
    samples = prepare_samples(points, values, weights, real, weights_by_entry=True)
    symmetric = _is_symmetric(samples) if symmetric is None else symmetric
    if symmetric:
        samples = _symmetric_part(samples)
    stop, start = rule_and_poles("vector_fit", samples, degree, tol, poles)

    def placed(poles: ComplexArray) -> ComplexArray:
        return _reflected(poles, samples.points) if stable else poles

    run = PoleRelocation(
        samples,
        stop,
        start=lambda count: spread_poles(samples, count),
        relocate=_relocate,
        iterations=check_count(iterations, "iterations"),
        stagnation=check_fraction(stagnation, "stagnation"),
        place=placed,
    )
    with one_blas_thread(samples.is_small):
        return run.fit(start, lower=True, symmetric=symmetric)


def _relocate(space: SearchSpace) -> ComplexArray:
    """The zeros of the relaxed σ.

    The unknown is σ − 1, so the least-norm solution does not move poles that the data do not need.
    """
    L = space.orthonormal[1]
    scale = np.linalg.norm(L, axis=1)
    R, one = space.misfit(space.rows, _NEGLIGIBLE_ENTRIES) / scale, space.one * scale
    sums = L @ space.constant.conj() / scale
    relaxation = sums * (np.linalg.norm(R) / np.linalg.norm(sums))
    change = least_squares(np.concatenate([R, [relaxation]]), np.append(-R @ one, 0))
    return space.basis.roots((one + change) / scale)


def _reflected(poles: ComplexArray, points: ComplexArray) -> ComplexArray:
    """The poles, strictly inside the left half-plane."""
    sizes = np.abs(points[points != 0])
    farthest = _FARTHEST_STABLE_POLE * sizes.max()
    poles = np.where(np.abs(poles) < farthest, poles, farthest)
    least = 4 * EPS * np.maximum(np.abs(poles), sizes.min())
    return -np.maximum(np.abs(poles.real), least) + 1j * poles.imag


def _is_symmetric(samples: WeightedSamples) -> bool:
    p, m = samples.shape
    if p != m or p == 1 or samples.weights.shape[1] > 1:
        return False
    return samples.error(samples.values.transpose(0, 2, 1)) <= 4 * EPS


def _symmetric_part(samples: WeightedSamples) -> WeightedSamples:
    p, m = samples.shape
    if p != m:
        raise ValueError(f"symmetric=True needs square values, and these are {p} x {m}")
    weights = samples.weights
    if weights.shape[1] > 1:
        square = weights.reshape(-1, p, p)
        weights = np.hypot(square, square.transpose(0, 2, 1)).reshape(weights.shape)
    values = (samples.values + samples.values.transpose(0, 2, 1)) / 2
    return replace(samples, values=values, weights=weights)

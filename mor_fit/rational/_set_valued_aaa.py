"""Set-valued AAA: one set of support points and scalar weights for all entries."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from mor_fit.common.arrays import ComplexArray, RealArray
from mor_fit.common.threads import one_blas_thread
from mor_fit.rational._aaa import greedy_interpolation
from mor_fit.rational._barycentric import ScalarBarycentric
from mor_fit.rational._barycentric_weights import LoewnerQR
from mor_fit.rational._fit import stopping_rule
from mor_fit.rational._samples import WeightedSamples, compress_entries, prepare_samples


def set_valued_aaa(
    points: ArrayLike,
    values: ArrayLike,
    degree: int | None = None,
    *,
    tol: float | None = None,
    real: bool = False,
    weights: ArrayLike | None = None,
    scale: bool = False,
    best: bool = False,
) -> ScalarBarycentric:
    """Interpolate all entries by AAA, with common support points and scalar weights [1]_.

    The entries share one denominator::

        R(z) = Σ wₖ Fₖ / (z − zₖ)  /  Σ wₖ / (z − zₖ)

    Each step makes the sample with the largest error in the Frobenius norm a support point. It
    then takes the weights of unit norm that minimise the linearised error at the other samples z
    (section 4 of [2]_)::

        Σ ‖ Σₖ wₖ (F(z) − Fₖ) / (z − zₖ) ‖²

    Parameters
    ----------
    points : (N,) array_like
        Where the function was sampled, anywhere in the complex plane.
    values : (N, p, m) or (N,) array_like
        The samples.
    degree : int, optional
        The number of support points less one, or with `tol` the most. Lower if a lower degree
        fits to rounding.
    tol : float, optional
        The relative RMSE at which to stop; 1e-12 if there is no degree either.
    real : bool
        Imply the conjugate samples, which gives a real system. Support points then come in
        pairs, which may leave the degree one lower.
    weights : array_like, optional
        Factors on the errors, shaped (N,) or like `values`.
    scale : bool
        Divide each entry by its largest magnitude, and take the point with the largest error in
        any entry, as the paper does. Small entries are then fitted better, and the RMSE is
        usually higher.
    best : bool
        Return the iterate with the least error, as with `tol`, instead of the last.

    Returns
    -------
    ScalarBarycentric
        Its `errors` has one entry for each step.

    Warns
    -----
    FitWarning
        If `tol` is not reached.

    References
    ----------
    .. [1] P. Lietaert, K. Meerbergen, J. Pérez and B. Vandereycken, "Automatic rational
       approximation and linearization of nonlinear eigenvalue problems", IMA J. Numer. Anal. 42,
       2022.

    .. [2] I. V. Gosea and S. Güttel, "Algorithms for the rational approximation of matrix-valued
       functions", SIAM J. Sci. Comput. 43, 2021.

    Examples
    --------
    >>> import numpy as np
    >>> from mor_fit import rational
    >>> s = 1j * np.geomspace(0.1, 10, 50)
    >>> F = 1 / (s[:, None, None] + np.array([[1, 2], [2, 3]]))
    >>> fit = rational.set_valued_aaa(s, F, real=True)
    >>> np.round(fit.poles().real, 6)
    array([-1., -2., -3.])
    """
    samples = prepare_samples(points, values, weights, real, weights_by_entry=True)
    stop = stopping_rule("set_valued_aaa", samples, degree, tol)
    factors = _reciprocal_peaks(samples) if scale else np.ones(1)

    def largest_entry(misfits: ComplexArray) -> RealArray:
        return (np.abs(misfits) * factors[:, None]).max(axis=0)

    with one_blas_thread(samples.is_small):
        scaled = replace(samples, weights=samples.weights * factors) if scale else samples
        groups = compress_entries(scaled, stop.degree)[0]
        loewner = LoewnerQR(
            np.vstack([group.functions for group in groups])[None],
            np.vstack([group.weights for group in groups]),
            real,
            stop.degree,
        )
        score = largest_entry if scale else None
        return greedy_interpolation(
            ScalarBarycentric, samples, stop, loewner, score=score, best=best
        )


def _reciprocal_peaks(samples: WeightedSamples) -> RealArray:
    peaks = np.abs(samples.entries).max(axis=1)
    return 1 / np.where(peaks > 0, peaks, peaks.max() or 1)

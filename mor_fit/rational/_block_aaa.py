"""Block-AAA: AAA with matrices as weights."""

from numpy.typing import ArrayLike

from mor_fit.common.threads import one_blas_thread
from mor_fit.rational._aaa import greedy_interpolation
from mor_fit.rational._barycentric import MatrixBarycentric
from mor_fit.rational._barycentric_weights import LoewnerQR
from mor_fit.rational._fit import stopping_rule
from mor_fit.rational._samples import prepare_samples


def block_aaa(
    points: ArrayLike,
    values: ArrayLike,
    degree: int | None = None,
    *,
    tol: float | None = None,
    real: bool = False,
    weights: ArrayLike | None = None,
    best: bool = False,
) -> MatrixBarycentric:
    """Interpolate by AAA with p × p matrix weights (section 3 of [1]_).

    The entries share no scalar denominator, so a fit of order d has up to d·p poles::

        R(z) = (Σ Wₖ / (z − zₖ))⁻¹ Σ Wₖ Fₖ / (z − zₖ)

    Each step makes the sample with the largest error in the Frobenius norm a support point. It
    then takes [W₀ … W_d] from the p trailing singular vectors of the block Loewner matrix, which
    minimise the linearised error at the other samples z::

        Σ ‖ Σₖ Wₖ (F(z) − Fₖ) / (z − zₖ) ‖²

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
    weights : (N,) array_like, optional
        Factors on the errors.
    best : bool
        Return the iterate with the least error, as with `tol`, instead of the last.

    Returns
    -------
    MatrixBarycentric
        Its `errors` has one entry for each step.

    Warns
    -----
    FitWarning
        If `tol` is not reached.

    References
    ----------
    .. [1] I. V. Gosea and S. Güttel, "Algorithms for the rational approximation of matrix-valued
       functions", SIAM J. Sci. Comput. 43, 2021.

    Examples
    --------
    >>> import numpy as np
    >>> from mor_fit import rational
    >>> s = 1j * np.geomspace(0.1, 10, 50)
    >>> F = 1 / (s[:, None, None] + np.array([[1, 2], [2, 3]]))
    >>> fit = rational.block_aaa(s, F)
    >>> fit.degree  # a common denominator needs degree 3
    2
    >>> np.round(fit(0).real, 3)
    array([[1.   , 0.5  ],
           [0.5  , 0.333]])
    """
    samples = prepare_samples(points, values, weights, real)
    stop = stopping_rule("block_aaa", samples, degree, tol)
    functions = samples.entries.reshape(*samples.shape, -1)
    loewner = LoewnerQR(functions, samples.weights.T, real, stop.degree)
    with one_blas_thread(samples.is_small):
        return greedy_interpolation(MatrixBarycentric, samples, stop, loewner, best=best)

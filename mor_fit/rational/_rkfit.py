"""Rational Krylov fitting, RKFIT."""

import numpy as np
from numpy.typing import ArrayLike

from mor_fit.common.arrays import ComplexArray
from mor_fit.common.threads import one_blas_thread
from mor_fit.rational._fit import RationalFit
from mor_fit.rational._linalg import EPS, as_complex, nearest_null_vectors, svd
from mor_fit.rational._pole_relocation import PoleRelocation, SearchSpace, rule_and_poles
from mor_fit.rational._samples import check_count, check_fraction, prepare_samples


def rkfit(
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
    lower_degree: bool = True,
) -> RationalFit:
    """Fit in the least-squares sense, with common poles, by rational Krylov fitting [1]_.

    Let V be an orthonormal basis of the rational Krylov space of diag(points) and the current
    poles. Its columns are the rational functions with those poles, at the samples. Each iteration
    finds the v = V c that solves::

        minimise  Σᵢⱼ ‖(I − V Vᴴ) Fᵢⱼ v‖²  with  ‖v‖ = 1

    The roots of v are the next poles. At the end, the numerators are fitted to the best poles by
    least squares (sections 2.2 and 4 of [2]_).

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
        Starting poles, finite or infinite, which set the degree. By default all are infinite.
        That start is slow and erratic when the samples span decades, so with more than three
        iterations a second run starts from poles along the samples, and the better one is kept.
    iterations : int
        The most times that the poles move at one degree. With 0, only the numerators are fitted.
    stagnation : float
        Stop once the error changes by less than this fraction; 0 never does.
    lower_degree : bool
        Once `tol`, or rounding level, is reached, remove the poles that are not needed for it.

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
    .. [1] M. Berljafa and S. Güttel, "The RKFIT algorithm for nonlinear rational approximation",
       SIAM J. Sci. Comput. 39, 2017.

    .. [2] I. V. Gosea and S. Güttel, "Algorithms for the rational approximation of matrix-valued
       functions", SIAM J. Sci. Comput. 43, 2021.

    Examples
    --------
    >>> import numpy as np
    >>> from mor_fit import rational
    >>> s = 1j * np.geomspace(0.1, 10, 50)
    >>> F = 1 / (s[:, None, None] + np.array([[1, 2], [2, 3]]))
    >>> fit = rational.rkfit(s, F, 3, real=True)
    >>> np.round(fit.poles().real, 6)
    array([-1., -2., -3.])
    """
    samples = prepare_samples(points, values, weights, real, weights_by_entry=True)
    stop, start = rule_and_poles("rkfit", samples, degree, tol, poles)
    run = PoleRelocation(
        samples,
        stop,
        start=lambda count: np.full(count, np.inf, complex),
        relocate=_relocate,
        iterations=check_count(iterations, "iterations"),
        stagnation=check_fraction(stagnation, "stagnation"),
    )
    if not lower_degree and start is None and degree is not None:
        start = run.start(stop.degree)
    with one_blas_thread(samples.is_small):
        return run.fit(start, lower=lower_degree, symmetric=False)


def _relocate(space: SearchSpace) -> ComplexArray:
    """The roots of the unit vector that the data map most nearly back into the space."""
    V = space.orthonormal[0]
    _, s, Vh = svd(space.misfit(as_complex(V, space.real)))
    c = Vh[-1].conj()
    if s[-2] <= 4 * EPS * s[0]:
        # Of many solutions, the one nearest the starting vector moves the poles least.
        c = nearest_null_vectors(s, Vh, space.constant[:, None])[:, 0]
    return space.basis.roots(space.in_basis(c))

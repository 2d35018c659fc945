"""Surrogate AAA: scalar AAA on one mixture of the entries."""

import numpy as np
from numpy.typing import ArrayLike

from mor_fit.common.arrays import ComplexArray
from mor_fit.common.threads import one_blas_thread
from mor_fit.rational._aaa import greedy_interpolation
from mor_fit.rational._barycentric import ScalarBarycentric
from mor_fit.rational._barycentric_weights import LoewnerQR
from mor_fit.rational._fit import stopping_rule
from mor_fit.rational._linalg import random_directions
from mor_fit.rational._samples import complex_array, prepare_samples


def surrogate_aaa(
    points: ArrayLike,
    values: ArrayLike,
    degree: int | None = None,
    *,
    tol: float | None = None,
    real: bool = False,
    weights: ArrayLike | None = None,
    left: ArrayLike | None = None,
    right: ArrayLike | None = None,
    rng: int | np.random.Generator | None = 0,
    best: bool = False,
) -> ScalarBarycentric:
    """Interpolate a matrix function with the support and weights that AAA finds for aᵀ F b [1]_.

    Scalar AAA on the surrogate gives the zₖ and wₖ, which are then used for the whole matrix::

        f(z) = aᵀ F(z) b,    R(z) = Σ wₖ Fₖ / (z − zₖ)  /  Σ wₖ / (z − zₖ)

    This is the cheapest method for large matrices, and the least accurate (section 4 of [2]_).
    `tol` and `errors` refer to the whole matrix, not to the surrogate.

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
    left, right : array_like, optional
        The vectors a, (p,), and b, (m,). They are random by default, and real for a real fit.
    rng : int or numpy.random.Generator
        The source of the random vectors.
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
    .. [1] S. Elsworth and S. Güttel, "Conversions between barycentric, RKFUN, and Newton
       representations of rational interpolants", Linear Algebra Appl. 576, 2019.

    .. [2] I. V. Gosea and S. Güttel, "Algorithms for the rational approximation of matrix-valued
       functions", SIAM J. Sci. Comput. 43, 2021.

    Examples
    --------
    >>> import numpy as np
    >>> from mor_fit import rational
    >>> s = 1j * np.geomspace(0.1, 10, 50)
    >>> F = 1 / (s[:, None, None] + np.array([[1, 2], [2, 3]]))
    >>> fit = rational.surrogate_aaa(s, F, real=True, left=[1, 2], right=[1, 1])
    >>> np.round(fit.poles().real, 6)
    array([-1., -2., -3.])
    """
    samples = prepare_samples(points, values, weights, real)
    stop = stopping_rule("surrogate_aaa", samples, degree, tol)
    generator, (p, m) = np.random.default_rng(rng), samples.shape
    mixture = np.kron(
        _direction(left, "left", p, real, generator), _direction(right, "right", m, real, generator)
    )
    with one_blas_thread(samples.is_small):
        surrogate = (mixture @ samples.entries)[None, None]
        return greedy_interpolation(
            ScalarBarycentric,
            samples,
            stop,
            LoewnerQR(surrogate, samples.weights.T, real, stop.degree),
            score=lambda misfits: np.abs(mixture @ misfits),
            best=best,
        )


def _direction(
    given: ArrayLike | None, argument: str, size: int, real: bool, rng: np.random.Generator
) -> ComplexArray:
    if given is None:
        return random_directions(rng, 1, size, real)[0]
    vector = complex_array(given, argument)
    if vector.shape != (size,) or not np.isfinite(vector).all() or not vector.any():
        raise ValueError(f"{argument} must be a finite vector of shape ({size},) that is not zero")
    if real and vector.imag.any():
        raise ValueError(f"with real=True, {argument} must be real")
    return vector

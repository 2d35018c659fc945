"""The least-squares fit of the barycentric form that does not interpolate, bary-C."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from mor_fit.common.arrays import ComplexArray, RealArray
from mor_fit.common.threads import one_blas_thread
from mor_fit.rational._barycentric import GeneralBarycentric
from mor_fit.rational._barycentric_weights import as_terms, candidate_weights, real_columns
from mor_fit.rational._common_poles import spread_poles
from mor_fit.rational._fit import stopping_rule
from mor_fit.rational._linalg import (
    adjoint,
    as_real,
    least_squares,
    orthonormalize,
    triangular_factor,
)
from mor_fit.rational._pole_relocation import projection_residuals
from mor_fit.rational._samples import (
    WeightedSamples,
    check_count,
    check_poles,
    complex_array,
    prepare_samples,
    thin_samples,
)


def barycentric_fit(
    points: ArrayLike,
    values: ArrayLike,
    degree: int | None = None,
    *,
    tol: float | None = None,
    real: bool = False,
    weights: ArrayLike | None = None,
    support: ArrayLike | None = None,
    iterations: int = 5,
) -> GeneralBarycentric:
    """Fit a barycentric form with free matrix terms at fixed support points (bary-C in [1]_).

    The fit is R(z) = D(z)⁻¹ C(z). Its terms minimise the linearised error over the samples z::

        Σ ‖D(z) F(z) − C(z)‖²,    C(z) = Σ Cₖ / (z − zₖ),    D(z) = Σ Dₖ / (z − zₖ)

    The Cₖ are eliminated first, so that only the Dₖ are constrained to unit norm, and the fit does
    not depend on the units of the values.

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
        The relative RMSE to reach at a low degree; 1e-12 if there is no degree or support.
    real : bool
        Imply the conjugate samples, which gives a real system.
    weights : (N,) array_like, optional
        Factors on the errors.
    support : array_like, optional
        Distinct points that are not samples, which set the degree. By default they lie beside
        the samples, and follow their density.
    iterations : int
        How often to solve again with each sample divided by the size of the last D(z), which
        brings the linearised error nearer to the true one. The paper's fit is 0.

    Returns
    -------
    GeneralBarycentric
        The best iterate.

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
    >>> fit = rational.barycentric_fit(s, F, support=[1, 2, 3], real=True)
    >>> np.round(fit(0).real, 3)
    array([[1.   , 0.5  ],
           [0.5  , 0.333]])
    """
    samples = prepare_samples(points, values, weights, real)
    iterations = check_count(iterations, "iterations")
    given = None if support is None else _check_support(support, samples, degree)
    stop = stopping_rule(
        "barycentric_fit", samples, degree if given is None else len(given) - 1, tol
    )
    part = thin_samples(samples, stop.degree)
    tried: list[tuple[float, GeneralBarycentric]] = []

    def reaches(degree: int) -> bool:
        nodes = spread_poles(samples, degree + 1) if given is None else given
        for _, fit in zip(range(iterations + 1), _reweighted(part, nodes), strict=False):
            tried.append((samples.error(fit(samples.points)), fit))
            if tried[-1][0] <= stop.target:
                return True
        return False

    with one_blas_thread(samples.is_small):
        if given is None:
            stop.search(reaches, stop.degree)
            if stop.tol is None and stop.degree and tried[-1][0] <= stop.target:
                replace(stop, tol=stop.target).search(reaches, stop.degree - 1)
        else:
            reaches(stop.degree)
    return stop.choose(samples, tried)


def _check_support(given: ArrayLike, samples: WeightedSamples, degree: int | None) -> ComplexArray:
    count = None if degree is None else check_count(degree, "degree") + 1
    support = check_poles(complex_array(given, "support"), count, samples.real, "support")
    distinct = 0 < len(support) == len(np.unique(support))
    if not distinct or np.isinf(support).any() or np.isin(support, samples.points).any():
        raise ValueError("support must hold finite, distinct points, none of which is a sample")
    return support


def _reweighted(samples: WeightedSamples, nodes: ComplexArray) -> Iterator[GeneralBarycentric]:
    """The linearised fit, then fits with each sample divided by the size of the previous D(z)."""
    groups = [
        [z, z.conjugate()] if samples.real and z.imag else [z]
        for z in (nodes[nodes.imag >= 0] if samples.real else nodes)
    ]
    support, terms = np.concatenate(groups), [len(group) for group in groups]
    rows = np.vstack([_basis(samples.points, group) for group in groups])
    weights = samples.weights[:, 0]
    while True:
        top, bottom, sizes = _solve(samples, rows * weights, terms, support, weights)
        yield GeneralBarycentric(support, top, bottom, real=samples.real)
        if not (sizes > 0).all():
            return
        weights = samples.weights[:, 0] * sizes.min() / sizes


def _basis(points: ComplexArray, group: list[complex]) -> ComplexArray:
    cauchy = 1 / (points - np.array(group)[:, None])
    return real_columns(cauchy[:1], cauchy[1:]) if len(group) == 2 else cauchy


def _solve(
    samples: WeightedSamples,
    rows: ComplexArray,
    terms: list[int],
    support: ComplexArray,
    weights: RealArray,
) -> tuple[ComplexArray, ComplexArray, RealArray]:
    """The Cₖ, the Dₖ and |det D(z)|^(1/p) at the samples, given the weighted basis as rows."""
    (p, m), real = samples.shape, samples.real
    Q, L = orthonormalize(as_real(rows, real))
    # Projecting out the basis eliminates the Cₖ, and leaves a problem for the Dₖ alone.
    columns = samples.entries.reshape(p, m, -1).transpose(1, 0, 2)
    R = triangular_factor(
        np.hstack([*projection_residuals(column, rows, Q, real)]).reshape(len(rows) * p, -1)
        for column in columns
    )
    bottom = next(candidate_weights(R, terms))
    # The Cₖ are then the least-squares fit of D F.
    D = np.tensordot(1 / (samples.points[:, None] - support), bottom, 1)
    products = (D @ samples.values).reshape(len(D), -1).T * weights
    coefficients = least_squares(L.T, (as_real(products, real) @ adjoint(Q)).T).T.reshape(p, m, -1)
    top = as_terms(coefficients.transpose(2, 1, 0).reshape(-1, p), terms)
    return top, bottom, np.exp(np.linalg.slogdet(D)[1] / p)

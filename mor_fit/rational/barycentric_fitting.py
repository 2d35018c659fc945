"""The least-squares fit of the non-interpolatory barycentric form, bary-C."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from mor_fit.common.arrays import ComplexArray, RealArray
from mor_fit.common.threads import one_blas_thread
from mor_fit.rational.arguments import check_count, complex_array
from mor_fit.rational.barycentric import GeneralBarycentric
from mor_fit.rational.common_poles import coordinates
from mor_fit.rational.denominators import as_terms, denominators, real_columns
from mor_fit.rational.goal import goal_for
from mor_fit.rational.linalg import flat, orthonormalize, triangle
from mor_fit.rational.problem import Problem, pose
from mor_fit.rational.search_space import unexplained
from mor_fit.rational.starting_poles import check_poles, spread_poles
from mor_fit.rational.thinning import stand_in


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
    """Fit D(z)⁻¹ C(z), with free matrix terms Cₖ and Dₖ at fixed support points (bary-C).

    This minimises the linearised error Σ ‖D(z) F(z) − C(z)‖² over the samples (Gosea and Güttel,
    section 3). The Cₖ are projected out first, so that the norm constraint falls on the Dₖ alone
    and the fit does not depend on the units of the values.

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
    """
    problem = pose(points, values, weights, real)
    iterations = check_count(iterations, "iterations")
    given = None if support is None else _check_support(support, problem, degree)
    goal = goal_for("barycentric_fit", problem, degree if given is None else len(given) - 1, tol)
    part = stand_in(problem, goal.degree)
    tried: list[tuple[float, GeneralBarycentric]] = []

    def reaches(degree: int) -> bool:
        nodes = spread_poles(problem, degree + 1) if given is None else given
        for _, fit in zip(range(iterations + 1), _reweighted(part, nodes), strict=False):
            tried.append((problem.error(fit(problem.points)), fit))
            if tried[-1][0] <= goal.target:
                return True
        return False

    with one_blas_thread(problem.is_small):
        if given is None:
            goal.search(reaches, goal.degree)
            if goal.tol is None and goal.degree and tried[-1][0] <= goal.target:
                replace(goal, tol=goal.target).search(reaches, goal.degree - 1)
        else:
            reaches(goal.degree)
    return goal.choose(problem, tried)


def _check_support(given: ArrayLike, problem: Problem, degree: int | None) -> ComplexArray:
    count = None if degree is None else check_count(degree, "degree") + 1
    support = check_poles(complex_array(given, "support"), count, problem.real, "support")
    distinct = 0 < len(support) == len(np.unique(support))
    if not distinct or np.isinf(support).any() or np.isin(support, problem.points).any():
        raise ValueError("support must hold finite, distinct points, none of which is a sample")
    return support


def _reweighted(problem: Problem, nodes: ComplexArray) -> Iterator[GeneralBarycentric]:
    """The linearised fit, and then one fit after another under the weights that the last gives."""
    groups = [
        [z, z.conjugate()] if problem.real and z.imag else [z]
        for z in (nodes[nodes.imag >= 0] if problem.real else nodes)
    ]
    support, terms = np.concatenate(groups), [len(group) for group in groups]
    rows = np.vstack([_basis(problem.points, group) for group in groups])
    weights = problem.weights[:, 0]
    while True:
        top, bottom, sizes = _solve(problem, rows * weights, terms, support, weights)
        yield GeneralBarycentric(support, top, bottom, real=problem.real)
        if not (sizes > 0).all():
            return
        weights = problem.weights[:, 0] * sizes.min() / sizes


def _basis(points: ComplexArray, group: list[complex]) -> ComplexArray:
    cauchy = 1 / (points - np.array(group)[:, None])
    return real_columns(cauchy[:1], cauchy[1:]) if len(group) == 2 else cauchy


def _solve(
    problem: Problem,
    rows: ComplexArray,
    terms: list[int],
    support: ComplexArray,
    weights: RealArray,
) -> tuple[ComplexArray, ComplexArray, RealArray]:
    """The Cₖ, the Dₖ and |det D(z)|^(1/p) at the samples, given the weighted basis as rows."""
    (p, m), real = problem.shape, problem.real
    Q, L = orthonormalize(flat(rows, real))
    columns = problem.entries.reshape(p, m, -1).transpose(1, 0, 2)
    R = triangle(
        np.hstack([*unexplained(column, rows, Q, real)]).reshape(len(rows) * p, -1)
        for column in columns
    )
    bottom = next(denominators(R, terms))
    D = np.tensordot(1 / (problem.points[:, None] - support), bottom, 1)
    products = (D @ problem.values).reshape(len(D), -1).T * weights
    coefficients = coordinates(Q, L, flat(products, real)).reshape(p, m, -1)
    top = as_terms(coefficients.transpose(2, 1, 0).reshape(-1, p), terms)
    return top, bottom, np.exp(np.linalg.slogdet(D)[1] / p)

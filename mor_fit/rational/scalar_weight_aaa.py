"""The AAA methods with scalar weights: scalar, set-valued and surrogate."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from mor_fit.common.arrays import ComplexArray, RealArray
from mor_fit.common.threads import one_blas_thread
from mor_fit.rational.arguments import complex_array
from mor_fit.rational.barycentric import ScalarBarycentric
from mor_fit.rational.entries import essential_families
from mor_fit.rational.goal import goal_for
from mor_fit.rational.greedy import interpolate
from mor_fit.rational.linalg import random_directions
from mor_fit.rational.problem import Problem, pose
from mor_fit.rational.support_loewner import SupportLoewner


def aaa(
    points: ArrayLike,
    values: ArrayLike,
    degree: int | None = None,
    *,
    tol: float | None = None,
    real: bool = False,
    weights: ArrayLike | None = None,
    best: bool = False,
) -> ScalarBarycentric:
    """Interpolate a scalar function by the AAA algorithm.

    Each step makes the worst-fitted sample a support point, and chooses unit-norm weights that
    minimise the linearised error at the others (Gosea and Güttel, section 2.1).

    Parameters
    ----------
    points : (N,) array_like
        Where the function was sampled, anywhere in the complex plane.
    values : (N,) array_like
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
    ScalarBarycentric
        Its `errors` has one entry for each step.

    Warns
    -----
    FitWarning
        If `tol` is not reached.
    """
    problem = pose(points, values, weights, real)
    if problem.shape != (1, 1):
        raise ValueError(
            f"aaa fits scalar values, shaped (N,), not matrices of shape {problem.shape}; "
            "use set_valued_aaa or block_aaa"
        )
    goal = goal_for("aaa", problem, degree, tol)
    loewner = SupportLoewner(problem.entries[None], problem.weights.T, real, goal.degree)
    with one_blas_thread(problem.is_small):
        return interpolate(ScalarBarycentric, problem, goal, loewner, best=best)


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
    """Interpolate all entries by AAA, with common support points and common scalar weights.

    The entries share one denominator (Gosea and Güttel, section 4). The next support point is
    where the error has the largest Frobenius norm.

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
        any entry, as the paper does. Small entries gain, and the RMSE usually loses.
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
    """
    problem = pose(points, values, weights, real, weights_by_entry=True)
    goal = goal_for("set_valued_aaa", problem, degree, tol)
    factors = _reciprocal_peaks(problem) if scale else np.ones(1)

    def largest_entry(misfits: ComplexArray) -> RealArray:
        return (np.abs(misfits) * factors[:, None]).max(axis=0)

    with one_blas_thread(problem.is_small):
        scaled = replace(problem, weights=problem.weights * factors) if scale else problem
        families = essential_families(scaled, goal.degree)[0]
        loewner = SupportLoewner(
            np.vstack([family.functions for family in families])[None],
            np.vstack([family.weights for family in families]),
            real,
            goal.degree,
        )
        badness = largest_entry if scale else None
        return interpolate(ScalarBarycentric, problem, goal, loewner, badness=badness, best=best)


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
    """Interpolate a matrix function with the support and weights that AAA finds for aᵀ F b.

    This is the cheapest method for large matrices, and the least accurate (Gosea and Güttel,
    section 4). `tol` and `errors` refer to the whole matrix, not to the surrogate.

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
    """
    problem = pose(points, values, weights, real)
    goal = goal_for("surrogate_aaa", problem, degree, tol)
    generator, (p, m) = np.random.default_rng(rng), problem.shape
    mixture = np.kron(
        _direction(left, "left", p, real, generator), _direction(right, "right", m, real, generator)
    )
    with one_blas_thread(problem.is_small):
        surrogate = (mixture @ problem.entries)[None, None]
        return interpolate(
            ScalarBarycentric,
            problem,
            goal,
            SupportLoewner(surrogate, problem.weights.T, real, goal.degree),
            badness=lambda misfits: np.abs(mixture @ misfits),
            best=best,
        )


def _reciprocal_peaks(problem: Problem) -> RealArray:
    peaks = np.abs(problem.entries).max(axis=1)
    return 1 / np.where(peaks > 0, peaks, peaks.max() or 1)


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

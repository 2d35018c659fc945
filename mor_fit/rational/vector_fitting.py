"""Relaxed vector fitting."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from mor_fit.common.arrays import ComplexArray
from mor_fit.common.threads import one_blas_thread
from mor_fit.rational.arguments import check_count, check_fraction
from mor_fit.rational.fit import RationalFit
from mor_fit.rational.linalg import EPS, least_squares
from mor_fit.rational.problem import Problem, pose
from mor_fit.rational.relocation import Relocation, goal_and_poles
from mor_fit.rational.search_space import Space
from mor_fit.rational.starting_poles import spread_poles

_FARTHEST_STABLE_POLE = 1e8
_NEGLIGIBLE = 0.1  # beside the error, entries this small have no say in where the poles go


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
    """Fit in the least-squares sense, with common poles, by relaxed vector fitting.

    Each iteration solves the linear problem σ F ≈ P for a scalar σ and a matrix P that have the
    current poles, with the mean of σ over the samples held at 1, and takes the zeros of σ as the
    next poles (Gosea and Güttel, sections 2.3 and 4).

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
    """
    problem = pose(points, values, weights, real, weights_by_entry=True)
    symmetric = _is_symmetric(problem) if symmetric is None else symmetric
    if symmetric:
        problem = _symmetric_part(problem)
    goal, start = goal_and_poles("vector_fit", problem, degree, tol, poles)

    def placed(poles: ComplexArray) -> ComplexArray:
        return _reflected(poles, problem.points) if stable else poles

    run = Relocation(
        problem,
        goal,
        start=lambda count: spread_poles(problem, count),
        relocate=_relocate,
        iterations=check_count(iterations, "iterations"),
        stagnation=check_fraction(stagnation, "stagnation"),
        place=placed,
    )
    with one_blas_thread(problem.is_small):
        return run.fit(start, lower=True, symmetric=symmetric)


def _relocate(space: Space) -> ComplexArray:
    """The zeros of the relaxed σ.

    The unknown is σ − 1, whose least-norm solution leaves poles alone that the data do not need.
    """
    L = space.orthonormal[1]
    scale = np.linalg.norm(L, axis=1)
    R, one = space.misfit(space.rows, _NEGLIGIBLE) / scale, space.one * scale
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


def _is_symmetric(problem: Problem) -> bool:
    p, m = problem.shape
    if p != m or p == 1 or problem.weights.shape[1] > 1:
        return False
    return problem.error(problem.values.transpose(0, 2, 1)) <= 4 * EPS


def _symmetric_part(problem: Problem) -> Problem:
    p, m = problem.shape
    if p != m:
        raise ValueError(f"symmetric=True needs square values, and these are {p} x {m}")
    weights = problem.weights
    if weights.shape[1] > 1:
        square = weights.reshape(-1, p, p)
        weights = np.hypot(square, square.transpose(0, 2, 1)).reshape(weights.shape)
    values = (problem.values + problem.values.transpose(0, 2, 1)) / 2
    return replace(problem, values=values, weights=weights)

"""The greedy iteration that the whole AAA family shares."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from mor_fit.common.arrays import Array, ComplexArray, RealArray
from mor_fit.rational.barycentric import (
    MatrixBarycentric,
    ScalarBarycentric,
    quotient,
    weighted_values,
)
from mor_fit.rational.doublets import without_spare_pole
from mor_fit.rational.goal import NEAR_ROUNDING, Goal
from mor_fit.rational.linalg import blocks, squared_norms
from mor_fit.rational.problem import Problem
from mor_fit.rational.support_loewner import SupportLoewner

_PATIENCE = 4
Form = TypeVar("Form", ScalarBarycentric, MatrixBarycentric)
# From the weighted misfits, (p·m, N), to how badly each sample is fitted.
Badness = Callable[[ComplexArray], RealArray]


class _Iterate(NamedTuple):
    error: float
    support: ComplexArray
    values: ComplexArray
    weights: ComplexArray


def interpolate(
    form: type[Form],
    problem: Problem,
    goal: Goal,
    loewner: SupportLoewner,
    *,
    badness: Badness | None = None,
    best: bool = False,
) -> Form:
    """Add the worst-fitted sample to the support, and solve for the weights, until the goal."""
    size = problem.shape[0] if form is MatrixBarycentric else 1
    errors: list[float] = []
    idle, least = 0, None
    with np.errstate(all="ignore"):
        for last in _iterates(problem, goal, loewner, badness, size):
            errors.append(last.error)
            idle = 0 if least is None or last.error < least.error / 2 else idle + 1
            if least is None or last.error < least.error:
                least = last
            if last.error <= goal.target or (least.error < NEAR_ROUNDING and idle >= _PATIENCE):
                break
    assert least is not None
    if best or goal.tol is not None or least.error < NEAR_ROUNDING or last.error == np.inf:
        last = least
    if problem.real and size == 1 and last.error < NEAR_ROUNDING:
        last = _lowered(problem, last, max(last.error, min(goal.target, NEAR_ROUNDING)))
    values = last.values[:, 0, 0] if problem.scalar else last.values
    weights = last.weights if form is MatrixBarycentric else last.weights[:, 0, 0]
    fit = form(last.support, values, weights, real=problem.real)
    return goal.conclude(problem, fit, last.error, errors)


def _lowered(problem: Problem, exact: _Iterate, allowed: float) -> _Iterate:
    """An exact real fit, one degree lower if its error then stays within `allowed`."""
    with np.errstate(all="ignore"):
        fit = without_spare_pole(
            ScalarBarycentric(exact.support, exact.values, exact.weights[:, 0, 0], real=True)
        )
    if fit is None or (error := problem.error(fit(problem.points))) > allowed:
        return exact
    return _Iterate(error, fit.support, fit.values, fit.weights[:, None, None])


def _iterates(
    problem: Problem, goal: Goal, loewner: SupportLoewner, badness: Badness | None, size: int
) -> Iterator[_Iterate]:
    points = problem.points
    cauchy = np.empty((goal.degree + 1, len(points)), complex)
    support, values = np.zeros(0, complex), problem.values[:0]
    taken = np.zeros(len(points), bool)
    paired = problem.real & (points.imag != 0)

    mean = _mean(problem)
    error, scores = _misfit(problem, lambda _: mean.reshape(-1, 1), taken, badness)
    # A real fit cannot start from one complex point, so its degree 0 is the mean.
    if problem.real or error <= goal.target:
        yield _Iterate(error, np.zeros(1, complex), mean[None], np.eye(size, dtype=complex)[None])

    while (room := goal.degree + 1 - len(support)) > 0:
        allowed = np.flatnonzero(~taken & ~(paired & (room == 1)))
        if len(allowed) == 0:
            return
        k = allowed[scores[allowed].argmax()]
        n, terms = len(support), 2 if paired[k] else 1
        taken[k] = True
        support = np.append(support, [points[k], points[k].conj()][:terms])
        values = np.concatenate([values, [problem.values[k], problem.values[k].conj()][:terms]])
        cauchy[n : n + terms] = 1 / (points - support[n:, None])
        cauchy[n, k] = 0
        loewner.add(k, cauchy[n : n + terms])
        trials = []
        for weights in loewner.weights():
            fitted = partial(
                _values, weighted_values(weights, values), weights, cauchy[: n + terms]
            )
            trials.append((*_misfit(problem, fitted, taken, badness), weights))
            if trials[-1][0] <= goal.target:
                break
        error, scores, weights = min(trials, key=lambda trial: trial[0])
        yield _Iterate(error, support, values, weights)


def _mean(problem: Problem) -> ComplexArray:
    shares = problem.weights.T**2
    total = shares.sum(axis=1)
    mean = (problem.entries * shares).sum(axis=1) / np.where(total > 0, total, 1)
    return (mean.real + 0j if problem.real else mean).reshape(problem.shape)


def _values(numerators: Array, weights: Array, cauchy: Array, block: slice) -> ComplexArray:
    values = quotient(numerators, weights, cauchy[:, block])
    return values.reshape(-1, values.shape[2])


def _misfit(
    problem: Problem, fitted: Callable[[slice], Array], taken: Array, badness: Badness | None
) -> tuple[float, RealArray]:
    """The relative RMSE, and each sample's badness; a value that is not finite is the worst."""
    squares = np.empty(len(taken))
    scores = squares if badness is None else np.empty(len(taken))
    for block in blocks(len(taken), len(problem.entries), 2**16):
        misfits = problem.entries[:, block] - fitted(block)
        misfits *= problem.weights[block].T
        squares[block] = squared_norms(misfits)
        if badness is not None:
            scores[block] = badness(misfits)
    squares[taken] = 0
    error = float(np.sqrt(squares.sum())) / problem.norm
    return error if np.isfinite(error) else np.inf, scores

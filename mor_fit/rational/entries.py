"""The p·m entries of the values, as the few functions that decide a common denominator."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from mor_fit.arrays import Array, ComplexArray, RealArray
from mor_fit.rational.linalg import EPS, adjoint, flat, leading_svd, squared_norms, unflat
from mor_fit.rational.problem import Problem

_SPARE_FUNCTIONS = 8
_MOST_WEIGHTINGS = 36


class Family(NamedTuple):
    """Functions that share their weights on the samples."""

    functions: ComplexArray  # (k, N), not yet weighted
    weights: RealArray  # (N,)


def shared_weights(weights: RealArray) -> tuple[RealArray, RealArray] | None:
    """Factor (N, k) weights into one for each sample times one for each entry, if they do."""
    by_sample, by_entry = weights.max(axis=1), weights.max(axis=0)
    by_entry = by_entry / by_entry.max()
    if weights.shape[1] == 1 or np.allclose(np.outer(by_sample, by_entry), weights, 1e-12, 0):
        return by_sample, by_entry
    return None


def essential_families(problem: Problem, degree: int) -> tuple[list[Family], float]:
    """Few functions with the same best denominator as all the entries, and the norm left out.

    Mixing the entries by a unitary matrix changes no error, and a fit of degree d spans only
    d + 1 functions, so the leading singular vectors are enough.
    """
    factors = shared_weights(problem.weights)
    if factors is None:
        return _separate_families(problem), 0.0
    by_sample, by_entry = factors
    functions = flat(problem.entries * by_entry[:, None], problem.real)
    weighted = flat(problem.entries * problem.weights.T, problem.real)
    U, s, _ = leading_svd(weighted, max(degree + 1 + _SPARE_FUNCTIONS, 16))
    U = U[:, : max(1, np.count_nonzero(s > 4 * EPS * s[0]))]
    if U.shape[1] == len(functions):
        return [Family(unflat(functions, problem.real), by_sample)], 0.0
    left_out = float(np.linalg.norm(weighted - U @ (adjoint(U) @ weighted)))
    return [Family(unflat(adjoint(U) @ functions, problem.real), by_sample)], left_out


def _separate_families(problem: Problem) -> list[Family]:
    """Entries with weights of their own cannot be mixed: take the most independent of them."""
    weighted = problem.entries * problem.weights.T
    chosen: Array = np.flatnonzero(squared_norms(weighted.T))
    if len(chosen) > _MOST_WEIGHTINGS:
        chosen = scipy.linalg.qr(weighted.T, mode="r", pivoting=True)[1][:_MOST_WEIGHTINGS]
    return [Family(problem.entries[[k]], problem.weights[:, k]) for k in list(chosen) or [0]]

"""The p·m entries of the values, as the few functions that decide a common denominator."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from mor_fit.common.arrays import Array, ComplexArray, RealArray
from mor_fit.rational.linalg import EPS, adjoint, flat, leading_svd, squared_norms, triangle, unflat
from mor_fit.rational.problem import Problem

_SPARE_FUNCTIONS = 8
_MOST_WEIGHTINGS = 36


@dataclass(frozen=True)
class Family:
    """Functions that share their weights on the samples, the largest first."""

    functions: ComplexArray  # (k, N)
    weights: RealArray  # (N,)

    @cached_property
    def weighted(self) -> ComplexArray:
        """The functions times the weights."""
        return self.functions * self.weights

    def leading(self, negligible: float) -> ComplexArray:
        """The weighted functions, without the last ones whose joint norm is `negligible`."""
        return self.weighted[: max(1, np.count_nonzero(self._tails > negligible))]

    @cached_property
    def energies(self) -> RealArray:
        """In row k, the sum of the squared magnitudes of the weighted functions up to the k-th."""
        return np.cumsum(self.weighted.real**2 + self.weighted.imag**2, axis=0)

    @cached_property
    def _tails(self) -> RealArray:
        return np.sqrt(np.cumsum(squared_norms(self.weighted.T)[::-1]))

    @cached_property
    def is_unweighted(self) -> bool:
        """Whether all the weights are 1."""
        return bool((self.weights == 1).all())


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
    rank = max(degree + 1 + _SPARE_FUNCTIONS, 16)
    # Few entries have the left singular vectors of their small triangular factor.
    U, s, _ = leading_svd(triangle([weighted]).T if len(weighted) <= rank else weighted, rank)
    U = U[:, : max(1, np.count_nonzero(s > 4 * EPS * s[0]))]
    complete = U.shape[1] == len(functions)
    left_out = 0.0 if complete else float(np.linalg.norm(weighted - U @ (adjoint(U) @ weighted)))
    return [Family(unflat(adjoint(U) @ functions, problem.real), by_sample)], left_out


def _separate_families(problem: Problem) -> list[Family]:
    """Entries with weights of their own cannot be mixed: take the most independent of them."""
    weighted = problem.entries * problem.weights.T
    chosen: Array = np.flatnonzero(squared_norms(weighted.T))
    if len(chosen) > _MOST_WEIGHTINGS:
        chosen = scipy.linalg.qr(weighted.T, mode="r", pivoting=True)[1][:_MOST_WEIGHTINGS]
    return [Family(problem.entries[[k]], problem.weights[:, k]) for k in list(chosen) or [0]]

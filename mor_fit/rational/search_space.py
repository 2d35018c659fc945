"""The linear algebra of one step of vector fitting or RKFIT."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from mor_fit.arrays import Array, ComplexArray
from mor_fit.rational.entries import Family
from mor_fit.rational.linalg import (
    adjoint,
    blocks,
    cholesky,
    flat,
    orthonormalize,
    squared_norms,
    triangle,
)
from mor_fit.rational.pole_basis import PoleBasis
from mor_fit.rational.problem import Problem

_LEAST_EIGENVALUE = 1e-13
_KEPT_ENTRIES = 2**24


class Space:
    """The rational functions with the current poles, seen through each family's weights."""

    def __init__(self, problem: Problem, families: list[Family], poles: ComplexArray) -> None:
        self.real, self._families = problem.real, families
        self.basis, self.rows = PoleBasis.on(problem.points, poles, problem.real)
        self._weighted: dict[int, Array] = {}

    @cached_property
    def orthonormal(self) -> tuple[Array, Array]:
        """Q and L with flat(rows) = L Q."""
        return orthonormalize(flat(self.rows, self.real))

    @cached_property
    def residual(self) -> float:
        """The norm of what the best numerators leave of the weighted functions."""
        total = 0.0
        for k, (functions, weights) in enumerate(self._families):
            Q, targets = self._target_space(k), flat(functions * weights, self.real)
            total += float(np.linalg.norm(targets - (targets @ adjoint(Q)) @ Q)) ** 2
        return np.sqrt(total)

    def misfit(self, multipliers: ComplexArray) -> Array:
        """R such that ‖R c‖ is the `residual` of the functions times σ = c @ multipliers."""
        energy = np.sum([squared_norms(f * weights) for f, weights in self._families], axis=0)
        coarse = self.residual**2 > 100 * _LEAST_EIGENVALUE * energy.sum()
        R = self._misfit_by_cholesky(multipliers, energy) if coarse else None
        return self._misfit_by_qr(multipliers) if R is None else R

    def _misfit_by_cholesky(self, multipliers: ComplexArray, energy: Array) -> Array | None:
        """Several times faster than QR, or None where squaring has lost too many digits."""
        whole = flat(multipliers * np.sqrt(energy), self.real)
        gram = whole @ adjoint(whole)
        scale = np.sqrt(np.diag(gram).real)
        for k, (functions, weights) in enumerate(self._families):
            Qh = adjoint(self._target_space(k))
            for products in _multiples(functions * weights, multipliers, self.real):
                explained = (products @ Qh).reshape(len(multipliers), -1)
                gram -= explained @ adjoint(explained)
        if not scale.all():
            return None
        R = cholesky(gram.conj() / np.outer(scale, scale), _LEAST_EIGENVALUE)
        return None if R is None else R * scale

    def _misfit_by_qr(self, multipliers: ComplexArray) -> Array:
        return triangle(
            piece
            for k, (functions, weights) in enumerate(self._families)
            for piece in unexplained(
                functions * weights, multipliers, self._target_space(k), self.real
            )
        )

    def _target_space(self, k: int) -> Array:
        weights = self._families[k].weights
        if k in self._weighted:
            return self._weighted[k]
        if (weights == 1).all():
            return self.orthonormal[0]
        Q = orthonormalize(flat(self.rows * weights, self.real))[0]
        if (len(self._weighted) + 1) * Q.size < _KEPT_ENTRIES:
            self._weighted[k] = Q
        return Q


def _multiples(functions: ComplexArray, multipliers: ComplexArray, real: bool) -> Iterator[Array]:
    """The products with a few functions at a time, as rows, one multiplier after another."""
    for block in blocks(len(functions), multipliers.size):
        products = flat(multipliers[:, None] * functions[block], real)
        yield products.reshape(-1, products.shape[2])


def unexplained(
    functions: ComplexArray, multipliers: ComplexArray, Q: Array, real: bool
) -> Iterator[Array]:
    """What the orthonormal rows Q miss of the `_multiples`, with one row for each multiplier."""
    Qh = adjoint(Q)
    for products in _multiples(functions, multipliers, real):
        products -= (products @ Qh) @ Q
        yield products.reshape(len(multipliers), -1)

"""The linear algebra of one step of vector fitting or RKFIT."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from mor_fit.common.arrays import Array, ComplexArray
from mor_fit.rational.entries import Family
from mor_fit.rational.linalg import (
    adjoint,
    blocks,
    cholesky,
    cholesky_qr,
    flat,
    gram_matrix,
    least_squares,
    orthonormalize_basis,
    triangle,
)
from mor_fit.rational.partial_fractions import PartialFractions
from mor_fit.rational.pole_basis import PoleBasis
from mor_fit.rational.problem import Problem

_LEAST_EIGENVALUE = 1e-13
_INDEPENDENT_FRACTIONS = 1e-4
_KEPT_ENTRIES = 2**24


class Space:
    """The rational functions with the current poles, seen through each family's weights.

    `rough` allows partial fractions, which are quicker but may cost a digit or two.
    """

    basis: PartialFractions | PoleBasis

    def __init__(
        self, problem: Problem, families: list[Family], poles: ComplexArray, rough: bool = False
    ) -> None:
        self.real, self._families = problem.real, families
        self._weighted: dict[int, Array] = {}
        if rough and np.isfinite(poles).all():
            self.basis = PartialFractions(poles, self.real)
            with np.errstate(all="ignore"):
                self.rows = self.basis(problem.points)
                factors = cholesky_qr(flat(self.rows, self.real), _INDEPENDENT_FRACTIONS)
            if factors is not None:
                self.orthonormal = factors
                return
        self.basis, self.rows = PoleBasis.on(problem.points, poles, self.real)

    @cached_property
    def orthonormal(self) -> tuple[Array, Array]:
        """Q and L with flat(rows) = L Q."""
        return orthonormalize_basis(flat(self.rows, self.real))

    @cached_property
    def constant(self) -> Array:
        """The coordinates of the function 1 in the orthonormal basis."""
        sums = self.orthonormal[0][:, :: 2 if self.real else 1].sum(axis=1)
        return sums.conj()

    @property
    def one(self) -> Array:
        """The coefficients in `basis` of the function 1."""
        if isinstance(self.basis, PartialFractions):
            return np.arange(len(self.rows)) == len(self.rows) - 1
        return self.in_basis(self.constant)

    def in_basis(self, coordinates: Array) -> Array:
        """The coefficients in `basis` of a function with these orthonormal coordinates."""
        return least_squares(self.orthonormal[1].T, coordinates)

    @cached_property
    def residual(self) -> float:
        """The norm of what the best numerators leave of the weighted functions."""
        total = 0.0
        for k, family in enumerate(self._families):
            Q, targets = self._target_space(k), flat(family.weighted, self.real)
            misses = (targets @ adjoint(Q)) @ Q
            misses -= targets
            total += np.vdot(misses, misses).real
        return np.sqrt(total)

    def misfit(self, multipliers: ComplexArray, negligible: float = 0) -> Array:
        """R such that ‖R c‖ is the `residual` of the functions times σ = c @ multipliers.

        Functions whose joint norm is under `negligible` times the residual are left out.
        """
        functions = [family.leading(negligible * self.residual) for family in self._families]
        R = self._misfit_by_cholesky(functions, multipliers)
        if R is not None:
            return R
        return triangle(
            piece
            for k, rows in enumerate(functions)
            for piece in unexplained(rows, multipliers, self._target_space(k), self.real)
        )

    def _misfit_by_cholesky(
        self, functions: list[Array], multipliers: ComplexArray
    ) -> Array | None:
        """Several times faster than QR, or None where squaring would lose too many digits."""
        energy = sum(
            family.energies[len(rows) - 1]
            for family, rows in zip(self._families, functions, strict=True)
        )
        if self.residual**2 <= 100 * _LEAST_EIGENVALUE * np.sum(energy):
            return None
        gram = gram_matrix(flat(multipliers * np.sqrt(energy), self.real))
        scale = np.sqrt(gram.diagonal().real)
        for k, rows in enumerate(functions):
            Qh = adjoint(self._target_space(k))
            parts = [
                _products(rows[block], multipliers, self.real) @ Qh
                for block in blocks(len(rows), multipliers.size)
            ]
            gram -= gram_matrix(np.hstack([part.reshape(len(gram), -1) for part in parts]))
        if not scale.all():
            return None
        R = cholesky(gram.conj() / (scale[:, None] * scale), _LEAST_EIGENVALUE)
        return None if R is None else R * scale

    def _target_space(self, k: int) -> Array:
        family = self._families[k]
        if k in self._weighted:
            return self._weighted[k]
        if family.is_unweighted:
            return self.orthonormal[0]
        Q = orthonormalize_basis(flat(self.rows * family.weights, self.real))[0]
        if (len(self._weighted) + 1) * Q.size < _KEPT_ENTRIES:
            self._weighted[k] = Q
        return Q


def unexplained(
    functions: ComplexArray, multipliers: ComplexArray, Q: Array, real: bool
) -> Iterator[Array]:
    """What the orthonormal rows Q miss of the products, with one row for each multiplier."""
    Qh = adjoint(Q)
    for block in blocks(len(functions), multipliers.size):
        products = _products(functions[block], multipliers, real)
        products -= (products @ Qh) @ Q
        yield products.reshape(len(multipliers), -1)


def _products(functions: ComplexArray, multipliers: ComplexArray, real: bool) -> Array:
    """Each multiplier times each function, as the rows of one matrix."""
    return flat((multipliers[:, None] * functions).reshape(-1, functions.shape[1]), real)

"""Rational functions whose entries share their poles, and their least-squares fit."""

from dataclasses import dataclass

import numpy as np

from mor_fit.common.arrays import Array, ComplexArray
from mor_fit.lti.state_space import Realization
from mor_fit.rational.entries import shared_weights
from mor_fit.rational.fit import RationalFit, shared_pole_realization
from mor_fit.rational.linalg import adjoint, blocks, flat, least_squares, orthonormalize_basis
from mor_fit.rational.pole_basis import PoleBasis
from mor_fit.rational.problem import Problem


@dataclass(frozen=True, eq=False, repr=False)
class CommonPoles(RationalFit):
    """R(z) = Σ Cₖ φₖ(z), in a basis of the functions with given poles."""

    _basis: PoleBasis
    _coefficients: Array  # (d + 1, p, m)

    @property
    def degree(self) -> int:
        """The number of poles."""
        return len(self._coefficients) - 1

    @property
    def shape(self) -> tuple[int, int]:
        """The size (p, m) of a value."""
        return self._coefficients.shape[1], self._coefficients.shape[2]

    def _evaluate(self, points: ComplexArray) -> ComplexArray:
        return np.tensordot(self._basis(points), self._coefficients, (0, 0))

    def _poles(self) -> ComplexArray:
        return self._basis.poles

    def _zeros(self) -> ComplexArray:
        return self._basis.singular_points(self._coefficients)

    def _realize(self) -> Realization:
        entries = self._basis.realize(self._coefficients.reshape(self.degree + 1, -1))
        return shared_pole_realization(entries, self.shape)


def fit_numerators(problem: Problem, poles: ComplexArray, symmetric: bool = False) -> CommonPoles:
    """The best fit that has these poles."""
    basis, rows = PoleBasis.on(problem.points, poles, problem.real)
    factors = shared_weights(problem.weights)
    if factors is None:
        families = list(zip(problem.entries[:, None], problem.weights.T, strict=True))
    else:
        families = [(problem.entries, factors[0])]
    parts = [_least_squares(rows, *family, problem.real) for family in families]
    coefficients = np.vstack(parts).T.reshape(-1, *problem.shape)
    if symmetric:
        coefficients = (coefficients + coefficients.transpose(0, 2, 1)) / 2
    return CommonPoles(basis, coefficients, real=problem.real)


def _least_squares(
    rows: ComplexArray, functions: ComplexArray, weights: Array, real: bool
) -> Array:
    """Each function's coefficients in the basis `rows`, from a block of samples at a time."""
    factors, projections = [], []
    for block in blocks(len(weights), len(rows), max(2**19, 16 * len(rows) ** 2)):
        Q, L = orthonormalize_basis(flat(rows[:, block] * weights[block], real))
        factors.append(L)
        projections.append(flat(functions[:, block] * weights[block], real) @ adjoint(Q))
    return least_squares(np.hstack(factors).T, np.hstack(projections).T).T


def coordinates(Q: Array, L: Array, targets: Array) -> Array:
    """The least-squares X of X (L Q) = targets, for orthonormal rows Q."""
    return least_squares(L.T, (targets @ adjoint(Q)).T).T

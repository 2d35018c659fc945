"""The plainest basis of the rational functions with given poles, for as long as it serves.

It takes a few whole-array operations where `PoleBasis` takes a pivoting step for each pole, but it
is well conditioned only while the poles are finite, apart, and near the samples.
"""

import numpy as np

from mor_fit.common.arrays import Array, ComplexArray
from mor_fit.lti.state_space import Realization
from mor_fit.rational.linearization import inverse_poles, system_zeros


class PartialFractions:
    """The functions 1/(z − a), and last the constant.

    In a real basis, the poles α ± iβ give β/q and (z − α)/q, where q = (z − α)² + β².
    """

    def __init__(self, poles: ComplexArray, real: bool) -> None:
        # Eigenvalue routines like the largest first.
        poles = poles[np.argsort(-np.abs(poles))]
        self._pairs = poles[poles.imag > 0] if real else poles[:0]
        self._single = poles[poles.imag == 0].real if real else poles
        self.poles = np.concatenate([self._pairs, self._pairs.conj(), self._single])

    def __call__(self, points: ComplexArray) -> ComplexArray:
        """The values of the functions, (d + 1, N)."""
        n, pairs = 2 * len(self._pairs), self._pairs[:, None]
        rows = np.empty((len(self.poles) + 1, len(points)), complex)
        gaps = points - pairs.real
        inverse = np.reciprocal(gaps * gaps + pairs.imag**2)
        np.multiply(inverse, pairs.imag, out=rows[:n:2])
        np.multiply(inverse, gaps, out=rows[1:n:2])
        np.reciprocal(points - self._single[:, None], out=rows[n:-1])
        rows[-1] = 1
        return rows

    def roots(self, coefficients: Array) -> ComplexArray:
        """The d roots, some perhaps infinite, of one combination of the functions."""
        first = np.arange(0, 2 * len(self._pairs), 2)
        A = np.diag(np.concatenate([self._pairs.real.repeat(2), self._single]))
        A[first, first + 1], A[first + 1, first] = self._pairs.imag, -self._pairs.imag
        B = np.ones((len(A), 1))
        B[first] = 0
        system = Realization(A, B, coefficients[None, :-1], coefficients[None, -1:])
        if (roots := inverse_poles(system)) is not None:
            return roots
        roots = system_zeros(system)
        return roots[np.argsort(np.abs(roots))[: len(A)]]

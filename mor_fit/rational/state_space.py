"""State-space matrices, and their evaluation at many points from one factorisation."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from mor_fit.arrays import Array, ComplexArray

_MAX_EIGENVECTOR_CONDITION = 1e4
_BLOCK_ENTRIES = 2**16


class Realization(NamedTuple):
    """The matrices of C (sI − A)⁻¹ B + D."""

    A: Array
    B: Array
    C: Array
    D: Array

    @classmethod
    def static(cls, D: Array) -> "Realization":
        """A gain with no states."""
        return cls(np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((D.shape[0], 0)), D)

    @property
    def order(self) -> int:
        """The number of states."""
        return len(self.A)

    def transposed(self) -> "Realization":
        """The system whose response is this one's transpose."""
        return Realization(self.A.T, self.C.T, self.B.T, self.D.T)

    def plus(self, other: "Realization") -> "Realization":
        """The sum of two systems, with this one's states first."""
        return Realization(
            scipy.linalg.block_diag(self.A, other.A),
            np.vstack([self.B, other.B]),
            np.hstack([self.C, other.C]),
            self.D + other.D,
        )

    def scaled(self) -> "Realization":
        """The same system with its states scaled, by powers of two, to even out A, B and C."""
        n = self.order
        if n == 0:
            return self
        bordered = np.zeros((n + 1, n + 1))
        bordered[:n, :n] = np.abs(self.A - np.diag(np.diag(self.A)))
        bordered[:n, n], bordered[n, :n] = np.abs(self.B).max(axis=1), np.abs(self.C).max(axis=0)
        scale = scipy.linalg.lapack.dgebal(bordered, scale=1, permute=0)[3]
        scale = scale[:n] / scale[n]
        A = self.A * scale / scale[:, None]
        return Realization(A, self.B / scale[:, None], self.C * scale, self.D)


class Resolvent:
    """A system factored once, so that each point costs O(n), or O(n²) if A is near defective.

    The modal form is used where the eigenvectors are well conditioned, else the Schur form.
    """

    def __init__(self, system: Realization) -> None:
        A, B, C, self._D = system.scaled()
        self._triangle: ComplexArray | None = None
        self.poles, basis = (part.astype(complex) for part in np.linalg.eig(A))
        inverse = _inverse_if_well_conditioned(basis)
        if inverse is None:
            self._triangle, basis = scipy.linalg.schur(A, output="complex")
            self.poles, inverse = np.diag(self._triangle), basis.conj().T
        self._B, self._C = inverse @ B, C @ basis

    def __call__(self, points: Array) -> ComplexArray:
        """The response at `points`, shaped (N, p, m). An infinite point gives D."""
        values = np.empty((len(points), *self._D.shape), complex)
        values[:] = self._D
        finite = np.flatnonzero(np.isfinite(points))
        block = max(64, _BLOCK_ENTRIES // max(1, self._B.size))
        with np.errstate(divide="ignore", invalid="ignore"):
            for start in range(0, len(finite), block):
                rows = finite[start : start + block]
                outputs = np.tensordot(self._C, self._states(points[rows]), 1)
                values[rows] += outputs.transpose(2, 0, 1)
        return values

    def _states(self, points: Array) -> ComplexArray:
        """(sI − T)⁻¹ B, shaped (n, m, N)."""
        inverse_gaps = 1 / (points - self.poles[:, None])
        states = self._B[:, :, None] * inverse_gaps[:, None, :]
        if self._triangle is not None:
            for k in range(len(self.poles) - 2, -1, -1):
                coupling = np.tensordot(self._triangle[k, k + 1 :], states[k + 1 :], 1)
                states[k] += coupling * inverse_gaps[k]
        return states


def _inverse_if_well_conditioned(basis: ComplexArray) -> ComplexArray | None:
    try:
        inverse = np.linalg.inv(basis)
    except np.linalg.LinAlgError:
        return None
    # The columns have unit norm, so the inverse's rows measure the eigenvalues' conditioning.
    return inverse if np.abs(inverse).max(initial=0) < _MAX_EIGENVECTOR_CONDITION else None

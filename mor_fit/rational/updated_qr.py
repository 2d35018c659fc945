"""A QR factorisation that gains columns and loses rows, as the AAA family's Loewner matrix does."""

from collections.abc import Iterable

import numpy as np

from mor_fit.common.arrays import Array
from mor_fit.rational.linalg import adjoint, blocks, cholesky, lapack, orthonormalize

_LEAST_INDEPENDENCE = 1e-4
_NEGLIGIBLE_OVERLAP = 1e-8


class UpdatedQR:
    """A tall matrix Q S, with S upper triangular.

    Zeroing rows leaves Q less than orthonormal. Its Gram matrix is tracked, and Q is
    orthonormalised afresh before that grows ill conditioned, which is where plain downdating fails.
    """

    def __init__(self, height: int, width: int, dtype: type) -> None:
        # Rows of zeros keep the matrix tall. Pages that are never touched cost no memory.
        self._Q: Array = np.zeros((width, max(height, width)), dtype)  # transposed
        self._S: Array = np.zeros((width, width), dtype)
        self._gram: Array = np.zeros((width, width), dtype)
        self._root: Array = np.zeros((0, 0), dtype)  # the Gram matrix's Cholesky factor
        self._n = 0

    def update(self, lost_rows: slice, new_columns: Array) -> Array:
        """Zero some rows, append columns (given as rows), and return the triangular factor R."""
        n = self._n
        if n:
            lost = self._Q[:n, lost_rows]
            self._gram[:n, :n] -= lost.conj() @ lost.T
            lost[:] = 0
            self._factor_gram()
        self._append(new_columns)
        return self._root @ self._S[: self._n, : self._n]

    def _append(self, columns: Array) -> None:
        n, end = self._n, self._n + len(columns)
        Q, new = self._Q[:n], self._Q[n:end]
        new[:, : columns.shape[1]] = columns
        mixing, overlap = np.eye(len(new)), _inner(Q, new)
        for _ in range(2):
            if n:
                shares = lapack("potrs", Q.dtype)(self._root, overlap)[0]
                for part in _parts(Q, new):
                    new[:, part] -= shares.T @ Q[:, part]
                self._S[:n, n:end] += shares @ mixing
            new[:], L = orthonormalize(new)
            mixing, overlap = L.T @ mixing, _inner(Q, new)
            if (largest := np.abs(overlap).max(initial=0)) < 1e-4:
                break
        self._S[n:end, n:end] = mixing
        self._gram[:n, n:end], self._gram[n:end, :n] = overlap, adjoint(overlap)
        self._gram[n:end, n:end] = np.eye(len(new))
        self._n = end
        if largest > _NEGLIGIBLE_OVERLAP:
            self._factor_gram()
        else:
            root, self._root = self._root, np.eye(end, dtype=Q.dtype)
            self._root[:n, :n] = root

    def _factor_gram(self) -> None:
        n = self._n
        gram = self._gram[:n, :n]
        root = cholesky(gram, _LEAST_INDEPENDENCE)
        if root is None:
            self._Q[:n], L = orthonormalize(self._Q[:n])
            self._S[:n, :n] = L.T @ self._S[:n, :n]
            gram[:] = root = np.eye(n, dtype=gram.dtype)
        self._root = root


def _parts(basis: Array, vectors: Array) -> Iterable[slice]:
    """BLAS first copies a large factor, which costs more than a product with a few vectors."""
    return blocks(basis.shape[1], len(basis)) if 1 < len(vectors) < 5 else [slice(None)]


def _inner(basis: Array, vectors: Array) -> Array:
    """Qᴴ X, for both held as rows, without copying the conjugate of the long Q."""
    columns, total = adjoint(vectors), np.zeros((len(basis), len(vectors)), basis.dtype)
    for part in _parts(basis, vectors):
        total += basis[:, part] @ columns[part]
    return total.conj()

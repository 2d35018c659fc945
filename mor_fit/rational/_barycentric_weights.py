"""The least-squares problem for the weights of a barycentric form.

The unknowns are q × q blocks, one for each support point; q is 1 for scalar weights. `terms` lists
a 1 for each single point, and a 2 for each conjugate pair of a real fit. The two blocks of a pair
are the real and the imaginary part of its first point's weight.
"""

from collections.abc import Iterator

import numpy as np

from mor_fit.common.arrays import Array, ComplexArray, RealArray
from mor_fit.rational._linalg import (
    adjoint,
    as_real,
    cholesky,
    lapack,
    nearest_null_vectors,
    orthonormalize,
    svd,
    trailing_vectors,
)

# A Loewner matrix with more entries than this (64 MB) is replaced by a sketch, to bound the memory.
_EXACT_ENTRIES = 2**22
# The least number of rows in a sketch. It also has at least 8 rows for each column, which changes
# norms by about √(1/8) or less.
_SKETCH_ROWS = 2**13
# Orthonormalize Q again once its Gram matrix has an eigenvalue below this, so that at most four
# digits are lost in solving with that matrix.
_LEAST_INDEPENDENCE = 1e-4
# Inner products below √ε have squares below ε, so they need no new Cholesky factor.
_NEGLIGIBLE_OVERLAP = 1e-8
# A matrix weight counts as singular if its singular values have this ratio. With such a weight,
# the values of the fit would have five digits or fewer.
_SINGULAR = 1e-11
# If the norms of the columns differ by more than 1/√ε, scale them before taking singular vectors.
# The small columns would otherwise lose over half their digits.
_WIDEST_SCALES = 1e8


class LoewnerQR:
    """The QR factors of the block Loewner matrix (F(z) − Fₖ) / (z − zₖ), as the support grows.

    Its rows belong to the samples z, and its columns to the support points zₖ.

    `functions` is (q, k, N), where the weights are q × q. For very many samples the rows are
    summed in buckets, with random signs. This sketch nearly keeps the norm of every combination
    of columns.
    """

    def __init__(
        self, functions: ComplexArray, weights: RealArray, real: bool, degree: int
    ) -> None:
        self._real = real
        size, count, length = functions.shape
        self._height = count * (2 if real else 1)  # rows for each sample
        width = size * (degree + 1)
        self._buckets = max(8 * (degree + 1), max(_SKETCH_ROWS, 8 * width) // self._height)
        if length < 2 * self._buckets or length * self._height * width <= _EXACT_ENTRIES:
            self._buckets = length
        else:
            weights = weights * np.random.default_rng(0).choice([-1, 1], length)
        self._functions, self._weights = functions, weights
        self._factor = UpdatedQR(self._buckets * self._height, width, float if real else complex)
        self._terms: list[int] = []  # for each point added, 2 if its conjugate came with it
        self._dropped: list[int] = []
        self._R = np.zeros((0, 0))

    def add(self, index: int, cauchy: ComplexArray) -> None:
        """Make a sample a support point, given 1 / (z − zₖ) for it and any conjugate."""
        value = self._functions[:, :, index, None]
        columns = self._columns(value, cauchy[0])
        if len(cauchy) == 2:
            columns = real_columns(columns, self._columns(value.conj(), cauchy[1]))
        self._dropped.append(bucket := index % self._buckets)
        columns[:, :, self._dropped] = 0
        self._terms.append(len(cauchy))
        rows = as_real(columns.transpose(0, 2, 1).reshape(len(columns), -1), self._real)
        self._R = self._factor.update(
            slice(bucket * self._height, (bucket + 1) * self._height), rows
        )

    def _columns(self, value: ComplexArray, cauchy: ComplexArray) -> ComplexArray:
        """One support point's columns, (q, k, buckets)."""
        total = None
        for start in range(0, len(cauchy), self._buckets):
            part = slice(start, start + self._buckets)
            piece = self._functions[:, :, part] - value
            piece *= cauchy[part] * self._weights[:, part]
            if total is None:
                total = piece
            else:
                total[:, :, : piece.shape[2]] += piece
        assert total is not None
        return total

    def weights(self) -> Iterator[ComplexArray]:
        """Candidates for the weights, (n, q, q), the most reliable first."""
        return candidate_weights(self._R, self._terms)


def candidate_weights(R: Array, terms: list[int]) -> Iterator[ComplexArray]:
    """Candidates for the (n, q, q) terms, the most reliable first.

    Mostly there is one, from the q trailing singular vectors. Near rounding level those are ill
    determined, and may leave the denominator singular, as when the data or one output have a
    lower degree than the support allows. Then a denominator normalised at infinity comes first.
    A real fit prefers that for matrix terms too, for the sake of a well-conditioned realization.
    """
    q = len(R) // sum(terms)
    scale = _column_scale(R, terms, q)
    vectors = trailing_vectors(R, q) if scale.max() < _WIDEST_SCALES * scale.min() else None
    clear = vectors is not None and not _is_singular(vectors, terms)
    if vectors is not None and clear and (q == 1 or np.iscomplexobj(R)):
        yield as_terms(vectors, terms)
        return
    _, s, Vh = svd(R / scale)
    sums = np.concatenate([[2.0, 0.0] if count == 2 else [1.0] for count in terms])
    anchors = np.kron(sums[:, None], np.eye(q)) / scale[:, None]
    yield as_terms(nearest_null_vectors(s, Vh, anchors) / scale[:, None], terms)
    if not clear:
        for vectors in (adjoint(Vh[-q:]) / scale[:, None], adjoint(svd(R)[2][-q:])):
            if not _is_singular(vectors, terms):
                yield as_terms(vectors, terms)


def as_terms(vectors: Array, terms: list[int]) -> ComplexArray:
    """The complex term of each support point; column i of `vectors` holds row i of them all."""
    blocks = vectors.reshape(sum(terms), -1, vectors.shape[1]).transpose(0, 2, 1).astype(complex)
    if 2 in terms:
        pairs = (np.cumsum(terms) - 2)[np.equal(terms, 2)]
        blocks[pairs] += 1j * blocks[pairs + 1]
        blocks[pairs + 1] = blocks[pairs].conj()
    return blocks


def real_columns(direct: ComplexArray, mirrored: ComplexArray) -> ComplexArray:
    """What a term's real and imaginary parts multiply, from what it and its conjugate do."""
    return np.concatenate([direct + mirrored, 1j * (direct - mirrored)])


def _column_scale(R: Array, terms: list[int], q: int) -> RealArray:
    """The mean norm of each support point's columns, repeated for each of those columns."""
    norms = np.sqrt((R * R.conj()).real.sum(axis=0))
    if len(terms) < len(R):
        sizes = q * np.array(terms)
        norms = (np.add.reduceat(norms, sizes.cumsum() - sizes) / sizes).repeat(sizes)
    return norms if norms.all() else np.where(norms > 0, norms, norms.max() or 1)


def _is_singular(vectors: Array, terms: list[int]) -> bool:
    """Whether the newest term is singular, as all are if the denominator is so everywhere."""
    q = vectors.shape[1]
    if q == 1:
        return False
    s = np.linalg.svd(as_terms(vectors[-q * terms[-1] :], terms[-1:])[0], compute_uv=False)
    return bool(s[-1] <= _SINGULAR * s[0])


class UpdatedQR:
    """A tall matrix Q S, with S upper triangular, that gains columns and loses rows.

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
                new -= shares.T @ Q
                self._S[:n, n:end] += shares @ mixing
            new[:], L = orthonormalize(new)
            mixing, overlap = L.T @ mixing, _inner(Q, new)
            if (largest := np.abs(overlap).max(initial=0)) < 1e-4:  # no second pass needed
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
        root, independence = cholesky(gram)
        if independence < _LEAST_INDEPENDENCE:
            self._Q[:n], L = orthonormalize(self._Q[:n])
            self._S[:n, :n] = L.T @ self._S[:n, :n]
            gram[:] = root = np.eye(n, dtype=gram.dtype)
        self._root = root


def _inner(basis: Array, vectors: Array) -> Array:
    """Qᴴ X, for both held as rows, without copying the conjugate of the long Q."""
    return (basis @ adjoint(vectors)).conj()

"""The linearised problem for barycentric weights, kept up to date as support points are added."""

import numpy as np

from mor_fit.arrays import Array, ComplexArray, RealArray
from mor_fit.rational.linalg import EPS, flat, nearest_null_vectors, svd
from mor_fit.rational.updated_qr import UpdatedQR

_EXACT_ENTRIES = 2**22
_SKETCH_ROWS = 2**13
_LEAST_RANK = 1e-7


class SupportLoewner:
    """The block Loewner matrix (F(z) − Fₖ) / (z − zₖ), over the samples z and the support zₖ.

    `functions` is (q, k, N), where the weights are q × q. For very many samples the rows are
    summed in buckets, with random signs, which nearly keeps the norm of every combination of
    columns.
    """

    def __init__(
        self,
        functions: ComplexArray,
        weights: RealArray,
        real: bool,
        degree: int,
    ) -> None:
        self._real = real
        self._size, count, length = functions.shape
        self._height = count * (2 if real else 1)  # rows for each sample
        width = self._size * (degree + 1)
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
        self._rescale = real

    def add(self, index: int, cauchy: ComplexArray) -> None:
        """Make a sample a support point, given 1 / (z − zₖ) for it and any conjugate."""
        value = self._functions[:, :, index, None]
        columns = self._columns(value, cauchy[0])
        if len(cauchy) == 2:
            mirrored = self._columns(value.conj(), cauchy[1])
            columns = np.concatenate([columns + mirrored, 1j * (columns - mirrored)])
        self._dropped.append(bucket := index % self._buckets)
        columns[:, :, self._dropped] = 0
        self._terms.append(len(cauchy))
        rows = flat(columns.transpose(0, 2, 1).reshape(len(columns), -1), self._real)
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

    def solve(self) -> ComplexArray:
        """The weights, (n, q, q), from the q trailing singular vectors.

        Those may leave the denominator singular, as when the data have a lower degree than the
        support allows, or one output has. The weights are then normalised at infinity instead.
        """
        q, scale = self._size, self._column_scale()
        _, s, Vh = svd(self._R / scale)
        if not self._rescale and len(s) > q and s[-1] < 4 * EPS * s[0]:
            self._rescale = True
            return self.solve()
        vectors = Vh[-q:].conj().T
        if len(s) > q and (s[-q - 1] <= 16 * EPS * s[0] or self._is_singular(vectors)):
            sums = np.concatenate([[2.0, 0.0] if terms == 2 else [1.0] for terms in self._terms])
            anchors = np.kron(sums[:, None], np.eye(q)) / scale[:, None]
            vectors = nearest_null_vectors(s, Vh, anchors)
        return self._as_weights(vectors / scale[:, None])

    def _column_scale(self) -> RealArray:
        """Each support point's share of the matrix, which may span more digits than there are."""
        if not self._rescale:
            return np.ones(len(self._R))
        sizes = self._size * np.array(self._terms)
        norms = np.add.reduceat(np.linalg.norm(self._R, axis=0), np.cumsum(sizes) - sizes) / sizes
        return np.repeat(np.where(norms > 0, norms, norms.max() or 1), sizes)

    def _is_singular(self, vectors: Array) -> bool:
        """Whether the denominator is singular everywhere, as each of its weights then is."""
        if self._size == 1:
            return False
        s = np.linalg.svd(self._as_weights(vectors), compute_uv=False)
        return bool((s[:, -1] <= _LEAST_RANK * s[:, 0]).any())

    def _as_weights(self, vectors: Array) -> ComplexArray:
        q = self._size
        weights = vectors.reshape(-1, q, q).transpose(0, 2, 1).astype(complex)
        terms = np.array(self._terms)
        pairs = (np.cumsum(terms) - 2)[terms == 2]
        weights[pairs] += 1j * weights[pairs + 1]
        weights[pairs + 1] = weights[pairs].conj()
        return weights

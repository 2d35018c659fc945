"""The linearised problem for barycentric weights, kept up to date as support points are added."""

from collections.abc import Iterator

import numpy as np

from mor_fit.common.arrays import ComplexArray, RealArray
from mor_fit.rational.denominators import denominators, real_columns
from mor_fit.rational.linalg import flat
from mor_fit.rational.updated_qr import UpdatedQR

_EXACT_ENTRIES = 2**22
_SKETCH_ROWS = 2**13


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

    def weights(self) -> Iterator[ComplexArray]:
        """Candidates for the weights, (n, q, q), the safest first."""
        return denominators(self._R, self._terms)

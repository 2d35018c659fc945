"""Weights on samples, as one linear map."""

from dataclasses import dataclass, replace

import numpy as np

from mor_fit.common.arrays import Array, ComplexArray, RealArray


@dataclass(frozen=True)
class Weighting:
    """W(E) = entries ∘ (left E right) at each of N samples.

    `entries` is (N, 1, 1) where all entries count alike, else (N, p, m). `left` and `right` are
    stacks of matrices; both are there or neither.
    """

    entries: RealArray
    left: ComplexArray | None = None
    right: ComplexArray | None = None

    @classmethod
    def uniform(cls, samples: int) -> "Weighting":
        return cls(np.ones((samples, 1, 1)))

    @property
    def mixes_channels(self) -> bool:
        return self.left is not None

    @property
    def is_uniform(self) -> bool:
        return not self.mixes_channels and bool(np.all(self.entries == self.entries.flat[0]))

    def __call__(self, values: ComplexArray) -> ComplexArray:
        if self.left is not None and self.right is not None:
            values = self.left @ values @ self.right
        return self.entries * values

    def adjoint(self, values: ComplexArray) -> ComplexArray:
        values = self.entries * values
        if self.left is not None and self.right is not None:
            values = self.left.conj().mT @ values @ self.right.conj().mT
        return values

    def __getitem__(self, rows: Array | slice) -> "Weighting":
        if self.left is None or self.right is None:
            return Weighting(self.entries[rows])
        return Weighting(self.entries[rows], self.left[rows], self.right[rows])

    def times(self, factors: RealArray) -> "Weighting":
        """This weighting with each sample's weight multiplied by a number."""
        return replace(self, entries=self.entries * factors[:, None, None])

    def envelope(self) -> RealArray:
        """The weight that an error in one entry alone gets: (N, p, m), or (N, 1, 1)."""
        if self.left is None or self.right is None:
            return self.entries
        squares = np.broadcast_to(
            self.entries**2, (len(self.left), self.left.shape[1], self.right.shape[2])
        )
        return np.sqrt(np.abs(self.left.mT) ** 2 @ squares @ np.abs(self.right.mT) ** 2)

    def sides(self, p: int, m: int) -> tuple[Array, Array]:
        """Stacks L and R for which L E R is as near W(E) as diagonal scalings can make it."""
        left = np.eye(p)[None] if self.left is None else self.left
        right = np.eye(m)[None] if self.right is None else self.right
        rows = np.sqrt(np.mean(self.entries**2, axis=2, keepdims=True))
        columns = np.sqrt(np.mean(self.entries**2, axis=1, keepdims=True))
        overall = np.sqrt(np.sqrt(np.mean(self.entries**2, axis=(1, 2), keepdims=True)))
        overall[overall == 0] = 1
        return rows / overall * left, right * columns / overall

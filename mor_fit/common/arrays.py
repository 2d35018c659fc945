"""Array types for annotations, and small operations on arrays of responses."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

# NumPy's stubs lose the dtype in most linear algebra, so these say it to the reader alone.
Array: TypeAlias = NDArray[Any]
RealArray: TypeAlias = NDArray[Any]
ComplexArray: TypeAlias = NDArray[Any]

_BLOCK_ENTRIES = 2**16  # worked on at once: 1 MB, so that a long response is never copied whole


def largest_gain(values: Array) -> RealArray:
    """The largest singular value of each matrix in (N, p, m); not finite where a matrix is not."""
    gains = np.empty(len(values))
    block = max(1, _BLOCK_ENTRIES // (values.shape[1] * values.shape[2]))
    for start in range(0, len(values), block):
        gains[start : start + block] = _largest_gain(values[start : start + block])
    return gains


def ratio(numerator: Array, denominator: Array) -> RealArray:
    """The quotient, with 0/0 taken as 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(numerator == 0, 0.0, np.divide(numerator, denominator))


def _largest_gain(values: Array) -> RealArray:
    # The Gram matrix gives the largest singular value to full accuracy, and sooner than an SVD.
    gains = np.abs(values).max(axis=(1, 2)).astype(float)
    usable = np.isfinite(gains) & (gains > np.finfo(float).tiny)
    unit = values[usable] / gains[usable, None, None]
    if unit.shape[1] > unit.shape[2]:
        unit = unit.transpose(0, 2, 1)
    gram = unit @ unit.conj().transpose(0, 2, 1)
    squares = gram[:, 0, 0].real if gram.shape[1] == 1 else np.linalg.eigvalsh(gram)[:, -1]
    gains[usable] *= np.sqrt(squares)
    return gains

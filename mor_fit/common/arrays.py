"""Array types for annotations, and small operations on arrays of responses."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

# NumPy's stubs lose the dtype in most linear algebra, so these say it to the reader alone.
Array: TypeAlias = NDArray[Any]
RealArray: TypeAlias = NDArray[Any]
ComplexArray: TypeAlias = NDArray[Any]

_BLOCK_ENTRIES = 2**16  # worked on at once: 1 MB, so that a long response is never copied whole
# A repeated sample disagrees if it is over 10% from the mean. Measurement noise is usually smaller.
_GROSS_DISAGREEMENT = 0.1


def largest_gain(values: Array) -> RealArray:
    """The largest singular value of each matrix in (N, p, m); not finite where a matrix is not."""
    gains = np.empty(len(values))
    block = max(1, _BLOCK_ENTRIES // (values.shape[1] * values.shape[2]))
    for start in range(0, len(values), block):
        gains[start : start + block] = _largest_gain(values[start : start + block])
    return gains


def stack_product(left: Array, right: Array) -> Array:
    """`left @ right` for stacks. Over a short inner dimension, broadcasting is far faster."""
    if left.shape[2] > 2:
        return left @ right
    total = left[:, :, :1] * right[:, :1]
    return total if left.shape[2] == 1 else total + left[:, :, 1:] * right[:, 1:]


def ratio(numerator: Array, denominator: Array) -> RealArray:
    """The quotient, with 0/0 taken as 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(numerator == 0, 0.0, np.divide(numerator, denominator))


def run_means(values: Array, starts: Array) -> Array:
    """The mean of each run of consecutive rows, given the index at which each run starts."""
    counts = np.diff(starts, append=len(values))
    return np.add.reduceat(values, starts) / counts.reshape(-1, *[1] * (values.ndim - 1))


def disagreeing_runs(values: Array, starts: Array, means: Array, floor: float) -> Array:
    """Whether each run of repeated (p, m) samples has one that is far from the run's mean.

    A mean whose entries are all below `floor` counts as that large, since noise can dominate it.
    """
    counts = np.diff(starts, append=len(values))
    deviations = np.abs(values - np.repeat(means, counts, axis=0)).max(axis=(1, 2))
    sizes = np.maximum(np.abs(means).max(axis=(1, 2)), floor)
    return np.maximum.reduceat(deviations, starts) > _GROSS_DISAGREEMENT * sizes


def thinned_rows(changes: RealArray, most: int) -> Array:
    """The indices of at most `most` of N samples, given the N − 1 changes between neighbours.

    Half are spread evenly, and half in proportion to the changes.
    """
    density = 1 / len(changes) + changes / (changes.sum() or 1)
    length = np.concatenate([[0], np.cumsum(density)])
    marks = np.searchsorted(length, np.linspace(0, length[-1], most))
    return np.unique(np.minimum(marks, len(changes)))


def pooled(weights: RealArray, rows: Array) -> RealArray:
    """For each of the ascending `rows`, the sum of the weights of the rows nearest to it."""
    return np.add.reduceat(weights, np.concatenate([[0], (rows[:-1] + rows[1:]) // 2 + 1]))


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

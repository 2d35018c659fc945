"""The highest degree that a set of samples determines."""

import numpy as np

from mor_fit.common.arrays import ComplexArray
from mor_fit.rational.problem import distinct_points

LONGEST_SIDE = 1000  # of a Loewner matrix, unless the degree calls for more


def highest_degree(name: str, points: ComplexArray, shape: tuple[int, int], real: bool) -> int:
    """The highest degree that the fitter called `name` accepts for (p, m) values at `points`.

    It is where the unknowns come to equal the data. Leave out points of zero weight.
    """
    return degree_limit(name, distinct_points(np.asarray(points, complex), real), shape, real)


def degree_limit(name: str, points: ComplexArray, shape: tuple[int, int], real: bool) -> int:
    """`highest_degree`, for points that are already distinct and in order."""
    p, m = shape
    if name == "loewner":
        rows, columns = shape if blocks_fit(len(points), shape) else (1, 1)
        left, right = (count_with_conjugates(side, real) for side in (points[::2], points[1::2]))
        return min(left * rows, right * columns)
    spare = max(count_with_conjugates(points, real) - 1, 0)
    if name in ("block_aaa", "barycentric_fit"):
        return spare * m // (m + p)
    entries = 1 if name == "surrogate_aaa" else p * m
    return spare * entries // (entries + 1)


def blocks_fit(count: int, shape: tuple[int, int]) -> bool:
    """Whether a Loewner matrix has room for the whole blocks of this many samples."""
    return count * max(shape) <= 2 * LONGEST_SIDE


def count_with_conjugates(points: ComplexArray, real: bool) -> int:
    """The number of points, with the conjugates that a real fit implies."""
    return len(points) + (int(np.count_nonzero(points.imag)) if real else 0)

"""The left and right points of the Loewner framework."""

from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from mor_fit.common.arrays import Array
from mor_fit.rational.problem import Problem

Partition: TypeAlias = Literal["interleaved", "halves"] | ArrayLike


def split(problem: Problem, partition: Partition, given: int) -> tuple[Array, Array]:
    """The indices of the left and of the right samples, where the caller gave `given` points."""
    index = np.arange(len(problem.points))
    if not isinstance(partition, str):
        left = _mask(np.asarray(partition), given)[problem.origin]
    elif partition == "interleaved":
        left = index % 2 == 0
    elif partition == "halves":
        left = index < len(index) // 2
    else:
        raise ValueError(
            f"partition must be 'interleaved', 'halves' or the left points' indices, "
            f"not {partition!r}"
        )
    if left.all() or not left.any():
        raise ValueError("partition must leave at least one usable sample on each side")
    return index[left], index[~left]


def _mask(chosen: Array, length: int) -> Array:
    mask = np.zeros(length, bool)
    try:
        mask[chosen] = True
    except IndexError as error:
        raise ValueError(
            f"partition must be a mask of the {length} points, or indices into them: {error}"
        ) from error
    return mask

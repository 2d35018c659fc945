"""Making a model take its pinned values: the feedthrough, the DC gain, or both."""

import numpy as np

from mor_fit.arrays import RealArray
from mor_fit.rational.state_space import Realization
from mor_fit.realization.target import Pin

_MOST_NEWTON_STEPS = 50


def resolvent_at(A: RealArray, point: float) -> RealArray:
    """(point I − A)⁻¹, which is zero at infinity."""
    if np.isinf(point):
        return np.zeros_like(A)
    return np.linalg.inv(point * np.eye(len(A)) - A)


def pinned(system: Realization, pins: tuple[Pin, ...]) -> Realization:
    """The system with D set by the first pin, and B and C nudged to meet the second."""
    if not pins:
        return system
    A, B, C, _ = system
    first = resolvent_at(A, pins[0].point)
    if len(pins) > 1:
        middle = resolvent_at(A, pins[1].point) - first
        B, C = _solve_product(B, C, middle, pins[1].value - pins[0].value)
    return Realization(A, B, C, pins[0].value - C @ first @ B)


def least_order(pins: tuple[Pin, ...]) -> int:
    """Two values of a model with r states differ by a matrix of rank r at most."""
    if len(pins) < 2:
        return 0
    sizes = np.linalg.svd(pins[1].value - pins[0].value, compute_uv=False)
    return int(np.sum(sizes > 1e-12 * max(np.abs(pin.value).max() for pin in pins)))


def _solve_product(
    B: RealArray, C: RealArray, middle: RealArray, wanted: RealArray
) -> tuple[RealArray, RealArray]:
    """Newton's method, with steps of least norm, for C middle B = wanted."""
    for _ in range(_MOST_NEWTON_STEPS):
        X, Y = middle @ B, C @ middle
        gap = wanted - C @ X
        if np.abs(gap).max() <= 1e-15 * (np.abs(C) @ np.abs(X)).max():
            break
        (left, U), (right, V) = np.linalg.eigh(Y @ Y.T), np.linalg.eigh(X.T @ X)
        sums = left[:, None] + right
        sums[sums <= 1e-15 * sums.max()] = np.inf
        multiplier = U @ (U.T @ gap @ V / sums) @ V.T
        B, C = B + Y.T @ multiplier, C + multiplier @ X.T
    return B, C

"""Optimal Hankel-norm approximation."""

import numpy as np

from mor_fit.lti.schur import split_by_half_plane
from mor_fit.lti.state_space import Realization
from mor_fit.optimize.balancing import Balanced

_EQUAL = 1e-8  # Hankel values this close count as one repeated value


def hankel_approximation(balanced: Balanced, order: int) -> Realization:
    """The stable system with `order` states nearest to a stable one in the Hankel norm.

    K. Glover, Int. J. Control 39 (1984), theorem 6.3. It has fewer states if the Hankel value at
    the cut is repeated. The norm ignores D, which is left for the caller to choose.
    """
    (A, B, C, D), values = balanced.system, balanced.values
    if order >= len(values):
        return balanced.system
    level = values[order]
    cut = np.abs(values - level) <= _EQUAL * level
    U = -np.linalg.pinv(C[:, cut].T) @ B[cut]
    A, B, C, values = A[np.ix_(~cut, ~cut)], B[~cut], C[:, ~cut], values[~cut]
    gamma = (values - level) * (values + level)
    right = 1 / np.sqrt(np.abs(gamma))
    left = (np.sign(gamma) * right)[:, None]
    dilation = Realization(
        left * (level**2 * A.T + values[:, None] * A * values - level * C.T @ U @ B.T) * right,
        left * (values[:, None] * B + level * C.T @ U),
        (C * values + level * U @ B.T) * right,
        D - level * U,
    )
    return split_by_half_plane(dilation)[0]

"""Negative feedback on state-space matrices, and whether the result is stable."""

import numpy as np
import scipy.linalg

from mor_fit.arrays import ComplexArray, RealArray
from mor_fit.rational.state_space import Realization

_ROUNDING = 8 * np.finfo(float).eps
_DOUBTFUL = 1e4 * _ROUNDING  # of the largest pole: closer to the boundary needs a second look


def close_loop(plant: Realization, controller: Realization) -> Realization | None:
    """[P; I] (I + K P)⁻¹ [K, I] with every state of both, or None if that is ill-posed."""
    (A, B, C, D), (Ak, Bk, Ck, Dk) = plant, controller
    (p, m), n, k = D.shape, len(A), len(Ak)
    direct = Dk @ D
    if np.abs(1 + np.linalg.eigvals(direct)).min() <= 16 * _ROUNDING:
        return None
    # u and y in terms of the two states and the two disturbances, from u = w₂ + K (w₁ − y).
    u = np.linalg.solve(np.eye(m) + direct, np.hstack([-Dk @ C, Ck, Dk, np.eye(m)]))
    y = D @ u
    y[:, :n] += C
    rates = np.vstack([B @ u, -Bk @ y])
    rates[:n, :n] += A
    rates[n:, n : n + k + p] += np.hstack([Ak, Bk])
    outputs = np.vstack([y, u])
    return Realization(*np.hsplit(rates, [n + k]), *np.hsplit(outputs, [n + k]))


def is_surely_stable(
    A: RealArray, open_loop: RealArray, *, discrete: bool, poles: ComplexArray | None = None
) -> bool:
    """Whether the eigenvalues of A are inside the stable region by more than their rounding.

    A pole on the boundary, such as an integrator that a zero cancels, comes out on either side of
    it. `open_loop` is A before feedback, whose entries may have cancelled in forming A.
    """
    if poles is None:
        poles = np.linalg.eigvals(A)
    terms = np.abs(open_loop) + np.abs(A - open_loop)
    doubt = _DOUBTFUL * max(np.abs(poles).max(initial=0), np.diag(terms).max(initial=0))
    least = clearance(poles, discrete).min(initial=np.inf)
    if least <= 0 or least > doubt:
        return bool(least > 0)
    poles, left, right = scipy.linalg.eig(A, left=True)
    near = clearance(poles, discrete) <= doubt
    poles, left, right = poles[near], left[:, near], right[:, near]
    # First-order perturbation, entry by entry, so that a stiff model's slow poles are not lost.
    residual = np.abs(A @ right - right * poles) + _ROUNDING * terms @ np.abs(right)
    shift = 2 * np.sum(np.abs(left) * residual, axis=0)
    overlap = np.abs(np.sum(left.conj() * right, axis=0))
    return bool(np.all(clearance(poles, discrete) * overlap > shift))


def clearance(poles: ComplexArray, discrete: bool) -> RealArray:
    """How far inside the stable region each pole lies."""
    return 1 - np.abs(poles) if discrete else -poles.real

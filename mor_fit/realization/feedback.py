"""Negative feedback on state-space matrices, and whether the result is stable."""

import numpy as np
import scipy.linalg

from mor_fit.arrays import Array, ComplexArray, RealArray
from mor_fit.rational.state_space import Realization

_ROUNDING = 8 * np.finfo(float).eps
_DOUBTFUL = 1e4 * _ROUNDING  # of the largest pole: closer to the boundary needs a second look
_STIFF = 1e7  # the fastest pole over the slowest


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


def closed_loop_poles(A: RealArray, *, discrete: bool) -> ComplexArray:
    """The eigenvalues of A, with those of a stiff loop right at both ends of the scale.

    An optimal H∞ controller has a pole some 1e9 times faster than the rest, whose rounding can
    carry the slow ones across the axis. Those are the largest of A⁻¹, and are taken from there.
    """
    poles = np.linalg.eigvals(A).astype(complex)
    if not discrete and (inverse := _inverse_if_stiff(A, poles)) is not None:
        reciprocals = np.linalg.eigvals(inverse)
        slow, fast = _slow_and_fast(poles, reciprocals)
        poles = np.concatenate([1 / reciprocals[slow], poles[fast]])
    return poles


def _modes(A: RealArray, discrete: bool) -> tuple[ComplexArray, ComplexArray, ComplexArray]:
    """`closed_loop_poles`, with their left and right eigenvectors."""
    poles, left, right = scipy.linalg.eig(A, left=True)
    if discrete or (inverse := _inverse_if_stiff(A, poles)) is None:
        return poles, left, right
    reciprocals, slow_left, slow_right = scipy.linalg.eig(inverse, left=True)
    slow, fast = _slow_and_fast(poles, reciprocals)
    return (
        np.concatenate([1 / reciprocals[slow], poles[fast]]),
        np.hstack([slow_left[:, slow], left[:, fast]]),
        np.hstack([slow_right[:, slow], right[:, fast]]),
    )


def _inverse_if_stiff(A: RealArray, poles: ComplexArray) -> RealArray | None:
    if np.abs(poles).max(initial=0) <= _STIFF * np.abs(poles).min(initial=np.inf):
        return None
    try:
        inverse = np.linalg.inv(A)
    except np.linalg.LinAlgError:
        return None
    return inverse if np.isfinite(inverse).all() else None


def _slow_and_fast(poles: ComplexArray, reciprocals: Array) -> tuple[Array, Array]:
    """Which of `reciprocals` and which of `poles` to keep: each on its own half of the scale."""
    middle = np.sqrt(np.abs(poles).max() / np.abs(reciprocals).max())
    slow = np.flatnonzero(np.abs(reciprocals) * middle > 1)
    return slow, np.argsort(np.abs(poles))[len(slow) :]


def is_surely_stable(
    A: RealArray, poles: ComplexArray, open_loop: RealArray, *, discrete: bool
) -> bool:
    """Whether the `poles` of A are inside the stable region by more than their rounding.

    A pole on the boundary, such as an integrator that a zero cancels, comes out on either side of
    it. `open_loop` is A before feedback, whose entries may have cancelled in forming A.
    """
    terms = np.abs(open_loop) + np.abs(A - open_loop)
    doubt = _DOUBTFUL * max(np.abs(poles).max(initial=0), np.diag(terms).max(initial=0))
    least = clearance(poles, discrete).min(initial=np.inf)
    if least <= 0 or least > doubt:
        return bool(least > 0)
    poles, left, right = _modes(A, discrete)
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

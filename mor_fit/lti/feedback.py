"""Negative feedback on state-space matrices, and whether the result is stable."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from mor_fit.common.arrays import Array, ComplexArray, RealArray
from mor_fit.lti.scaling import coupled_groups
from mor_fit.lti.state_space import Realization

_EPS = np.finfo(float).eps
# The relative error assumed in each matrix entry or coefficient. The user's numbers come from a
# few products and sums, such as a series connection or a change of basis, each of which adds ε.
ROUNDING = 16 * _EPS
# Above this ratio of the fastest pole to the slowest, A gives the slow ones to under 9 digits.
_STIFF = 1e7
# Across a gap between samples, a turn of the phase this close to a half may have gone either way.
AMBIGUOUS_TURN = 0.75 * np.pi


class Poles(NamedTuple):
    """Eigenvalues, each with its distance from the stability boundary and its own error bound."""

    values: ComplexArray
    clearance: RealArray  # positive inside the stable region
    error: RealArray  # how far rounding, of the matrix or in the solver, may have moved each

    @property
    def surely_stable(self) -> Array:
        """Which poles are inside the stable region by more than their error."""
        return self.clearance > self.error

    @property
    def surely_unstable(self) -> Array:
        """Which poles are beyond the stability boundary by more than their error."""
        return self.clearance < -self.error


def close_loop(plant: Realization, controller: Realization) -> Realization | None:
    """[P; I] (I + K P)⁻¹ [K, I] with every state of both, or None if that is ill-posed."""
    (A, B, C, D), (Ak, Bk, Ck, Dk) = plant, controller
    (p, m), n, k = D.shape, len(A), len(Ak)
    direct = Dk @ D
    # I + Dk D is singular to within the rounding of its terms if this spectral radius reaches 1
    # (Bauer and Skeel). Unlike a condition number, it does not depend on the units of the signals.
    try:
        inverse = np.linalg.inv(np.eye(m) + direct)
        sensitivity = np.abs(inverse) @ (np.eye(m) + np.abs(Dk) @ np.abs(D))
        if ROUNDING * np.abs(np.linalg.eigvals(sensitivity)).max() >= 1:
            return None
    except np.linalg.LinAlgError:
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
    """The eigenvalues of A, with those of a stiff loop accurate at both ends of the scale."""
    return poles_of(A, discrete=discrete).values


def poles_of(A: RealArray, *, discrete: bool, terms: RealArray | None = None) -> Poles:
    """The eigenvalues of A, each with a bound on its own error.

    If the entries of A are sums that may have cancelled, `terms` holds the sums of the absolute
    values, since the rounding is relative to those.
    """
    terms = np.abs(A) if terms is None else terms
    # Slow discrete poles crowd round 1. As eigenvalues of A − I they are small, as in continuous
    # time, and get the same treatment.
    shifted = A - discrete * np.eye(len(A))
    values, errors = np.zeros(len(A), complex), np.zeros(len(A))
    # The blocks of a block-triangular matrix do not disturb each other's eigenvalues.
    groups = coupled_groups(A, "strong") if len(A) else np.zeros(0, int)
    for group in np.unique(groups):
        states = np.flatnonzero(groups == group)
        block = np.ix_(states, states)
        values[states], errors[states] = _eigenvalues_and_errors(shifted[block], terms[block])
    values += discrete
    return Poles(values, clearance(values, discrete), errors)


def _eigenvalues_and_errors(A: RealArray, terms: RealArray) -> tuple[ComplexArray, RealArray]:
    """First-order perturbation theory, entry by entry, so that fast poles do not blur slow ones."""
    poles, left, right = _modes(A)
    residual = 2 * np.abs(A @ right - right * poles) + ROUNDING * terms @ np.abs(right)
    overlap = np.maximum(np.abs(np.sum(left.conj() * right, axis=0)), np.finfo(float).tiny)
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        first_order = np.log(np.sum(np.abs(left) * residual, axis=0)) - np.log(overlap)
        # That bound e is infinite at a repeated pole. A pole that moves past its k − 1 nearest
        # neighbours, at distances gⱼ, moves only by (e g₁ … gₖ₋₁)^(1/k). Rounding splits a double
        # pole by √ε of its size, so a smaller distance means nothing.
        gaps = np.sort(np.abs(poles[:, None] - poles), axis=1)
        factors = np.log(np.maximum(gaps, np.sqrt(_EPS) * np.abs(poles)[:, None]))
        factors[:, 0] = first_order
        bounds = np.cumsum(factors, axis=1) / np.arange(1, len(A) + 1)
        return poles, np.exp(bounds.min(axis=1))


def _modes(A: RealArray) -> tuple[ComplexArray, ComplexArray, ComplexArray]:
    """The eigenvalues of A, and its left and right eigenvectors.

    The solver's error is relative to the fastest pole, and can carry slow poles across the axis.
    So those of a stiff matrix are taken from A⁻¹, where they are the largest.
    """
    poles, left, right = scipy.linalg.eig(A, left=True, check_finite=False)
    if (inverse := _inverse_if_stiff(A, poles)) is None:
        return poles, left, right
    reciprocals, slow_left, slow_right = scipy.linalg.eig(inverse, left=True)
    middle = np.sqrt(np.abs(poles).max()) / np.sqrt(np.abs(reciprocals).max())
    # A pole that lies at the middle must be taken once, so the split is moved to the widest gap
    # within a decade of it.
    sizes = np.abs(poles)
    near = np.unique(np.clip([0, *sizes, np.inf], middle / 10, middle * 10))
    widest = np.argmax(near[1:] / near[:-1])
    slow = np.abs(reciprocals) * np.sqrt(near[widest] * near[widest + 1]) > 1
    fast = np.argsort(sizes)[slow.sum() :]
    return (
        np.concatenate([1 / reciprocals[slow], poles[fast]]),
        np.hstack([slow_left[:, slow], left[:, fast]]),
        np.hstack([slow_right[:, slow], right[:, fast]]),
    )


def _inverse_if_stiff(A: RealArray, poles: ComplexArray) -> RealArray | None:
    if np.abs(poles).max() <= _STIFF * np.abs(poles).min():
        return None
    try:
        inverse = np.linalg.inv(A)
    except np.linalg.LinAlgError:
        return None
    return inverse if np.isfinite(inverse).all() else None


def clearance(poles: ComplexArray, discrete: bool) -> RealArray:
    """How far inside the stable region each pole lies."""
    return 1 - np.abs(poles) if discrete else -poles.real


def log_steps(logarithms: ComplexArray) -> ComplexArray:
    """The changes between neighbours, with each change of phase taken as the shortest."""
    steps = np.diff(logarithms)
    return steps - 2j * np.pi * np.round(steps.imag / (2 * np.pi))


def inverses_and_log_determinants(stack: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
    """Of a return difference at each frequency. Where it is singular, neither is finite."""
    if stack.shape[1] == 1:
        return 1 / stack, np.log(stack[:, 0, 0])
    if stack.shape[1] == 2:  # Cramer's rule is several times faster than LAPACK on a stack
        (a, b), (c, d) = np.moveaxis(stack, 0, -1)
        determinants = a * d - b * c
        return np.moveaxis([[d, -b], [-c, a]] / determinants, -1, 0), np.log(determinants)
    phases, sizes = np.linalg.slogdet(stack)
    usable = np.isfinite(sizes)[:, None, None]
    inverse = np.linalg.inv(np.where(usable, stack, np.eye(stack.shape[1])))
    return np.where(usable, inverse, np.nan), sizes + 1j * np.angle(phases)

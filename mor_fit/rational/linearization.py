"""Poles and zeros as eigenvalues."""

import numpy as np
import scipy.linalg

from mor_fit.common.arrays import Array, ComplexArray
from mor_fit.lti.state_space import Realization
from mor_fit.rational.linalg import eigenvalues

_LARGEST_FEEDBACK = 1e6
_CANCELLING = 1e-6


def barycentric_pencil(support: ComplexArray, blocks: ComplexArray) -> tuple[Array, Array]:
    """The pencil L₀ − z L₁ that is singular where Σ blocksₖ / (z − supportₖ) is.

    This is the linearization in the appendix of Gosea and Güttel, whose free weights are all 1.
    """
    z, d, n = support, len(support) - 1, blocks.shape[1]
    L0, L1 = np.zeros((2, d, n, d, n), complex)
    if d > 0:
        L0[0] = (z[1:, None, None] * blocks[:-1]).transpose(1, 0, 2)
        L1[0] = blocks[:-1].transpose(1, 0, 2)
        L0[0, :, -1] += z[-2] * blocks[-1]
        L1[0, :, -1] += blocks[-1]
    identity = np.eye(n)
    for k in range(1, d):
        L0[k, :, k - 1], L0[k, :, k] = z[k - 1] * identity, -z[k + 1] * identity
        L1[k, :, k - 1], L1[k, :, k] = identity, -identity
    return L0.reshape(d * n, d * n), L1.reshape(d * n, d * n)


def pencil_roots(L0: Array, L1: Array) -> ComplexArray:
    """The eigenvalues of L₀ − z L₁, some perhaps infinite, whatever its scaling."""
    if len(L0) == 0:
        return np.zeros(0, complex)
    size0, size1 = np.abs(L0), np.abs(L1)
    row0, row1 = size0.max(axis=1), size1.max(axis=1)
    both = (row0 > 0) & (row1 > 0)
    unit = np.median(row0[both] / row1[both]) if both.any() else 1.0
    size, columns = size0 / unit + size1, np.ones(len(L0))
    for _ in range(4):
        rows = _reciprocal(size @ columns)
        columns = _reciprocal(rows @ size)
    scale = np.outer(rows, columns)
    alpha, beta = scipy.linalg.eigvals(L0 * scale / unit, L1 * scale, homogeneous_eigvals=True)
    finite = np.abs(beta) > 1e-30 * np.abs(alpha)
    return np.where(finite, unit * alpha / np.where(finite, beta, 1), np.inf)


def _reciprocal(sizes: Array) -> Array:
    return 1 / np.where(sizes > 1e-300, sizes, 1)


def inverse_poles(system: Realization) -> ComplexArray | None:
    """The zeros of a square system as eig(A − B D⁻¹ C), or None if D is too near to singular.

    Unlike the QZ algorithm, this keeps small zeros accurate beside far larger ones.
    """
    A, B, C, D = system
    try:
        with np.errstate(all="ignore"):
            feedback = B * (C / D) if len(D) == 1 else B @ np.linalg.solve(D, C)
            radius = np.sqrt(np.abs(A * A.T).max(initial=0))
            if np.abs(np.diag(feedback)).max(initial=0) <= _LARGEST_FEEDBACK * radius:
                return eigenvalues(A - feedback)
    except np.linalg.LinAlgError:
        pass
    return None


def system_zeros(system: Realization) -> ComplexArray:
    """The zeros of a square system, from its Rosenbrock pencil."""
    A, B, C, D = system.scaled()
    states = np.diag(np.arange(len(A) + len(D)) < len(A)).astype(float)
    return pencil_roots(np.block([[A, B], [C, D]]), states)


def conjugate_pairs(roots: ComplexArray) -> ComplexArray:
    """Roots that are symmetric about the real axis to rounding, made exactly so."""
    paired, left = roots.astype(complex), list(range(len(roots)))
    while left:
        k = left[0]
        partner = left[int(np.argmin(np.abs(roots[left] - np.conj(roots[k]))))]
        paired[k] = (roots[k] + np.conj(roots[partner])) / 2
        paired[partner] = np.conj(paired[k])
        left = [j for j in left if j not in (k, partner)]
    return paired


def without_poles(zeros: ComplexArray, poles: ComplexArray, radius: float) -> ComplexArray:
    """The roots of a numerator's determinant that no pole cancels."""
    floor = 1e-6 * min(radius, np.median(np.abs(poles))) if len(poles) else 0
    cancelled = np.abs(zeros[:, None] - poles) <= _CANCELLING * np.maximum(np.abs(poles), floor)
    return zeros[~cancelled.any(axis=1)]

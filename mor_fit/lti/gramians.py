"""Balancing a stable system, however far apart its poles lie."""

import numpy as np
import scipy.linalg

from mor_fit.common.arrays import RealArray
from mor_fit.lti.state_space import Realization

_EPS = float(np.finfo(float).eps)


def balance_stable(schur: Realization) -> tuple[Realization, RealArray]:
    """The balanced realization of a stable real Schur form, and its Hankel singular values.

    States whose value is lost in the rounding of the largest are left out. This is the square-root
    method of Laub, Heath, Paige and Ward (IEEE Trans. Automat. Control 32, 1987). SLICOT's routine
    for it refuses a pole that is within ε‖A‖ of the axis.
    """
    A, B, C, D = schur
    if not (B.any() and C.any()):
        return Realization.static(D), np.zeros(0)
    reach = _gramian_root(A, B)
    # Reversing the states makes the transpose upper triangular again.
    sight = _gramian_root(A.T[::-1, ::-1], C.T[::-1])[:, ::-1]
    return balance_by_roots(schur, reach, sight, len(A) * _EPS)


def balance_by_roots(
    system: Realization, reach: RealArray, sight: RealArray, negligible: float
) -> tuple[Realization, RealArray]:
    """Balance for the Gramians reachᵀ reach and sightᵀ sight, down to a `negligible` share."""
    A, B, C, D = system
    U, values, Vt = scipy.linalg.svd(sight @ reach.T, lapack_driver="gesvd", full_matrices=False)
    keep = values > negligible * values[0]
    scale = 1 / np.sqrt(values[keep])
    V, W = reach.T @ Vt[keep].T * scale, sight.T @ U[:, keep] * scale
    return Realization(W.T @ A @ V, W.T @ B, C @ V, D), values[keep]


def _gramian_root(A: RealArray, B: RealArray) -> RealArray:
    """R with P = RᵀR and A P + P Aᵀ + B Bᵀ = 0, by Hammarling's method, for a Schur form A."""
    n = len(A)
    T, Z = _complex_schur(A)
    rest, root = Z.conj().T @ B, np.zeros((n, n), complex)
    shifted, poles = np.asfortranarray(T), np.diag(T).copy()
    for k in range(n - 1, -1, -1):
        row, rest = rest[k], rest[:k]
        size = scipy.linalg.norm(row, check_finite=False)
        if size == 0:
            continue
        width = np.sqrt(-2 * poles[k].real)
        root[k, k], direction = size / width, row / size * width
        if k:
            shifted[np.arange(k), np.arange(k)] = poles[:k] + poles[k].conjugate()
            right = rest @ direction.conj() + shifted[:k, k] * root[k, k]
            root[:k, k] = -scipy.linalg.blas.ztrsv(shifted[:k, :k], right)
            rest = rest - np.outer(root[:k, k], direction)
    root = (Z @ root).T
    return np.asarray(np.linalg.qr(np.vstack([root.real, root.imag]), mode="r"))


def _complex_schur(A: RealArray) -> tuple[np.ndarray, np.ndarray]:
    """(T, Z) with A = Z T Zᴴ. Each pair keeps its real part exactly, however small that is."""
    T, Z = A.astype(complex), np.eye(len(A), dtype=complex)
    for k in np.flatnonzero(np.diag(A, -1)):
        pair = slice(k, k + 2)
        above, below = A[k, k + 1], A[k + 1, k]
        x, y = np.sqrt(np.abs([above, below]) / (abs(above) + abs(below)))
        y *= np.sign(above)
        Z[pair, pair] = rotation = np.array([[x, 1j * y], [1j * y, x]])
        T[:, pair] = T[:, pair] @ rotation
        T[pair] = rotation.conj().T @ T[pair]
        height = np.sqrt(abs(above)) * np.sqrt(abs(below))
        T[k, k], T[k + 1, k + 1], T[k + 1, k] = A[k, k] + 1j * height, A[k, k] - 1j * height, 0
    return T, Z

"""Balanced realizations, whose leading states are the ones to keep, and their truncations."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from mor_fit.common.arrays import RealArray
from mor_fit.lti.schur import split_by_half_plane
from mor_fit.lti.state_space import Realization

_EPS = float(np.finfo(float).eps)
_EQUAL_VALUES = 1e-8  # Hankel values this close count as one: their difference has half its digits


@dataclass(frozen=True)
class Balanced:
    """A system whose two Gramians both equal diag(values), the states that matter most first."""

    system: Realization
    values: RealArray

    def truncated(self, order: int) -> Realization:
        A, B, C, D = self.system
        return Realization(A[:order, :order], B[:order], C[:, :order], D)

    def by_energy(self) -> "Balanced":
        """The states ranked by their share of the squared H2 norm, σ ‖c‖² (Kabamba's gains)."""
        A, B, C, D = self.system
        rank = np.argsort(-self.values * np.sum(C**2, axis=0), kind="stable")
        return Balanced(
            Realization(A[np.ix_(rank, rank)], B[rank], C[:, rank], D), self.values[rank]
        )

    def residualized(self, order: int) -> Realization:
        """Singular perturbation: the other states are held at rest, which keeps the DC gain."""
        A, B, C, D = self.system
        whole = np.block([[A, B], [C, D]])
        rest = np.arange(order, len(A))
        rows, columns = (np.delete(np.arange(size), rest) for size in whole.shape)
        solved = np.linalg.solve(A[order:, order:], whole[np.ix_(rest, columns)])
        small = whole[np.ix_(rows, columns)] - whole[np.ix_(rows, rest)] @ solved
        r = min(order, len(A))
        return Realization(small[:r, :r], small[:r, r:], small[r:, :r], small[r:, r:])


def balance(system: Realization) -> Balanced:
    """Balance over the whole axis. An unstable part is balanced as its mirror image."""
    stable, unstable = split_by_half_plane(system)
    left, right = balance_stable(stable), balance_stable(_mirrored(unstable))
    A, B, C, D = left.system.plus(_mirrored(right.system))
    values = np.concatenate([left.values, right.values])
    rank = np.argsort(-values, kind="stable")
    return Balanced(Realization(A[np.ix_(rank, rank)], B[rank], C[:, rank], D), values[rank])


def balance_stable(schur: Realization) -> Balanced:
    """The balanced realization of a stable real Schur form.

    States whose value is lost in the rounding of the largest are left out. This is the square-root
    method of Laub, Heath, Paige and Ward (IEEE Trans. Automat. Control 32, 1987). SLICOT's routine
    for it refuses a pole that is within ε‖A‖ of the axis.
    """
    A, B, C, D = schur
    if not (B.any() and C.any()):
        return Balanced(Realization.static(D), np.zeros(0))
    reach = _gramian_root(A, B)
    # Reversing the states makes the transpose upper triangular again.
    sight = _gramian_root(A.T[::-1, ::-1], C.T[::-1])[:, ::-1]
    return balance_by_roots(schur, reach, sight, len(A) * _EPS)


def balance_by_roots(
    system: Realization, reach: RealArray, sight: RealArray, negligible: float
) -> Balanced:
    """Balance for the Gramians reachᵀ reach and sightᵀ sight, down to a `negligible` share."""
    A, B, C, D = system
    U, values, Vt = scipy.linalg.svd(sight @ reach.T, lapack_driver="gesvd", full_matrices=False)
    keep = values > negligible * values[0]
    scale = 1 / np.sqrt(values[keep])
    V, W = reach.T @ Vt[keep].T * scale, sight.T @ U[:, keep] * scale
    return Balanced(Realization(W.T @ A @ V, W.T @ B, C @ V, D), values[keep])


def hankel_approximation(balanced: Balanced, order: int) -> Realization:
    """The stable system with `order` states nearest to a stable one in the Hankel norm.

    K. Glover, Int. J. Control 39 (1984), theorem 6.3. It has fewer states if the Hankel value at
    the cut is repeated. The norm ignores D, which is left for the caller to choose.
    """
    (A, B, C, D), values = balanced.system, balanced.values
    if order >= len(values):
        return balanced.system
    level = values[order]
    cut = np.abs(values - level) <= _EQUAL_VALUES * level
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


def _mirrored(system: Realization) -> Realization:
    """G(−s)."""
    return system._replace(A=-system.A, B=-system.B)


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

"""A real Schur form in which slow poles are as accurate as fast ones, and sums of its parts.

LAPACK's Schur form is exact for a matrix within ε‖A‖ of A. That can move a slow pole across the
axis, and swamp the residue of a pole in a stop band, because its rotations mix states of all
speeds. Here states are rotated only with others of their own time scale. Everything else is
elimination, whose rounding is relative to each entry.
"""

import graphlib

import numpy as np
import scipy.linalg

from mor_fit.common.arrays import Array, ComplexArray, RealArray
from mor_fit.lti.scaling import coupled_groups
from mor_fit.lti.state_space import Realization

_EPS = float(np.finfo(float).eps)
# One rotation may mix poles whose sizes differ by this factor. The slowest keeps 12 digits.
_TIME_SCALE = 1e4
# Poles are also parted at any gap this wide, where it is cheap: each step gains that factor.
_WIDE_GAP = 3.0
# Parting two time scales may magnify rounding this much. More means that they share a repeated
# pole, which rounding has scattered.
_MOST_GROWTH = 1e4
_MOST_STEPS = 80  # of refinement: across a gap of 3 they resolve entries 38 decades apart
_STEP_BUDGET = 3e9  # multiplications for all those steps, so that a large model takes fewer


def schur_form(system: Realization) -> Realization:
    """The same system with A quasi-triangular: real poles on the diagonal, and pairs in blocks."""
    if system.order == 0:
        return system
    A, B, C, D = system.scaled()
    groups = _groups_in_triangular_order(A)
    states = np.concatenate(groups)
    A, B, C = A[np.ix_(states, states)], B[states], C[:, states]
    start = 0
    for group in groups:
        own, start = slice(start, start + len(group)), start + len(group)
        if len(group) > 1:
            T, right, left = _by_time_scale(A[own, own].copy())
            A[: own.start, own], A[own, start:] = A[: own.start, own] @ right, left @ A[own, start:]
            A[own, own], B[own], C[:, own] = T, left @ B[own], C[:, own] @ right
    return Realization(A, B, C, D)


def in_triangular_order(system: Realization) -> Realization:
    """The same states, ordered so that A is block upper triangular.

    python-control evaluates a system in Hessenberg form. Reaching that from a series connection in
    any other order takes rotations, which lose the slow states.
    """
    if system.order == 0:
        return system
    states = np.concatenate(_groups_in_triangular_order(system.A))
    A, B, C, D = system
    return Realization(A[np.ix_(states, states)], B[states], C[:, states], D)


def eigenvalues(A: RealArray) -> ComplexArray:
    """The eigenvalues of a real matrix, each accurate at its own size if the entries fix it so."""
    if not len(A):
        return np.zeros(0, complex)
    no_ports = np.zeros((len(A), 1))
    return diagonal_poles(schur_form(Realization(A, no_ports, no_ports.T, np.zeros((1, 1)))).A)


def diagonal_poles(T: RealArray) -> ComplexArray:
    """The pole at each diagonal position of a real Schur form."""
    poles = np.diag(T).astype(complex)
    heights = np.sqrt(np.abs(np.diag(T, 1))) * np.sqrt(np.abs(np.diag(T, -1)))
    poles[:-1] += 1j * heights
    poles[1:] -= 1j * heights
    return poles


def decouple(schur: Realization, chosen: Array) -> tuple[Realization, Realization]:
    """A Schur form as the sum of two: its `chosen` diagonal positions, with D, and the others.

    No state is reordered. The couplings between the two kinds are eliminated where they stand.
    """
    n = schur.order
    whole = np.block([[schur.A, schur.B], [schur.C, schur.D]])

    def uncouple(low: int, high: int) -> None:
        if chosen[low:high].all() or not chosen[low:high].any():
            return
        middle = low + _middle(whole[low:high, low:high])
        uncouple(low, middle)
        uncouple(middle, high)
        for kind in (chosen, ~chosen):
            rows = low + np.flatnonzero(kind[low:middle])
            columns = middle + np.flatnonzero(~kind[middle:high])
            coupling = np.ix_(rows, columns)
            if whole[coupling].any():
                upper, lower = whole[np.ix_(rows, rows)], whole[np.ix_(columns, columns)]
                X = solve_sylvester(upper, lower, -whole[coupling])
                whole[:, columns] += whole[:, rows] @ X
                whole[rows] -= X @ whole[columns]
                whole[coupling] = 0

    def part(states: Array, D: RealArray) -> Realization:
        return Realization(whole[np.ix_(states, states)], whole[states, n:], whole[n:, states], D)

    uncouple(0, n)
    first, second = np.flatnonzero(chosen), np.flatnonzero(~chosen)
    return part(first, schur.D), part(second, np.zeros_like(schur.D))


def split_by_half_plane(system: Realization) -> tuple[Realization, Realization]:
    """The part with poles in the open left half-plane, which takes D, and the rest."""
    schur = schur_form(system)
    return decouple(schur, np.diag(schur.A) < 0)


def solve_sylvester(upper: RealArray, lower: RealArray, right: RealArray) -> RealArray:
    """X with `upper` X − X `lower` = `right`, for two real Schur forms."""
    X, scale, perturbed = scipy.linalg.lapack.dtrsyl(upper, lower, right, isgn=-1)
    # LAPACK takes poles closer than ε times the largest entry for equal. Smaller pieces have
    # smaller entries.
    if perturbed and (k := _middle(upper)):
        last = solve_sylvester(upper[k:, k:], lower, right[k:])
        first = solve_sylvester(upper[:k, :k], lower, right[:k] - upper[:k, k:] @ last)
        return np.vstack([first, last])
    if perturbed and (k := _middle(lower)):
        first = solve_sylvester(upper, lower[:k, :k], right[:, :k])
        last = solve_sylvester(upper, lower[k:, k:], right[:, k:] + first @ lower[:k, k:])
        return np.hstack([first, last])
    return X / scale


def with_repeated_pole(part: Realization, pole: float) -> Realization:
    """`part`, whose poles rounding has scattered round `pole`, with just that on its diagonal."""
    _, B, C, D = part
    nilpotent, basis = part.A - pole * np.eye(part.order), np.eye(part.order)
    for k in range(part.order - 1):
        rest = basis[:, k:]
        basis[:, k:] = rest @ np.linalg.svd(rest.T @ nilpotent @ rest)[2][::-1].T
    A = np.triu(basis.T @ nilpotent @ basis, 1) + pole * np.eye(part.order)
    return Realization(A, basis.T @ B, C @ basis, D)


def _middle(T: RealArray) -> int:
    """Where to halve a Schur form without cutting a pair of poles; 0 if it cannot be halved."""
    k = len(T) // 2
    return (k + 1) % len(T) if k and T[k, k - 1] else k


def _groups_in_triangular_order(A: RealArray) -> list[Array]:
    """The sets of states that feed each other, in an order that makes A block upper triangular."""
    labels = coupled_groups(A, "strong")
    count = int(labels.max()) + 1
    if count == 1:
        return [np.arange(len(A))]
    rows, columns = np.nonzero(A)
    feeds = np.zeros((count, count), bool)
    feeds[labels[columns], labels[rows]] = True
    np.fill_diagonal(feeds, False)
    graph = {label: np.flatnonzero(fed).tolist() for label, fed in enumerate(feeds)}
    return [np.flatnonzero(labels == k) for k in graphlib.TopologicalSorter(graph).static_order()]


def _by_time_scale(A: RealArray) -> tuple[RealArray, RealArray, RealArray]:
    """(T, right, left) with T = left · A · right quasi-triangular, and left = right⁻¹."""
    A, _, _, scales, _ = scipy.linalg.lapack.dgebal(A, scale=1, permute=0)
    T, right = scipy.linalg.schur(A)
    left = right.T
    fast = _fast_poles(np.abs(diagonal_poles(T)))
    if fast.any():
        basis = scipy.linalg.lapack.dtrsen(fast, T, right, job="N")[1][:, : np.count_nonzero(fast)]
        if (parted := _parted(A, basis)) is not None:
            blocks, right, left = parted
            forms = zip(*map(_by_time_scale, blocks), strict=True)
            T, inner_right, inner_left = (scipy.linalg.block_diag(*pair) for pair in forms)
            right, left = right @ inner_right, inner_left @ left
    return T, scales[:, None] * right, left / scales


def _fast_poles(sizes: RealArray) -> Array:
    """The poles above the widest gap in the fastest time scale, if they are worth parting."""
    ranked = np.sort(sizes)[::-1]
    count = min(int(np.sum(ranked * _TIME_SCALE > ranked[0])), len(ranked) - 1)
    if count == 0:
        return np.zeros(len(sizes), bool)
    shares = ranked[1 : count + 1] / ranked[:count]
    needed = shares.min() * _WIDE_GAP < 1 or ranked[-1] * _TIME_SCALE <= ranked[0]
    return (sizes >= ranked[shares.argmin()]) & needed


def _parted(A: RealArray, basis: RealArray) -> tuple[list[RealArray], RealArray, RealArray] | None:
    """A as a fast and a slow block, with the right and left bases. `basis` spans the fast modes.

    This is the transformation of K. W. Chang (SIAM J. Math. Anal. 3, 1972), which keeps the model's
    own states. With the fast modes spanned by [I; L], it solves

        A₂₁ + A₂₂ L − L (A₁₁ + A₁₂ L) = 0   and   (A₁₁ + A₁₂ L) H − H (A₂₂ − L A₁₂) = A₁₂.
    """
    n, k = basis.shape
    order = scipy.linalg.qr(basis.T, mode="r", pivoting=True)[1]
    order = np.concatenate([np.sort(order[:k]), np.sort(order[k:])])
    A, basis = A[np.ix_(order, order)], basis[order]
    A11, A12, A21, A22 = A[:k, :k], A[:k, k:], A[k:, :k], A[k:, k:]
    steps = int(np.clip(_STEP_BUDGET / (n * n * k), 2, _MOST_STEPS))

    L = np.linalg.solve(basis[:k].T, basis[k:].T).T
    H = scipy.linalg.solve_sylvester(A11 + A12 @ L, L @ A12 - A22, A12)
    if not np.abs(H).max() < _MOST_GROWTH:
        return None
    # Only the largest entries of both are accurate so far. Power iteration mends the others.
    for _ in range(steps):
        fast = A11 + A12 @ L
        residual = A21 + A22 @ L - L @ fast
        if _is_rounding(residual, abs(A21) + abs(A22) @ abs(L) + abs(L) @ abs(fast)):
            break
        L += np.linalg.solve(fast.T, residual.T).T
    fast, slow = A11 + A12 @ L, A22 - L @ A12
    for _ in range(steps):
        residual = A12 + H @ slow - fast @ H
        if _is_rounding(residual, abs(A12) + abs(H) @ abs(slow) + abs(fast) @ abs(H)):
            break
        H += np.linalg.solve(fast, residual)

    right = np.block([[np.eye(k), -H], [L, np.eye(n - k) - L @ H]])
    left = np.block([[np.eye(k) - H @ L, H], [-L, np.eye(n - k)]])
    back = np.argsort(order)
    return [fast, slow], right[back], left[:, back]


def _is_rounding(residual: RealArray, terms: RealArray) -> bool:
    return bool(np.all(np.abs(residual) <= 4 * _EPS * terms))

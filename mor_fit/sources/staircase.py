"""The algebraic equations of a descriptor model, eliminated one layer at a time.

Each layer makes E = diag(I, 0) and removes the states that have no derivative: by a Schur
complement where A's block on them is nonsingular (index 1), and otherwise by solving their
constraints for other states, which differentiates the input. It is all Gaussian elimination with
rank-revealing pivots. That costs far less than a QZ iteration, and keeps the model's own states,
where rotations would mix time constants ten decades apart.

To tell a zero from a small number, every matrix is a stack of copies along its first axis: the data
itself, then the data with random noise added. All go through the same steps, and an entry on which
they disagree is rounding error.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from mor_fit.common.arrays import Array, RealArray
from mor_fit.lti.state_space import Realization
from mor_fit.sources.factorisation import EPS, AccurateProduct, equilibration

_NOISY_COPIES = 2  # one could agree with the data by chance, and each more costs an elimination
# An entry or a pivot counts as nonzero if it is this many times its noise: it has one true digit.
_MARGIN = 10
# More than for an LU factorisation, since here the scaling decides the rank.
_EQUILIBRATION_SWEEPS = 10


class _Model(NamedTuple):
    """[[A, B], [C, D]] and E. B has a block of columns, and C of rows, for each power of s."""

    system: RealArray
    E: RealArray

    @property
    def states(self) -> int:
        return int(self.E.shape[-1])


def eliminate(system: Realization, E: RealArray, noise: float) -> tuple[Realization, RealArray]:
    """The proper part of C (sE − A)⁻¹ B + D, and the coefficients of s, s², and so on.

    `noise` is the relative uncertainty of the entries. Raises `numpy.linalg.LinAlgError` if the
    pencil is singular within it.
    """
    A, B, C, D = system
    rng = np.random.default_rng(0)
    model = _Model(
        _with_noisy_copies(np.block([[A, B], [C, D]]), noise, rng),
        _with_noisy_copies(E, noise, rng),
    )
    while True:
        matrix, dynamic = _unit_mass(model, noise)
        matrix, algebraic = _without_index_one(matrix, dynamic, model.states, noise)
        if not algebraic:
            return _split_polynomial(matrix, dynamic, D.shape, noise)
        model = _without_constraints(matrix, dynamic, algebraic, D.shape)


def _with_noisy_copies(matrix: RealArray, noise: float, rng: np.random.Generator) -> RealArray:
    copies = np.repeat(matrix[None], 1 + _NOISY_COPIES, axis=0)
    nonzero = matrix != 0
    copies[1:, nonzero] *= 1 + noise * rng.standard_normal(
        (_NOISY_COPIES, np.count_nonzero(nonzero))
    )
    return copies


def _scatter(copies: RealArray) -> RealArray:
    return np.abs(copies[1:] - copies[0]).max(axis=0)


def _cleaned(copies: RealArray, margin: float = _MARGIN) -> RealArray:
    """The first copy, with zero wherever it is within `margin` times the scatter of the others."""
    return np.where(np.abs(copies[0]) > margin * _scatter(copies), copies[0], 0)


def _pivots(copies: RealArray, noise: float) -> tuple[Array, Array, RealArray, RealArray]:
    """The rows and columns of a largest nonsingular submatrix, and scales that equilibrate it."""
    sizes = np.abs(copies[0]) + _scatter(copies) / noise
    row_scales, column_scales = equilibration(sizes, _EQUILIBRATION_SWEEPS)
    rows, columns = np.flatnonzero(copies[0].any(axis=1)), np.flatnonzero(copies[0].any(axis=0))
    if not rows.size:
        return rows, columns, row_scales, column_scales
    matrix = (row_scales[:, None] * copies[0] * column_scales)[np.ix_(rows, columns)]
    diagonal, order = _pivoted_columns(matrix)
    chosen = np.sort(order[: np.count_nonzero(diagonal > _MARGIN * noise)])
    if len(chosen) < len(rows):
        rows = rows[np.sort(_pivoted_columns(matrix[:, chosen].T)[1][: len(chosen)])]
    return rows, columns[chosen], row_scales, column_scales


def _pivoted_columns(matrix: RealArray) -> tuple[RealArray, Array]:
    """The columns, most independent first, and how much each adds to those before."""
    if not matrix.size:
        return np.zeros(0), np.arange(matrix.shape[1])
    triangle, order = scipy.linalg.qr(matrix, mode="r", pivoting=True)
    return np.abs(np.diag(triangle)), order


def _first(chosen: Array, count: int) -> Array:
    """A permutation of range(count) that starts with `chosen`."""
    return np.concatenate([chosen, np.setdiff1d(np.arange(count), chosen)])


def _taken(copies: RealArray, rows: Array, columns: Array) -> RealArray:
    return copies.take(rows, axis=1).take(columns, axis=2)


def _unit_mass(model: _Model, noise: float) -> tuple[RealArray, int]:
    """The system matrix in the basis where E = diag(I, 0), and the size of that identity."""
    rows, columns, row_scales, column_scales = _pivots(model.E, noise)
    r, n = len(rows), model.states
    E = row_scales[:, None] * model.E * column_scales
    E = _taken(E, _first(rows, n), _first(columns, n))
    matrix = model.system.copy()
    matrix[:, :n] *= row_scales[:, None]
    matrix[:, :, :n] *= column_scales
    matrix = _taken(matrix, _first(rows, matrix.shape[1]), _first(columns, matrix.shape[2]))
    solved = _solved(E[:, :r, :r], np.concatenate([E[:, :r, r:], matrix[:, :r]], axis=2))
    matrix[:, :r] = solved[:, :, n - r :]
    matrix[:, r:n] -= E[:, r:, :r] @ matrix[:, :r]
    matrix[:, :, r:n] -= matrix[:, :, :r] @ solved[:, :, : n - r]
    if r == n:  # the states stay the model's own
        matrix[:, :n] *= column_scales[:, None]
        matrix[:, :, :n] /= column_scales
    return matrix, r


def _solved(mass: RealArray, right: RealArray) -> RealArray:
    """`mass`⁻¹ `right`. The first copy is refined, or it would lose digits to the condition."""
    solved = np.linalg.solve(mass, right)
    if np.count_nonzero(mass[0]) > len(mass[0]):
        residual = right[0] - AccurateProduct(mass[0])(solved[0])
        solved[0] += np.linalg.solve(mass[0], residual)
    return solved


def _without_index_one(matrix: RealArray, r: int, n: int, noise: float) -> tuple[RealArray, int]:
    """Solve for the algebraic states that A determines. Also returns how many are left."""
    rows, columns, scales, _ = _pivots(matrix[:, r:n, r:n], noise)
    k = len(rows)
    matrix[:, r:n] *= scales[:, None]
    matrix = _taken(matrix, _first(r + rows, matrix.shape[1]), _first(r + columns, matrix.shape[2]))
    solved = np.linalg.solve(matrix[:, :k, :k], matrix[:, :k, k:])
    return matrix[:, k:, k:] - matrix[:, k:, :k] @ solved, n - r - k


def _without_constraints(matrix: RealArray, r: int, k: int, shape: tuple[int, ...]) -> _Model:
    """Remove z, and k of x, from x' = A x + F z + B u, 0 = G x + B₂ u, y = C x + C₂ z + D u."""
    (p, m), n = shape, r + k
    matrix = np.pad(matrix, ((0, 0), (0, p), (0, m)))  # room for one more power of s
    A, F, B = np.split(matrix[:, :r], [r, n], axis=2)
    G, _, B2 = np.split(matrix[:, r:n], [r, n], axis=2)
    C, C2, D = np.split(matrix[:, n:], [r, n], axis=2)
    # x = Z ξ + X u meets the constraints. Qᵀ removes z from the equations, and W from the output.
    Z, X = _solutions(G, -B2)
    Q, W = (part.mT for part in _solutions(F.mT, C2.mT))
    C = C - W @ A + np.roll(W, p, axis=1)
    D = D - W @ B + C @ X
    B = B + A @ X - np.roll(X, m, axis=2)
    return _Model(np.block([[Q @ A @ Z, Q @ B], [C @ Z, D]]), Q @ Z)


def _solutions(G: RealArray, right: RealArray) -> tuple[RealArray, RealArray]:
    """A basis of the null space of G, which has full row rank, and a solution of G X = `right`."""
    count, k, n = G.shape
    clean = _cleaned(G)
    sizes = np.abs(clean).max(axis=1, initial=0, keepdims=True)
    if k > n or not sizes.all():
        raise np.linalg.LinAlgError("The pencil is singular.")
    order = _pivoted_columns(clean / sizes)[1]
    bound, free = order[:k], np.sort(order[k:])
    solved = np.linalg.solve(G[:, :, bound] / sizes, np.block([-G[:, :, free], right]) / sizes)
    result = np.zeros((count, n, solved.shape[2]))
    result[:, bound], result[:, free, np.arange(n - k)] = solved, 1
    return result[:, :, : n - k], result[:, :, n - k :]


def _split_polynomial(
    matrix: RealArray, n: int, shape: tuple[int, ...], noise: float
) -> tuple[Realization, RealArray]:
    """Take the powers of s out of B and C, by s (sI − A)⁻¹ = I + A (sI − A)⁻¹."""
    p, m = shape
    A, B, C, D = matrix[:, :n, :n], matrix[:, :n, n:], matrix[:, n:, :n], matrix[:, n:, n:]
    powers = B.shape[2] // m
    for j in range(powers - 1, 0, -1):
        lower, top = slice((j - 1) * m, j * m), B[:, :, j * m : (j + 1) * m]
        B[:, :, lower] += A @ top
        D[:, :, lower] += C @ top
    for i in range(powers - 1, 0, -1):
        lower, top = slice((i - 1) * p, i * p), C[:, i * p : (i + 1) * p]
        C[:, lower] += top @ A
        D[:, lower, :m] += top @ B[:, :, :m]
    polynomial = np.zeros((len(matrix), 2 * powers - 1, p, m))
    for i, j in np.ndindex(powers, powers):
        polynomial[:, i + j] += D[:, i * p : (i + 1) * p, j * m : (j + 1) * m]
    terms = _cleaned(polynomial)
    degree = np.flatnonzero(terms.any(axis=(1, 2))).max(initial=0)
    # Zero only entries at the level of rounding, not of `noise`: that puts an integrator exactly at
    # 0, and keeps a small damping.
    A, B, C = (_cleaned(copies, 2 * EPS / noise) for copies in (A, B[:, :, :m], C[:, :p]))
    return Realization(A, B, C, terms[0]), terms[1 : degree + 1]

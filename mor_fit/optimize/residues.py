"""The linear part of a fit: the best numerators for given poles."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from mor_fit.common.arrays import Array, ComplexArray, RealArray
from mor_fit.lti.state_space import Realization, Resolvent
from mor_fit.optimize.constraints import resolvent_at
from mor_fit.optimize.objective import Objective, stacked

_RIDGE = 1e-15  # on columns of unit norm: it settles only what rounding leaves open
_LARGE = 100_000  # entries of a basis, from which QR takes most of a fit's time
_WELL_CONDITIONED = 1e-9  # of a Gram matrix: refining once then leaves an error under 1e-13
_BLOCK_ROWS = 8192  # samples factorised at once, which bounds the memory for long sweeps


@dataclass(frozen=True)
class CommonPoleModel:
    """Σₖ coefficients[k] xₖ(s) + D, where x = (sI − A)⁻¹ b is orthonormal on the axis.

    Unlike partial fractions, this basis stays well conditioned when poles nearly coincide.
    """

    A: RealArray
    b: RealArray
    coefficients: RealArray
    D: RealArray

    def realize(self) -> Realization:
        """A realization with poles × min(p, m) states."""
        p, m = self.D.shape
        if p < m:
            flipped = CommonPoleModel(self.A, self.b, self.coefficients.mT, self.D.T)
            return flipped.realize().transposed()
        C = self.coefficients.transpose(1, 0, 2).reshape(p, -1)
        eye = np.eye(m)
        return Realization(np.kron(self.A, eye), np.kron(self.b[:, None], eye), C, self.D)


def compact(model: CommonPoleModel, most: int) -> Realization:
    """A realization with at most `most` states, never forming one with poles × ports of them.

    In the model's orthonormal basis its Hankel operator is a matrix with one cross Gramian for
    each entry. Projecting on the leading right singular vectors is balanced truncation.
    """
    (d, p, m), A, b = model.coefficients.shape, model.A, model.b
    if d * min(p, m) <= most:
        return model.realize()
    hankel = _cross_gramians(model).transpose(2, 0, 3, 1).reshape(d * p, d * m)
    V = _leading_row_space(hankel, most)
    blocks = V.reshape(d, m, -1)
    C = model.coefficients.transpose(1, 0, 2).reshape(p, -1)
    small_a = V.T @ np.tensordot(A, blocks, 1).reshape(V.shape)
    return Realization(small_a, np.tensordot(b, blocks, 1).T, C @ V, model.D)


def fit_residues(poles: ComplexArray, objective: Objective) -> tuple[CommonPoleModel, ComplexArray]:
    """The least-squares model with these poles, and its misfit. Only the first pin is met."""
    poles = poles[poles.imag >= 0]
    poles = poles[np.argsort(np.abs(poles))]
    halves = [poles[poles.real < 0], poles[poles.real > 0]]
    A = scipy.linalg.block_diag(*(_cascade(half)[0] for half in halves))
    b = np.concatenate([_cascade(half)[1] for half in halves])
    basis = np.hstack([_cascade_values(half, objective.points) for half in halves])
    at_pin = resolvent_at(A, objective.pins[0].point) @ b if objective.pins else None
    basis, values = _pinned_problem(basis, at_pin, objective)

    values = values.reshape(len(objective), -1)
    weights = objective.fit_weights.reshape(len(objective), -1)
    solution = _weighted_solutions(basis, values, weights)
    misfit = (basis @ solution - values).reshape(objective.values.shape)
    coefficients = solution.reshape(-1, *objective.shape)
    if at_pin is None:
        return CommonPoleModel(A, b, coefficients[:-1], coefficients[-1]), misfit
    D = objective.pins[0].value - np.tensordot(at_pin, coefficients, 1)
    return CommonPoleModel(A, b, coefficients, D), misfit


def refit_outputs(system: Realization, objective: Objective) -> Realization:
    """The system with the C and D that suit its A and B best."""
    A, B, _, _ = system
    at_pin = (resolvent_at(A, objective.pins[0].point) @ B).T if objective.pins else None
    basis, values = _pinned_problem(state_responses(system, objective.points).mT, at_pin, objective)
    if not np.isfinite(basis).all():  # rounding has put a pole on a sample
        return system
    C, D = np.hsplit(fit_rows(basis, values, objective.fit_weights), [len(A)])
    return objective.constrained(Realization(A, B, C, D))


def fit_rows(basis: ComplexArray, values: ComplexArray, weights: RealArray) -> RealArray:
    """The real (p, n) matrix C for which C basisᵀ is nearest `values`; `basis` is (N, m, n)."""
    samples, p, m = values.shape
    weights = np.broadcast_to(weights, (samples, weights.shape[1], m)).mT.reshape(samples * m, -1)
    rows = basis.reshape(samples * m, basis.shape[2])
    return _weighted_solutions(rows, values.mT.reshape(-1, p), weights).T


def with_constant(basis: ComplexArray) -> ComplexArray:
    """A basis, (N, n) or (N, m, n), with the columns that D multiplies."""
    constant = np.ones(1) if basis.ndim == 2 else np.eye(basis.shape[1])
    constants = np.broadcast_to(constant, (len(basis), *constant.shape))
    return np.concatenate([basis, constants], axis=-1)


def state_responses(system: Realization, points: ComplexArray) -> ComplexArray:
    """(sI − A)⁻¹ B, shaped (N, n, m)."""
    A, B, _, _ = system
    if system.order == 0:
        return np.zeros((len(points), *B.shape), complex)
    return Resolvent(Realization(A, B, np.eye(len(A)), np.zeros_like(B)))(points)


def _pinned_problem(
    basis: ComplexArray, at_pin: RealArray | None, objective: Objective
) -> tuple[ComplexArray, ComplexArray]:
    """Without a pin, D gets columns of its own. With one, the basis is made to vanish there."""
    if at_pin is not None:
        return basis - at_pin, objective.values - objective.pins[0].value
    return with_constant(basis), objective.values


def _weighted_solutions(basis: ComplexArray, values: ComplexArray, weights: RealArray) -> RealArray:
    """Real least-squares solutions, for one column of weights or one for each right-hand side."""
    peaks = weights.max(axis=0)
    shapes = weights / np.where(peaks > 0, peaks, 1)
    profile = shapes.max(axis=1, keepdims=True)
    if np.allclose(shapes[:, peaks > 0], profile, rtol=1e-9, atol=0):
        return _least_squares(basis, values, profile)
    columns = range(values.shape[1])
    return np.hstack([_least_squares(basis, values[:, [k]], shapes[:, [k]]) for k in columns])


def _least_squares(basis: ComplexArray, values: ComplexArray, weights: RealArray) -> RealArray:
    """QR a block of rows at a time, with just enough ridge to settle what the data leave open."""
    n = basis.shape[1]
    if n == 0:
        return np.zeros((0, values.shape[1]))
    if basis.size > _LARGE and (quick := _by_normal_equations(basis, values, weights)) is not None:
        return quick
    norms = np.sqrt(weights[:, 0] ** 2 @ (basis.real**2 + basis.imag**2))
    norms[norms == 0] = 1
    R, right = _RIDGE * np.eye(n), np.zeros((n, values.shape[1]))
    for start in range(0, len(basis), _BLOCK_ROWS):
        rows = slice(start, start + _BLOCK_ROWS)
        matrix = np.vstack([stacked(weights[rows] * basis[rows]) / norms, R])
        sides = np.vstack([stacked(weights[rows] * values[rows]), right])
        product, R = scipy.linalg.qr_multiply(matrix, sides.T, overwrite_a=True)
        right = product.T
    return scipy.linalg.solve_triangular(R, right) / norms[:, None]


def _by_normal_equations(
    basis: ComplexArray, values: ComplexArray, weights: RealArray
) -> RealArray | None:
    """The solution in a fraction of QR's time, or None if the basis is too ill-conditioned.

    One step of refinement restores the digits that forming the Gram matrix has lost.
    """
    matrix, sides = np.empty((2, *basis.shape)), stacked(weights * values)
    np.multiply(weights, basis.real, out=matrix[0])
    np.multiply(weights, basis.imag, out=matrix[1])
    matrix = matrix.reshape(len(sides), -1)
    gram = matrix.T @ matrix
    norms = np.sqrt(gram.diagonal())[:, None]
    if not (np.isfinite(gram).all() and norms.all()):
        return None
    squares, vectors = np.linalg.eigh(gram / norms / norms.T)
    if squares[0] < _WELL_CONDITIONED * squares[-1]:
        return None
    inverse = (vectors / squares) @ vectors.T / norms / norms.T
    solution = inverse @ (matrix.T @ sides)
    return np.asarray(solution + inverse @ (matrix.T @ (sides - matrix @ solution)))


def _cascade(poles: ComplexArray) -> tuple[RealArray, RealArray]:
    """(A, b) of a chain of all-pass sections, for poles in one quadrant (Takenaka–Malmquist)."""
    blocks: list[Array] = [np.zeros((0, 0))]
    entries: list[float] = []
    for pole in poles:
        depth, size = abs(pole.real), abs(pole)
        if pole.imag == 0:
            blocks.append(np.zeros((1, 1)))
            entries += [np.sqrt(2 * depth)]
        else:
            blocks.append(np.array([[0, -size], [size, 0]]))
            entries += [2 * np.sqrt(depth), 0]
    b = np.array(entries, float)
    side = np.sign(poles[0].real) if poles.size else 0
    coupling = np.tril(np.outer(b, b), -1) + np.diag(b**2 / 2)
    return scipy.linalg.block_diag(*blocks) + side * coupling, b


def _cascade_values(poles: ComplexArray, points: ComplexArray) -> ComplexArray:
    """(sI − A)⁻¹ b of `_cascade` in closed form, shaped (N, n)."""
    finite = np.isfinite(points)
    s, signal = np.where(finite, points, 0), finite.astype(complex)
    columns = [np.zeros((0, len(s)))]
    for pole in poles:
        depth = abs(pole.real)
        if pole.imag == 0:
            columns.append(np.sqrt(2 * depth) * signal[None] / (s - pole))
            signal = signal * (s + pole) / (s - pole)
        else:
            section = signal / ((s - pole) * (s - pole.conjugate()))
            columns.append(2 * np.sqrt(depth) * np.array([s * section, abs(pole) * section]))
            signal = section * (s + pole) * (s + pole.conjugate())
    return np.concatenate(columns).T


def _cross_gramians(model: CommonPoleModel) -> RealArray:
    """X with A X + X A = ∓b cᵀ for each entry's c, the stable and unstable halves apart."""
    d, p, m = model.coefficients.shape
    entries = model.coefficients.reshape(d, -1)
    basis, mix = (entries, np.eye(p * m)) if p * m <= d else (np.eye(d), entries)
    gramians = np.zeros((basis.shape[1], d, d))
    # Each section's first state has the sign of its poles on the diagonal, the second a zero.
    first_unstable = np.append(np.flatnonzero(np.diag(model.A) > 0), d)[0]
    for half in (slice(0, first_unstable), slice(first_unstable, d)):
        if half.start == half.stop:
            continue
        T, Z = scipy.linalg.schur(model.A[half, half])
        for gramian, c in zip(gramians, basis.T, strict=True):
            right = np.outer(model.b[half] @ Z, c[half] @ Z)
            X, scale, _ = scipy.linalg.lapack.dtrsyl(T, T, right)
            gramian[half, half] = Z @ X @ Z.T / scale
    return np.tensordot(mix.T, gramians, 1).reshape(p, m, d, d)


def _leading_row_space(matrix: RealArray, rank: int) -> RealArray:
    """Subspace iteration. Any start does, so long as it has no structure."""
    V = np.random.default_rng(0).normal(size=(matrix.shape[1], rank + rank // 4))
    for _ in range(2):
        V, R = np.linalg.qr(matrix.T @ np.linalg.qr(matrix @ V)[0])
    return V @ np.linalg.svd(R)[0][:, :rank]

"""The linear part of a fit: the best numerators for given poles."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from mor_fit.common.arrays import Array, ComplexArray, RealArray
from mor_fit.lti.state_space import Realization, Resolvent
from mor_fit.optimize.pins import pinned, resolvent_at
from mor_fit.optimize.target import Target, stacked

_RIDGE = 1e-15
_BLOCK_ROWS = 8192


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


def fit_residues(poles: ComplexArray, target: Target) -> tuple[CommonPoleModel, ComplexArray]:
    """The least-squares model with these poles, and its misfit. Only the first pin is met."""
    poles = poles[poles.imag >= 0]
    poles = poles[np.argsort(np.abs(poles))]
    halves = [poles[poles.real < 0], poles[poles.real > 0]]
    A = scipy.linalg.block_diag(*(_cascade(half)[0] for half in halves))
    b = np.concatenate([_cascade(half)[1] for half in halves])
    basis = np.hstack([_cascade_values(half, target.points) for half in halves])
    at_pin = resolvent_at(A, target.pins[0].point) @ b if target.pins else None
    basis, values = _pinned_problem(basis, at_pin, target)

    values = values.reshape(len(target), -1)
    weights = target.fit_weights.reshape(len(target), -1)
    solution = _weighted_solutions(basis, values, weights)
    misfit = (basis @ solution - values).reshape(target.values.shape)
    coefficients = solution.reshape(-1, *target.shape)
    if at_pin is None:
        return CommonPoleModel(A, b, coefficients[:-1], coefficients[-1]), misfit
    D = target.pins[0].value - np.tensordot(at_pin, coefficients, 1)
    return CommonPoleModel(A, b, coefficients, D), misfit


def refit_outputs(system: Realization, target: Target) -> Realization:
    """The system with the C and D that suit its A and B best."""
    A, B, _, _ = system
    at_pin = (resolvent_at(A, target.pins[0].point) @ B).T if target.pins else None
    basis, values = _pinned_problem(state_responses(system, target.points).mT, at_pin, target)
    if not np.isfinite(basis).all():  # rounding has put a pole on a sample
        return system
    C, D = np.hsplit(fit_rows(basis, values, target.fit_weights), [len(A)])
    return pinned(Realization(A, B, C, D), target.pins)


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
    basis: ComplexArray, at_pin: RealArray | None, target: Target
) -> tuple[ComplexArray, ComplexArray]:
    """Without a pin, D gets columns of its own. With one, the basis is made to vanish there."""
    if at_pin is not None:
        return basis - at_pin, target.values - target.pins[0].value
    return with_constant(basis), target.values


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

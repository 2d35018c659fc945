"""Rational functions whose entries share their poles: a basis, and the least-squares fit in it.

Partial fractions 1/(z − aₖ) grow dependent as poles cluster, and fail when poles repeat or lie
at infinity. Gaussian elimination on them, pivoting over the samples, has the closed form

    φₖ(z) = 1/(z − aₖ) · ∏_{j<k} (z − bⱼ)/(z − aⱼ).

This is `PoleBasis`, a rational Newton basis whose node bⱼ is the sample where φⱼ is largest. It
spans the same rational Krylov space, costs O(N) a function, and stays well conditioned. The whole
product comes last, in place of the constant. A real basis takes poles and nodes two at a time.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mor_fit.common.arrays import Array, ComplexArray
from mor_fit.lti.state_space import Realization
from mor_fit.rational._fit import RationalFit, shared_pole_realization
from mor_fit.rational._linalg import (
    EPS,
    adjoint,
    as_real,
    blocks,
    inverse_poles,
    least_squares,
    orthonormalize_basis,
    pencil_roots,
    system_zeros,
)
from mor_fit.rational._samples import WeightedSamples, shared_weights

# Starting poles lie beside the samples, at this fraction of the distance between two poles. Each
# basis function then has its own peak, which keeps the first least-squares fit well conditioned.
_POLE_OFFSET = 0.1


class Section(NamedTuple):
    """One pole a, or two, and their basis functions.

    The product so far, u, comes in. With t = u / ∏(z − a), one pole gives the function g₀ t and
    passes on g₀ t (z − b). Two give g₀ t and g₁ t (z − Re b), and pass on g₀ t (z − b)(z − b̄).
    """

    poles: tuple[complex, ...]
    node: complex  # b
    gains: tuple[float, ...]  # g

    def fill(self, rows: ComplexArray, points: ComplexArray, t: ComplexArray) -> ComplexArray:
        """Write the functions into the first rows, and return the product to pass on."""
        first, gaps = np.multiply(t, self.gains[0], out=rows[0]), points - self.node
        if len(self.poles) == 2:
            np.multiply(t, points - self.node.real, out=rows[1])
            rows[1] *= self.gains[1]
            gaps *= points - self.node.conjugate()
        gaps *= first
        return gaps

    def denominator(self) -> tuple[float, float, float]:
        """The coefficients of a pair's denominator, in falling powers of z − Re b."""
        first, second = self.poles
        k1, a1 = (0, 1) if _is_infinite(first) else (1, self.node.real - first)
        k2, a2 = (0, 1) if _is_infinite(second) else (1, self.node.real - second)
        return k1 * k2, (k1 * a2 + k2 * a1).real, (a1 * a2).real


@dataclass(frozen=True)
class PoleBasis:
    """The d + 1 functions that span p(z) / ∏(z − aₖ), for p of degree d."""

    sections: tuple[Section, ...]
    last_gain: float
    real: bool

    @classmethod
    def on(
        cls, points: ComplexArray, poles: ComplexArray, real: bool
    ) -> tuple["PoleBasis", ComplexArray]:
        """The basis that suits these points, and its values there, (d + 1, N)."""
        rows = np.empty((len(poles) + 1, len(points)), complex)
        product, sections, k = np.ones(len(points), complex), [], 0
        radii = np.abs(points)
        # A pair's pivot is a determinant, which vanishes on the real axis.
        spread = np.sqrt(points.imag) if real and points.imag.any() else 1.0
        groups, reciprocals = _moved_off_samples(points, _grouped(poles, real))
        for group, reciprocal in zip(groups, reciprocals, strict=True):
            t = product * reciprocal
            size = np.abs(t)
            top = size.argmax()
            node, peaks = complex(points[top]), [size[top]]
            if len(group) == 2:
                node = complex(points[(size * spread).argmax()])
                size *= np.abs(points - node.real) if node.real else radii
                peaks.append(size[size.argmax()])
            elif real:
                node = complex(node.real)
            sections.append(Section(group, node, tuple([1 / float(peak or 1) for peak in peaks])))
            product = sections[-1].fill(rows[k:], points, t)
            k += len(group)
        last_gain = 1 / float(np.abs(product).max() or 1)
        rows[-1] = product * last_gain
        return cls(tuple(sections), last_gain, real), rows

    @property
    def degree(self) -> int:
        """The number of poles, d."""
        return sum(len(section.poles) for section in self.sections)

    @property
    def poles(self) -> ComplexArray:
        """All d poles, with any at infinity."""
        return np.array([a for section in self.sections for a in section.poles], complex)

    def __call__(self, points: ComplexArray) -> ComplexArray:
        """The values of the functions, (d + 1, N)."""
        rows = np.empty((self.degree + 1, len(points)), complex)
        product, k = np.ones(len(points), complex), 0
        divisors = _divisors(points, [section.poles for section in self.sections])
        for section, divisor in zip(self.sections, divisors, strict=True):
            product = section.fill(rows[k:], points, product / divisor)
            k += len(section.poles)
        rows[-1] = product * self.last_gain
        return rows

    def pencil(self) -> tuple[Array, Array]:
        """H and K, (d, d + 1), with (H − z K) φ(z) = 0: the rational Krylov decomposition."""
        d = self.degree
        # Each row is a combination of the functions, [0] + z·[1], that vanishes.
        rows = np.zeros((d + 1, 2, d + 1), complex)
        k = 0
        for section in self.sections:
            g, b = section.gains, section.node
            if len(g) == 1:
                (a,) = section.poles
                rows[k, :, k] = (1 / g[0], 0) if _is_infinite(a) else (-a / g[0], 1 / g[0])
                rows[k + 1, :, k] = b, -1
            else:
                square, linear, constant = section.denominator()
                rows[k, 0, k] = constant / g[0]
                rows[k, :, k + 1] = (linear - square * b.real) / g[1], square / g[1]
                rows[k + 1, :, k], rows[k + 1, 0, k + 1] = (-b.real, 1), -g[0] / g[1]
                rows[k + 2, 0, k] = -(b.imag**2)
                rows[k + 2, :, k + 1] = b.real * g[0] / g[1], -g[0] / g[1]
            k += len(g)
        rows[d, 0, d] = 1 / self.last_gain
        rows = rows.real if self.real else rows
        return rows[1:, 0], -rows[1:, 1]

    def realize(self, coefficients: Array) -> Realization:
        """The single-input system with an output coefficientsᵀ φ(z) for each column.

        A is upper block triangular with the largest poles first, the order in which eigenvalue
        routines are most accurate. Poles at infinity make it non-finite.
        """
        d, dtype = self.degree, float if self.real else complex
        rows = np.zeros((d, d + 1), dtype)  # [A B]
        product, k = np.zeros(d + 1, dtype), 0  # in terms of the states and the input
        product[d] = 1
        for section in self.sections:
            g, b = section.gains, section.node
            np.multiply(product, g[-1], out=rows[k + len(g) - 1])
            product *= g[0]
            if len(g) == 1:
                a, b = (x.real if self.real else x for x in (section.poles[0], b))
                rows[k, k], product[k] = a, a - b
            else:
                square, linear, constant = section.denominator()
                rows[k, k], rows[k, k + 1] = b.real if square else np.inf, g[0] / g[1]
                rows[k + 1, k], rows[k + 1, k + 1] = -constant * g[1] / g[0], b.real - linear
                product[k], product[k + 1] = b.imag**2 - constant, -linear * g[0] / g[1]
            k += len(g)
        outputs = coefficients[-1][:, None] * (self.last_gain * product)
        outputs[:, :d] += coefficients[:-1].T
        A, B, C, D = rows[:, :d], rows[:, d:], outputs[:, :d], outputs[:, d:]
        return Realization(A[::-1, ::-1], B[::-1], C[:, ::-1], D)

    def roots(self, coefficients: Array) -> ComplexArray:
        """The d roots, some perhaps infinite, of one combination of the functions."""
        with np.errstate(all="ignore"):
            roots = inverse_poles(self.realize(coefficients[:, None]))
        return self.singular_points(coefficients[:, None, None]) if roots is None else roots

    def singular_points(self, coefficients: Array) -> ComplexArray:
        """The d·n points where a combination with n × n coefficients is singular."""
        n = coefficients.shape[1]
        H, K = (np.kron(matrix, np.eye(n)) for matrix in self.pencil())
        top = coefficients.transpose(1, 0, 2).reshape(n, -1)
        roots = pencil_roots(np.vstack([top, H]), np.vstack([0 * top, K]))
        return roots[np.argsort(np.abs(roots))[: len(H)]]


def _is_infinite(pole: complex) -> bool:
    return abs(pole) == np.inf


def _divisors(points: ComplexArray, groups: list[tuple[complex, ...]]) -> ComplexArray:
    """The ∏(z − a) of each section, as rows, where a pole at infinity gives no factor."""
    pairs = np.array([(*group, np.inf)[:2] for group in groups], complex).reshape(-1, 2)
    divisors = _factors(points, pairs[:, 0])
    if 2 in map(len, groups):
        divisors *= _factors(points, pairs[:, 1])
    return divisors


def _factors(points: ComplexArray, poles: ComplexArray) -> ComplexArray:
    factors = points - poles[:, None]
    factors[np.isinf(poles)] = 1
    return factors


def _moved_off_samples(
    points: ComplexArray, groups: list[tuple[complex, ...]]
) -> tuple[list[tuple[complex, ...]], ComplexArray]:
    """The poles, moved a little to the left if on a sample, and the reciprocal `_divisors`."""
    while ((divisors := _divisors(points, groups)) == 0).any():
        k, hit = np.argwhere(divisors == 0)[0]
        step = 8 * EPS * float(abs(points[hit]) or np.abs(points[points != 0]).min())
        groups[k] = tuple(pole - step for pole in groups[k])
    return groups, np.reciprocal(divisors, out=divisors)


def _grouped(poles: ComplexArray, real: bool) -> list[tuple[complex, ...]]:
    """The poles of each section, smallest first; a real basis has at most one single pole."""
    listed = sorted(map(complex, poles), key=abs)
    if not real:
        return [(a,) for a in listed]
    on_axis = [a for a in listed if a.imag == 0]
    groups: list[tuple[complex, ...]] = [(a, a.conjugate()) for a in listed if a.imag > 0]
    groups += [tuple(on_axis[k : k + 2]) for k in range(0, len(on_axis), 2)]
    return sorted(groups, key=lambda group: abs(group[-1]))


class PartialFractions:
    """The functions 1/(z − a), and last the constant.

    This is faster than `PoleBasis`, but well conditioned only while the poles are finite, well
    separated and near the samples.

    In a real basis, the poles α ± iβ give β/q and (z − α)/q, where q = (z − α)² + β².
    """

    def __init__(self, poles: ComplexArray, real: bool) -> None:
        # Eigenvalue routines are most accurate with the largest first.
        poles = poles[np.argsort(-np.abs(poles))]
        self._pairs = poles[poles.imag > 0] if real else poles[:0]
        self._single = poles[poles.imag == 0].real if real else poles
        self.poles = np.concatenate([self._pairs, self._pairs.conj(), self._single])

    def __call__(self, points: ComplexArray) -> ComplexArray:
        """The values of the functions, (d + 1, N)."""
        n, pairs = 2 * len(self._pairs), self._pairs[:, None]
        rows = np.empty((len(self.poles) + 1, len(points)), complex)
        gaps = points - pairs.real
        inverse = np.reciprocal(gaps * gaps + pairs.imag**2)
        np.multiply(inverse, pairs.imag, out=rows[:n:2])
        np.multiply(inverse, gaps, out=rows[1:n:2])
        np.reciprocal(points - self._single[:, None], out=rows[n:-1])
        rows[-1] = 1
        return rows

    def roots(self, coefficients: Array) -> ComplexArray:
        """The d roots, some perhaps infinite, of one combination of the functions."""
        first = np.arange(0, 2 * len(self._pairs), 2)
        A = np.diag(np.concatenate([self._pairs.real.repeat(2), self._single]))
        A[first, first + 1], A[first + 1, first] = self._pairs.imag, -self._pairs.imag
        B = np.ones((len(A), 1))
        B[first] = 0
        system = Realization(A, B, coefficients[None, :-1], coefficients[None, -1:])
        if (roots := inverse_poles(system)) is not None:
            return roots
        roots = system_zeros(system)
        return roots[np.argsort(np.abs(roots))[: len(A)]]


@dataclass(frozen=True, eq=False, repr=False)
class CommonPoles(RationalFit):
    """R(z) = Σ Cₖ φₖ(z), in a basis of the functions with given poles."""

    _basis: PoleBasis
    _coefficients: Array  # (d + 1, p, m)

    @property
    def degree(self) -> int:
        """The number of poles."""
        return len(self._coefficients) - 1

    @property
    def shape(self) -> tuple[int, int]:
        """The size (p, m) of a value."""
        return self._coefficients.shape[1], self._coefficients.shape[2]

    def _evaluate(self, points: ComplexArray) -> ComplexArray:
        return np.tensordot(self._basis(points), self._coefficients, (0, 0))

    def _poles(self) -> ComplexArray:
        return self._basis.poles

    def _zeros(self) -> ComplexArray:
        return self._basis.singular_points(self._coefficients)

    def _realize(self) -> Realization:
        entries = self._basis.realize(self._coefficients.reshape(self.degree + 1, -1))
        return shared_pole_realization(entries, self.shape)


def fit_numerators(
    samples: WeightedSamples, poles: ComplexArray, symmetric: bool = False
) -> CommonPoles:
    """The least-squares fit that has these poles."""
    basis, rows = PoleBasis.on(samples.points, poles, samples.real)
    factors = shared_weights(samples.weights)
    if factors is None:
        groups = list(zip(samples.entries[:, None], samples.weights.T, strict=True))
    else:
        groups = [(samples.entries, factors[0])]
    parts = [_least_squares(rows, *group, samples.real) for group in groups]
    coefficients = np.vstack(parts).T.reshape(-1, *samples.shape)
    if symmetric:
        coefficients = (coefficients + coefficients.transpose(0, 2, 1)) / 2
    return CommonPoles(basis, coefficients, real=samples.real)


def _least_squares(
    rows: ComplexArray, functions: ComplexArray, weights: Array, real: bool
) -> Array:
    """Each function's coefficients in the basis `rows`, from a block of samples at a time."""
    factors, projections = [], []
    # Blocks of 8 MB bound the memory. Each is tall enough for its triangle to be much smaller.
    for block in blocks(len(weights), len(rows), max(2**19, 16 * len(rows) ** 2)):
        Q, L = orthonormalize_basis(as_real(rows[:, block] * weights[block], real))
        factors.append(L)
        projections.append(as_real(functions[:, block] * weights[block], real) @ adjoint(Q))
    return least_squares(np.hstack(factors).T, np.hstack(projections).T).T


def spread_poles(samples: WeightedSamples, count: int) -> ComplexArray:
    """Poles beside the samples, as dense as they are.

    They lie to the left of the samples' curve: in the left half-plane for the imaginary axis,
    and inside a circle.
    """
    points = samples.points
    places = count // 2 if samples.real else count
    index = np.linspace(0, len(points) - 1, 2 * places + 1)
    marks = np.interp(index, np.arange(len(points)), points)
    before, after = np.diff(marks)[::2], np.diff(marks)[1::2]
    step = np.where(np.abs(before) < np.abs(after), before, after)
    poles = marks[1::2] + 2j * _POLE_OFFSET * step
    if not samples.real:
        return poles
    poles = poles.real + 1j * np.maximum(np.abs(poles.imag), _POLE_OFFSET * np.abs(step))
    middle = points[len(points) // 2]
    alone = middle.real - middle.imag if middle.imag else points.real.min() - np.ptp(points.real)
    return np.concatenate([poles, poles.conj(), [alone] * (count % 2)])

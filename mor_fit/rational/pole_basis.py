"""A well-conditioned basis of the rational functions with given poles.

Partial fractions 1/(z − aₖ) grow dependent as poles cluster, and fail when poles repeat or lie
at infinity. Gaussian elimination on them, pivoting over the samples, has the closed form

    φₖ(z) = 1/(z − aₖ) · ∏_{j<k} (z − bⱼ)/(z − aⱼ),

a rational Newton basis whose node bⱼ is the sample where φⱼ is largest. It spans the same
rational Krylov space, costs O(N) a function, and has none of those faults. The whole product
comes last, in place of the constant. A real basis takes its poles and nodes two at a time.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mor_fit.common.arrays import Array, ComplexArray
from mor_fit.lti.state_space import Realization
from mor_fit.rational.linalg import EPS
from mor_fit.rational.linearization import inverse_poles, pencil_roots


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
        groups, reciprocals = _off_the_points(points, _grouped(poles, real))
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

        A is upper block triangular with the largest poles first, the grading that eigenvalue
        routines like. Poles at infinity make it non-finite.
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


def _off_the_points(
    points: ComplexArray, groups: list[tuple[complex, ...]]
) -> tuple[list[tuple[complex, ...]], ComplexArray]:
    """The poles, moved a little to the left if on a sample, and the reciprocal `_divisors`."""
    while ((divisors := _divisors(points, groups)) == 0).any():
        k, hit = np.argwhere(divisors == 0)[0]
        step = 8 * EPS * float(abs(points[hit]) or np.abs(points[points != 0]).min())
        groups[k] = tuple(pole - step for pole in groups[k])
    return groups, np.reciprocal(divisors, out=divisors)


def _grouped(poles: ComplexArray, real: bool) -> list[tuple[complex, ...]]:
    """The poles of each section, smallest first; at most one of a real basis stands alone."""
    listed = sorted(map(complex, poles), key=abs)
    if not real:
        return [(a,) for a in listed]
    on_axis = [a for a in listed if a.imag == 0]
    groups: list[tuple[complex, ...]] = [(a, a.conjugate()) for a in listed if a.imag > 0]
    groups += [tuple(on_axis[k : k + 2]) for k in range(0, len(on_axis), 2)]
    return sorted(groups, key=lambda group: abs(group[-1]))

"""The three barycentric forms (Gosea and Güttel, section 3): values, roots and realization."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from mor_fit.common.arrays import Array, ComplexArray
from mor_fit.lti.state_space import Realization
from mor_fit.rational._fit import RationalFit, shared_pole_realization
from mor_fit.rational._linalg import (
    adjoint,
    conjugate_indices,
    inverse_poles,
    pencil_roots,
    solve_each,
)
from mor_fit.rational._samples import complex_array

# A point this close to a support point, relative to the largest one, takes the value there. Any
# distance below ε gives the same result, as long as its reciprocal cannot overflow.
_AT_SUPPORT = 1e-100
# If dividing by the denominator makes A this many times larger, three digits may be lost. The QZ
# form is then computed too, and the more accurate one is used.
_LARGEST_GROWTH = 1e3
# The number of points at which those two forms are compared. Each costs three linear solves.
_PROBES = 6


@dataclass(frozen=True, eq=False, repr=False)
class _Barycentric(RationalFit):
    """R(z) = (Σ Dₖ / (z − zₖ))⁻¹ (Σ Cₖ / (z − zₖ)), where Dₖ is p × p or 1 × 1."""

    support: ComplexArray

    @property
    def degree(self) -> int:
        """The number of support points, less one."""
        return len(self.support) - 1

    def linearize(self) -> tuple[ComplexArray, ComplexArray]:
        """The pencil L₀ − z L₁ whose eigenvalues are where the numerator is singular.

        Returns
        -------
        L0, L1 : ndarray
            Both of size ``degree * p``. An eigenvalue that is not a pole is a zero.

        Raises
        ------
        ValueError
            If the function is not square.
        """
        self._require_square("linearize")
        return self._pencil(self._terms()[0])

    @abstractmethod
    def _terms(self) -> tuple[ComplexArray, ComplexArray]:
        """The Cₖ and the Dₖ."""

    @abstractmethod
    def _at_support(self, k: Array) -> ComplexArray: ...

    def _store(self, name: str, shapes: str, *dimensions: int) -> ComplexArray:
        """Check the member `name`, and keep a copy of it."""
        array = complex_array(getattr(self, name), name).copy()
        if array.ndim not in dimensions or not 0 < len(array) == np.size(self.support):
            raise ValueError(f"{name} must have shape {shapes}, for n >= 1 support points")
        if not np.isfinite(array).all():
            raise ValueError(f"{name} must be finite")
        object.__setattr__(self, name, array)
        return array

    def _store_fraction(self, upper: str, lower: str, matrix_weights: bool) -> None:
        if len(set(self._store("support", "(n,)", 1).tolist())) < len(self.support):
            raise ValueError("support must hold distinct points")
        top = self._store(upper, "(n,) or (n, p, m)", 1, 3)
        object.__setattr__(self, "_scalar", self._scalar or top.ndim == 1)
        if matrix_weights:
            p = self.shape[0]
            if self._store(lower, "(n, p, p)", 1, 3).shape[1:] not in [(p, p), ()][: 1 + (p == 1)]:
                raise ValueError(f"{lower} must have shape (n, {p}, {p}) to suit {upper}")
        else:
            self._store(lower, "(n,)", 1)
        if self.real:
            self._require_conjugates(top, getattr(self, lower))
        if np.isinf(self._radius):  # There are no samples, so the support sets the scales.
            with np.errstate(all="ignore"):
                sizes = np.abs(self._at_support(np.arange(len(top))))
            object.__setattr__(self, "_radius", float(np.abs(self.support).max()) or 1.0)
            object.__setattr__(self, "_peak", float(sizes[np.isfinite(sizes)].max(initial=0)))
        RationalFit.__post_init__(self)

    def _require_conjugates(self, *members: ComplexArray) -> None:
        partner = conjugate_indices(self.support)
        if not all(np.array_equal(x[partner], x.conj()) for x in (self.support, *members)):
            raise ValueError("real=True needs conjugate support points with conjugate terms")

    def _evaluate(self, points: ComplexArray) -> ComplexArray:
        gaps = points - self.support[:, None]
        near = np.abs(gaps.real) + np.abs(gaps.imag) <= _AT_SUPPORT * self._radius
        hit_support, hit_point = np.nonzero(near)
        gaps[hit_support, hit_point] = 1
        values = quotient(*self._terms(), 1 / gaps).transpose(2, 0, 1)
        values[hit_point] = self._at_support(hit_support)
        return values

    def _pencil(self, blocks: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
        order = np.argsort(-np.abs(self.support), kind="stable")
        return _barycentric_pencil(self.support[order], blocks[order])

    def _zeros(self) -> ComplexArray:
        return pencil_roots(*self.linearize())

    def _poles(self) -> ComplexArray:
        denominators = self._terms()[1]
        poles = inverse_poles(self._sum(denominators)) if self.real else None
        return pencil_roots(*self._pencil(denominators)) if poles is None else poles

    def _realize(self) -> Realization:
        numerators, denominators = self._terms()
        common = denominators.shape[1] == 1
        if common:
            numerators = numerators.reshape(len(numerators), 1, -1)
        points = self.support[np.argsort(np.abs(self.support))]
        system = _realize_quotient(self._sum(numerators), self._sum(denominators), points)
        return shared_pole_realization(system, self.shape) if common else system.transposed()

    def _sum(self, blocks: ComplexArray) -> Realization:
        """A biproper system with the zeros of Σ blocksₖᵀ / (z − zₖ), and one state fewer.

        Its A and B depend on the support alone. The largest support point is the one to be
        eliminated, which keeps A graded when the points span many decades.
        """
        order = np.argsort(-np.abs(self.support), kind="stable")
        support, blocks = self.support[order], blocks[order].transpose(0, 2, 1)
        if self.real:
            nodes, ones, blocks = _real_form(support, blocks)
        else:
            nodes, ones = np.diag(support), np.ones(len(support))
        deflated = nodes[1:] - np.outer(ones[1:], nodes[0])
        identity = np.eye(blocks.shape[2])
        A, B = np.kron(deflated[:, 1:], identity), np.kron((deflated @ ones)[:, None], identity)
        C = blocks[1:].transpose(1, 0, 2).reshape(blocks.shape[1], len(A))
        return Realization(A, B, C, np.tensordot(ones, blocks, 1))


def _real_form(support: ComplexArray, blocks: ComplexArray) -> tuple[Array, Array, Array]:
    """Real Λ, e and G with Σ blocksₖ / (z − zₖ) = Σ Gₖ [(zI − Λ)⁻¹ e]ₖ."""
    nodes, ones = np.zeros((len(support), len(support))), np.zeros(len(support))
    parts: list[Array] = []
    for z, block in zip(support[support.imag >= 0], blocks[support.imag >= 0], strict=True):
        k = len(parts)
        ones[k] = 1
        if z.imag == 0:
            nodes[k, k] = z.real
            parts.append(block.real)
        else:
            nodes[k : k + 2, k : k + 2] = [[z.real, z.imag], [-z.imag, z.real]]
            parts += [2 * block.real, 2 * block.imag]
    return nodes, ones, np.array(parts)


def quotient(numerators: Array, denominators: Array, cauchy: ComplexArray) -> ComplexArray:
    """The values, (p, m, N), of a barycentric form, given 1 / (z − zₖ) as (n, N)."""
    top, bottom = (
        (terms.reshape(len(terms), -1).T @ cauchy).reshape(*terms.shape[1:], -1)
        for terms in (numerators, denominators)
    )
    if len(bottom) > 1:
        return solve_each(bottom, top)
    top *= 1 / bottom
    return top


def _matrices(terms: ComplexArray) -> ComplexArray:
    return terms if terms.ndim == 3 else terms[:, None, None]


@dataclass(frozen=True, eq=False, repr=False)
class _Interpolant(_Barycentric):
    values: ComplexArray
    weights: ComplexArray

    @property
    def shape(self) -> tuple[int, int]:
        """The size (p, m) of a value; (1, 1) for a scalar function."""
        _, p, m = _matrices(self.values).shape
        return p, m

    def _terms(self) -> tuple[ComplexArray, ComplexArray]:
        weights = _matrices(self.weights)
        return weighted_values(weights, _matrices(self.values)), weights

    def _at_support(self, k: Array) -> ComplexArray:
        return _matrices(self.values)[k]


def weighted_values(weights: ComplexArray, values: ComplexArray) -> ComplexArray:
    """The Wₖ Fₖ, for weights shaped (n, p, p) or (n, 1, 1)."""
    return weights * values if weights.shape[1] == 1 else weights @ values


@dataclass(frozen=True, eq=False, repr=False)
class ScalarBarycentric(_Interpolant):
    """The interpolant Σ wₖ Fₖ / (z − zₖ) over Σ wₖ / (z − zₖ), with scalar weights (bary-A).

    It is a `RationalFit`, and has `linearize` as well.

    Parameters
    ----------
    support : (n,) array_like
        The distinct points zₖ.
    values : (n, p, m) or (n,) array_like
        The Fₖ.
    weights : (n,) array_like
        The wₖ.
    real : bool
        Declare the terms closed under conjugation, so that `realize` gives real matrices.
    """

    def __post_init__(self) -> None:
        self._store_fraction("values", "weights", matrix_weights=False)


@dataclass(frozen=True, eq=False, repr=False)
class MatrixBarycentric(_Interpolant):
    """The interpolant (Σ Wₖ / (z − zₖ))⁻¹ Σ Wₖ Fₖ / (z − zₖ), with matrix weights (bary-B).

    It is a `RationalFit`, and has `linearize` as well.

    Parameters
    ----------
    support : (n,) array_like
        The distinct points zₖ.
    values : (n, p, m) array_like
        The Fₖ.
    weights : (n, p, p) array_like
        The Wₖ.
    real : bool
        Declare the terms closed under conjugation, so that `realize` gives real matrices.
    """

    def __post_init__(self) -> None:
        self._store_fraction("values", "weights", matrix_weights=True)


@dataclass(frozen=True, eq=False, repr=False)
class GeneralBarycentric(_Barycentric):
    """The function (Σ Dₖ / (z − zₖ))⁻¹ Σ Cₖ / (z − zₖ), which need not interpolate (bary-C).

    It is a `RationalFit`, and has `linearize` as well.

    Parameters
    ----------
    support : (n,) array_like
        The distinct points zₖ.
    numerators : (n, p, m) array_like
        The Cₖ.
    denominators : (n, p, p) array_like
        The Dₖ.
    real : bool
        Declare the terms closed under conjugation, so that `realize` gives real matrices.
    """

    numerators: ComplexArray
    denominators: ComplexArray

    def __post_init__(self) -> None:
        self._store_fraction("numerators", "denominators", matrix_weights=True)

    @property
    def shape(self) -> tuple[int, int]:
        """The size (p, m) of a value; (1, 1) for a scalar function."""
        _, p, m = _matrices(self.numerators).shape
        return p, m

    def _terms(self) -> tuple[ComplexArray, ComplexArray]:
        return _matrices(self.numerators), _matrices(self.denominators)

    def _at_support(self, k: Array) -> ComplexArray:
        top, bottom = (terms[k].transpose(1, 2, 0) for terms in self._terms())
        return solve_each(bottom, top).transpose(2, 0, 1)


def _barycentric_pencil(support: ComplexArray, blocks: ComplexArray) -> tuple[Array, Array]:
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


def _realize_quotient(top: Realization, bottom: Realization, points: ComplexArray) -> Realization:
    """N(z) M(z)⁻¹, for a `top` N and a `bottom` M that share their A and B.

    Of two forms, this takes the one that is more accurate near `points`, which are sorted by size.
    Raises LinAlgError if M is singular at infinity.
    """
    system = _by_feedback(top, bottom)
    growth = np.abs(system.A).max(initial=0) / (np.abs(bottom.A).max(initial=0) or np.inf)
    if not _LARGEST_GROWTH < growth < np.inf:
        return system
    try:
        other = _by_qz(top, bottom)
        # Just off the points, which are the poles of both N and M.
        probes = points[np.linspace(0, len(points) - 1, _PROBES, dtype=int)] * (1 + 1e-4j)
        probes = probes[probes != 0]
        exact = np.linalg.solve(_at(bottom, probes).mT, _at(top, probes).mT).mT
        errors = [np.abs(_at(form, probes) - exact).max() for form in (system, other)]
    except np.linalg.LinAlgError:
        return system
    return other if errors[1] < errors[0] else system


def _at(system: Realization, points: ComplexArray) -> ComplexArray:
    A, B, C, D = system
    return np.array([C @ np.linalg.solve(z * np.eye(len(A)) - A, B) + D for z in points])


def _by_feedback(top: Realization, bottom: Realization) -> Realization:
    """Invert M by feedback, and give its states to N. Accurate unless M is small at infinity."""
    A, B, C, D = bottom
    inverse = np.linalg.inv(D)
    feedback = inverse @ C
    return Realization(A - B @ feedback, B @ inverse, top.C - top.D @ feedback, top.D @ inverse)


def _by_qz(top: Realization, bottom: Realization) -> Realization:
    """Eliminate M's input v from x' = A x + B v, u = C x + D v by unitary steps alone.

    Many poles outside the samples, as a delay has, make D tiny, and its inverse costs as many
    digits. Here the only division is by a triangle, after the QZ algorithm, which is stable.
    """
    A, B, C, D = bottom
    n, q = B.shape
    sizes = np.append(np.full(n, np.abs(A).max()), np.abs(np.hstack([C, D])).max(axis=1))
    Q, R = np.linalg.qr(np.vstack([B, D]) / sizes[:, None], mode="complete")
    mixing: Array = adjoint(Q) / sizes
    # E x' − F x − G u is R v in the first q rows, and zero in the others.
    E, F, G = mixing[:, :n], mixing @ np.vstack([A, C]), -mixing[:, n:]
    S, T, left, right = scipy.linalg.qz(F[q:], E[q:], "real" if np.isrealobj(F) else "complex")
    rates = scipy.linalg.solve_triangular(T, np.hstack([S, adjoint(left) @ G[q:]]))
    v = np.linalg.solve(R[:q], E[:q] @ right @ rates - np.hstack([F[:q] @ right, G[:q]]))
    return Realization(
        rates[:, :n], rates[:, n:], top.C @ right + top.D @ v[:, :n], top.D @ v[:, n:]
    )

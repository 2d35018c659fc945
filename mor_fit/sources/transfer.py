"""A transfer matrix as a source: evaluated from its polynomials, and realized exactly."""

import decimal
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from functools import cached_property, reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from mor_fit.common import limits
from mor_fit.common.arrays import Array, ComplexArray, RealArray
from mor_fit.common.threads import one_blas_thread
from mor_fit.lti.split import Split, minimal_realization
from mor_fit.lti.state_space import Realization, Resolvent
from mor_fit.lti.timebase import Timebase
from mor_fit.sources.descriptor import real_values
from mor_fit.sources.factorisation import EPS
from mor_fit.sources.models import ModelSource
from mor_fit.sources.standard_form import StandardForm

Polynomials = Sequence[Sequence[Array]]
Exact = list[Fraction]  # a polynomial, highest power first

# Converting a state-space model to a transfer matrix leaves its entries with common poles that
# differ by about this much, which is √ε.
_SHARED_POLE_NOISE = 1e-8
# A root is put at z = 1 only if that changes the polynomial by less than this share at its next
# root. A larger change would turn a slow pole into an integrator.
_INTEGRATOR_CHANGE = 1e-3
_HIGHEST_SHIFTED_DEGREE = 40  # above this, powers of z − 1 are useless at z = −1

# Horner's rule runs in floats where its relative error is surely below this: three digits lost.
_FLOAT_ACCURACY = 1e-13
# Elsewhere it runs in decimals, which never overflow. 60 digits survive any cancellation that
# leaves 16-digit coefficients a meaning.
_DECIMALS = decimal.Context(prec=60, Emax=decimal.MAX_EMAX, Emin=decimal.MIN_EMIN, traps=[])


class _Denominator(NamedTuple):
    """Nₙ + Σ coefficients[k] Nₖ, in the basis Nₖ = (z − nodes[0]) ⋯ (z − nodes[k − 1]).

    In continuous time the nodes are 0, and this is the usual form. In discrete time slow poles
    crowd round z = 1, where powers of z cancel and powers of z − 1 do not.
    """

    nodes: tuple[int, ...]
    coefficients: tuple[float, ...]


# For each input and each of its denominators, the numerators over it by output.
_Remainders = dict[tuple[int, _Denominator], dict[int, RealArray]]


class TransferSource(ModelSource):
    """A matrix of ratios of polynomials.

    It is evaluated from the polynomials. `dense` is the minimal realization of their companion
    forms, so that a pole shared by entries is not a hidden mode.
    """

    def __init__(
        self, numerators: Any, denominators: Any, timebase: Timebase, argument: str, **names: Any
    ) -> None:
        self._form: StandardForm = _companion_form(
            numerators, denominators, timebase.discrete, argument
        )
        super().__init__((*self._form.proper, None), timebase, argument, **names)
        self._polynomials = numerators, denominators

    def _as_given(self, points: ComplexArray) -> tuple[ComplexArray, RealArray]:
        return _response_and_rounding(*self._polynomials, points)

    @property
    def dense(self) -> Realization:
        return self._minimal[0]

    @cached_property
    def split(self) -> Split:
        split = super().split
        return replace(split, scatter=max(split.scatter, self._minimal[1]))

    @cached_property
    def _minimal(self) -> tuple[Realization, float]:
        noise = 0.0 if self.shape == (1, 1) else _SHARED_POLE_NOISE
        discrete = self.timebase.discrete
        with one_blas_thread():
            return minimal_realization(
                self._form.proper, self._as_given, discrete=discrete, noise=noise
            )

    @cached_property
    def slowest_zero(self) -> float:
        entries = (entry for row in self._polynomials[0] for entry in row)
        zeros = np.concatenate([np.roots(np.real(entry)) for entry in entries]).astype(complex)
        return np.inf if self.timebase.discrete else np.abs(zeros[zeros != 0]).min(initial=np.inf)

    def _compute(self, omega: RealArray) -> ComplexArray:
        points = self.timebase.points(omega)
        values = self._as_given(points)[0]
        # At DC use the companion form, where integrators are exact and common factors of s or z − 1
        # are cancelled. The polynomials would give a large finite value, or 0 / 0.
        if omega[0] == 0:
            values[0] = self._form(points[:1])[0]
        return values

    @cached_property
    def resolvent(self) -> Resolvent:
        return self._form.resolvent if self.dense is self._form.proper else Resolvent(self.dense)


def _companion_form(
    numerators: Polynomials, denominators: Polynomials, discrete: bool, argument: str
) -> StandardForm:
    """Companion forms, one for each denominator of each column (or row, if that is smaller)."""
    p, m = len(numerators), len(numerators[0])
    by_column: _Remainders = {}
    by_row: _Remainders = {}
    quotients = {}
    for i, j in np.ndindex(p, m):
        top = _exact(numerators[i][j], f"{argument}'s numerator")
        bottom = _exact(denominators[i][j], f"{argument}'s denominator")
        if not bottom:
            raise ValueError(f"{argument} has a denominator that is zero.")
        try:
            quotients[i, j], remainder, denominator = _divided(top, bottom, discrete)
        except OverflowError:
            raise ValueError(
                f"{argument}'s coefficients overflow. Give it as a control.StateSpace."
            ) from None
        if remainder.any():
            by_column.setdefault((j, denominator), {})[i] = remainder
            by_row.setdefault((i, denominator), {})[j] = remainder
    polynomial = np.zeros((max(map(len, quotients.values())), p, m))
    for (i, j), quotient in quotients.items():
        polynomial[: len(quotient), i, j] = quotient[::-1]
    limits.check_dense_states(min(_states(by_column), _states(by_row)), argument)
    if _states(by_column) <= _states(by_row):
        proper = _companions(by_column, polynomial[0])
    else:
        proper = _companions(by_row, polynomial[0].T).transposed()
    return StandardForm(proper.scaled(), polynomial[1:])


def _exact(coefficients: Array, argument: str) -> Exact:
    values = np.trim_zeros(real_values(np.asarray(coefficients), argument), "f")
    return [Fraction(value) for value in values.tolist()]


def _divided(
    top: Exact, bottom: Exact, discrete: bool
) -> tuple[RealArray, RealArray, _Denominator]:
    """The quotient in powers of s or z, and the remainder in the basis of the denominator."""
    while top and top[-1] == 0 == bottom[-1]:
        top, bottom = top[:-1], bottom[:-1]
    nodes = [0] * (len(bottom) - 1)
    if discrete:
        top, bottom, nodes = _with_discrete_nodes(top, bottom)
    n, monic = len(nodes), [c / bottom[0] for c in bottom]
    terms = [Fraction(0)] * (n + 1 - len(top)) + [c / bottom[0] for c in top]
    split = len(terms) - n
    for k in range(split):
        for j in range(1, n + 1):
            terms[k + j] -= terms[k] * monic[j]
    denominator = _Denominator(tuple(nodes), tuple(map(float, _in_basis(monic, nodes))))
    return (
        np.array(terms[:split], float),
        np.array(_in_basis(terms[split:], nodes), float),
        denominator,
    )


def _with_discrete_nodes(top: Exact, bottom: Exact) -> tuple[Exact, Exact, list[int]]:
    """The fraction with its integrators exactly at z = 1, and the nodes of its basis."""
    delays = len(bottom) - len(np.trim_zeros(bottom, "b"))
    rest, integrators = _without_integrators(bottom[: len(bottom) - delays])
    if integrators and top:
        top, zeros = _without_integrators(top)
        top, integrators = _times_integrators(top, zeros - integrators), max(0, integrators - zeros)
    nodes = [0] * delays + [1] * integrators + [_best_node(tuple(rest))] * (len(rest) - 1)
    return top, _times_integrators(rest, integrators) + [Fraction(0)] * delays, nodes


def _without_integrators(polynomial: Exact) -> tuple[Exact, int]:
    """The polynomial divided by (z − 1)ᵏ, and the largest k that leaves only rounding over."""
    n = len(polynomial) - 1
    nodes = [1] * min(n + 1, _HIGHEST_SHIFTED_DEGREE)
    taylor = np.abs(np.array(_in_basis(polynomial, nodes), float))
    terms = np.array(_in_basis([abs(c) for c in polynomial], nodes), float)
    # 2nε Σ|terms| bounds the rounding of a Taylor coefficient at z = 1, as in Horner's rule.
    for k in range(int(np.argmax(taylor > 2 * n * EPS * terms)), 0, -1):
        with np.errstate(all="ignore"):
            ratios = (taylor[k] / taylor[k + 1 :]) ** (1 / np.arange(1, len(taylor) - k))
            next_root = np.fmin.reduce(ratios, initial=1)
        if (
            np.polyval(taylor[k - 1 :: -1], next_root)
            <= _INTEGRATOR_CHANGE * taylor[k] * next_root**k
        ):
            for _ in range(k):
                polynomial = _deflated(polynomial, 1)[0]
            return polynomial, k
    return polynomial, 0


def _times_integrators(polynomial: Exact, count: int) -> Exact:
    for _ in range(count):
        padded = [Fraction(0), *polynomial, Fraction(0)]
        polynomial = [after - before for before, after in pairwise(padded)]
    return polynomial


def _best_node(polynomial: tuple[Fraction, ...]) -> int:
    """0 or 1: whether powers of z or of z − 1 lose fewer digits on the unit circle, at worst."""
    if len(polynomial) > _HIGHEST_SHIFTED_DEGREE:
        return 0
    plain = np.array(polynomial, float)
    shifted = np.array(_in_basis(list(polynomial), [1] * len(plain))[::-1], float)
    # z − 1 on the unit circle, from far below any pole to near the Nyquist frequency.
    w = np.expm1(1j * np.geomspace(1e-12, 3, 50))
    terms = np.array([np.full(len(w), np.abs(plain).sum()), np.polyval(np.abs(shifted), np.abs(w))])
    values = np.where(terms[0] < terms[1], np.polyval(plain, 1 + w), np.polyval(shifted, w))
    sizes = np.maximum(np.abs(values), EPS * terms.min(axis=0))
    return int(np.argmin((terms / sizes).max(axis=1)))


def _deflated(polynomial: Exact, node: int) -> tuple[Exact, Fraction]:
    """The quotient and the remainder of a division by z − node."""
    terms = list(polynomial) or [Fraction(0)]
    for k in range(1, len(terms) if node else 0):
        terms[k] += node * terms[k - 1]
    return terms[:-1], terms[-1]


def _in_basis(polynomial: Exact, nodes: list[int]) -> Exact:
    """The coefficients of N₀, N₁ and so on, one for each node."""
    coefficients = []
    for node in nodes:
        polynomial, remainder = _deflated(polynomial, node)
        coefficients.append(remainder)
    return coefficients


def _states(fractions: _Remainders) -> int:
    return sum(len(denominator.nodes) for _, denominator in fractions)


def _companions(fractions: _Remainders, D: RealArray) -> Realization:
    """State n − 1 − k of each block is Nₖ over the denominator, times the input."""
    blocks = []
    for (column, (nodes, coefficients)), remainders in fractions.items():
        n = len(nodes)
        A, B, C = np.eye(n, k=-1), np.zeros((n, D.shape[1])), np.zeros((D.shape[0], n))
        A[0], B[0, column] = -np.array(coefficients[::-1]), 1
        C[list(remainders)] = [remainder[::-1] for remainder in remainders.values()]
        blocks.append(Realization(A + np.diag(nodes[::-1]), B, C, np.zeros_like(D)))
    return reduce(Realization.plus, blocks, Realization.static(D))


def _response_and_rounding(
    numerators: Polynomials, denominators: Polynomials, points: ComplexArray
) -> tuple[ComplexArray, RealArray]:
    """The response at finite points, and how far rounding the coefficients moves each entry.

    Both are shaped (N, p, m). The values are right to the last digits for the coefficients as they
    stand, and NaN at a pole.
    """
    shape = len(points), len(numerators), len(numerators[0])
    values, rounding = np.empty(shape, complex), np.empty(shape)
    for i, j in np.ndindex(shape[1:]):
        top, bottom = (np.real(part[i][j]).astype(float) for part in (numerators, denominators))
        values[:, i, j], rounding[:, i, j] = _ratio(top, bottom, points)
    return values, rounding


def _ratio(top: RealArray, bottom: RealArray, points: ComplexArray) -> tuple[Array, Array]:
    with np.errstate(all="ignore"):
        values, rounding = _quotient(top, bottom, points.real, points.imag, np.abs(points))
        again = ~(rounding < _FLOAT_ACCURACY * np.abs(values)) & top.any()
        if again.any():
            s = points[again]
            with decimal.localcontext(_DECIMALS):
                exact = map(_as_decimals, (top, bottom, s.real, s.imag, np.abs(s)))
                values[again], rounding[again] = _quotient(*exact)
    if not top.any():
        return np.zeros(len(points)), np.zeros(len(points))
    finite = np.isfinite(values)
    return np.where(finite, values, np.nan), np.where(finite, rounding, np.inf)


def _quotient(top: Array, bottom: Array, x: Array, y: Array, size: Array) -> tuple[Array, Array]:
    """top / bottom at x + jy, and its rounding, in the arithmetic of the arguments."""
    (a, b, top_terms), (c, d, bottom_terms) = (_horner(p, x, y, size) for p in (top, bottom))
    larger = np.where(abs(c) > abs(d), abs(c), abs(d))
    a, b, c, d, top_terms, bottom_terms = (
        (part / larger).astype(float) for part in (a, b, c, d, top_terms, bottom_terms)
    )
    values = (a + 1j * b) / (c + 1j * d)
    return values, EPS / 2 * (top_terms + np.abs(values) * bottom_terms) / np.hypot(c, d)


def _horner(coefficients: Array, x: Array, y: Array, size: Array) -> tuple[Array, Array, Array]:
    """The real and imaginary parts of the polynomial, and the sum of its terms' magnitudes."""
    real = imaginary = terms = np.zeros_like(x)
    for coefficient in coefficients:
        real, imaginary = real * x - imaginary * y + coefficient, real * y + imaginary * x
        terms = terms * size + abs(coefficient)
    return real, imaginary, terms


def _as_decimals(values: RealArray) -> Array:
    return np.array([decimal.Decimal.from_float(value) for value in values.tolist()], object)

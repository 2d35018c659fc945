"""Whether a loop of two dense models is stable: by its eigenvalues, and by Routh's exact test.

The eigenvalues come from our conversion of the models to state space, each with a bound on its
error. Routh's test uses the user's own coefficients or matrices in integer arithmetic, so neither
a conversion nor rounding can mislead it. It decides wherever the loop is small enough for it.
"""

import math
from fractions import Fraction
from typing import NamedTuple

import control
import numpy as np
import scipy.linalg

from mor_fit.common.arrays import Array, RealArray
from mor_fit.loop.systems import System
from mor_fit.lti.feedback import ROUNDING, Poles, close_loop, poles_of
from mor_fit.lti.state_space import Realization
from mor_fit.lti.timebase import Timebase
from mor_fit.sources.descriptor import Descriptor
from mor_fit.sources.pencil import densified

CIRCLE = Timebase(True)
# The exact test takes about a second at these sizes, and its cost grows as their fifth power.
_MOST_EXACT_ROWS = 28  # states and signals; a SISO transfer function counts as one state
_MOST_EXACT_POLES = 40
# Random directions, each tried with both signs, in which the user's numbers are moved by their
# rounding. One direction can miss a pole's sensitivity by chance.
_PERTURBATIONS = 2
# Singular values of the improper part's Hankel matrix under this fraction of the largest are
# rounding. That leaves four digits for the error of the conversion that found the coefficients.
_NO_RANK = 1e-12
# How far from z = −1 the inverses in the bilinear map may leave a pole that is at s = ∞.
AT_INFINITY = 1e-11


class Stability(NamedTuple):
    """The verdict on one loop."""

    stable: bool
    well_posed: bool = True
    borderline: bool = False  # not `stable`, but a change by rounding might make it so
    as_given: bool = False  # the verdict rests on no conversion of ours


@np.errstate(over="raise")  # `check_loop` explains the error
def loop_stability(plant: System, controller: System) -> Stability:
    """Whether negative feedback is internally stable, by more than the rounding of the models."""
    poles = _closed_loop_poles(plant, controller)
    if poles is None:
        return Stability(False, well_posed=False)
    stable, unstable = bool(poles.surely_stable.all()), bool(poles.surely_unstable.any())
    unconverted = all(isinstance(part.given, control.StateSpace) for part in (plant, controller))
    by_eigenvalues = Stability(stable, True, not (stable or unstable), unconverted)
    if unconverted and not by_eigenvalues.borderline:
        return by_eigenvalues
    if plant.matrices.order + controller.matrices.order > _MOST_EXACT_POLES:
        return by_eigenvalues
    if sum(_rows(part) for part in (plant, controller)) > _MOST_EXACT_ROWS:
        return by_eigenvalues
    (P, own_plant), (K, own_controller) = _system_matrix(plant), _system_matrix(controller)
    as_given = own_plant and own_controller

    def passes(P: RealArray, K: RealArray) -> bool:
        polynomial = _determinant_polynomial(_loop_matrix(P, K, plant.source.shape))
        return _is_hurwitz(_bilinear(polynomial) if plant.source.timebase.discrete else polynomial)

    exactly = passes(P, K)
    if (exactly and stable) or (not exactly and unstable):
        return Stability(exactly, as_given=as_given)
    # The eigenvalues leave it open, or disagree. See whether rounding decides the matter.
    rng = np.random.default_rng(0)
    for _ in range(_PERTURBATIONS):
        dP, dK = (ROUNDING * S * rng.choice([-1, 1], S.shape) for S in (P, K))
        if passes(P + dP, K + dK) != exactly or passes(P - dP, K - dK) != exactly:
            return Stability(False, borderline=True, as_given=as_given)
    # A pole exactly on the boundary, such as an integrator with no gain, stays there.
    return Stability(exactly, True, not exactly and by_eigenvalues.borderline, as_given)


# The closed loop in state space


def closed_loop(plant: Realization, controller: System) -> Realization | None:
    """[P; I] (I + K P)⁻¹ [K₀, I], where K₀ is the proper part of K. None if it is ill-posed.

    The derivative terms of an improper K act on the plant's states, as a further output.
    """
    plant, proper = plant.scaled(), controller.matrices.scaled()
    if not controller.source.improper:
        return close_loop(plant, proper)
    (A, B, C, D), (Ak, Bk, Ck, Dk) = plant, proper
    p, m = D.shape
    Cd, Dd = derivative_output(plant, controller.polynomial)
    closed = close_loop(
        Realization(A, B, np.vstack([C, Cd]), np.vstack([D, Dd])),
        Realization(Ak, np.pad(Bk, ((0, 0), (0, m))), Ck, np.hstack([Dk, np.eye(m)])),
    )
    if closed is None:
        return None
    kept = np.r_[:p, p + m : p + 2 * m]
    return Realization(closed.A, closed.B[:, kept], closed.C[kept], closed.D[np.ix_(kept, kept)])


def derivative_output(plant: Realization, polynomial: RealArray) -> tuple[RealArray, RealArray]:
    """C and D of (K₁ s + K₂ s² + …) P(s), which has the states of P. It must be proper."""
    A, B, C, D = plant
    output, output_terms = np.zeros((2, polynomial.shape[1], len(A)))
    direct, direct_terms = np.zeros((2, polynomial.shape[1], D.shape[1]))
    for gain in polynomial[::-1]:  # Horner's rule, with s (C x + D u) = C A x + C B u + D s u
        output, output_terms = output + gain @ C, output_terms + np.abs(gain) @ np.abs(C)
        direct, direct_terms = direct + gain @ D, direct_terms + np.abs(gain) @ np.abs(D)
        if np.any(np.abs(direct) > ROUNDING * max(1, len(A)) * direct_terms):
            raise improper_loop_error()
        direct, direct_terms = output @ B, output_terms @ np.abs(B)
        output, output_terms = output @ A, output_terms @ np.abs(A)
    return output, direct


def improper_loop_error() -> ValueError:
    return ValueError(
        "controller is improper, and so is the loop gain: it grows without bound with the plant or "
        "with the reduced model. Filter the derivative term, as in s / (s / 1000 + 1), or reduce "
        "with feedthrough=0 if the plant rolls off."
    )


def _closed_loop_poles(plant: System, controller: System) -> Poles | None:
    """None if the loop is ill-posed, which means that it has a pole at infinity."""
    discrete, improper = plant.source.timebase.discrete, plant.source.improper
    if improper and controller.source.improper:
        raise improper_loop_error()
    if improper:
        centre = central_frequency(plant, controller)
        P = on_circle(plant.matrices, plant.polynomial, centre).scaled()
        K = on_circle(controller.matrices, controller.polynomial, centre).scaled()
        closed = close_loop(P, K)
    else:
        P, K = plant.matrices.scaled(), controller.matrices.scaled()
        closed = closed_loop(plant.matrices, controller)
    if closed is None:
        return None
    open_loop = scipy.linalg.block_diag(P.A, K.A)
    terms = np.abs(open_loop) + np.abs(closed.A - open_loop)
    poles = poles_of(closed.A, discrete=discrete or improper, terms=terms)
    if improper and np.any(np.abs(poles.values + 1) <= np.maximum(poles.error, AT_INFINITY)):
        return None
    return poles


def central_frequency(*systems: System) -> float:
    """A frequency midway between the systems' slowest and fastest poles, and far from any pole."""
    poles = np.concatenate([system.poles.values for system in systems])
    rates = np.abs(poles)[np.abs(poles) > np.concatenate([part.poles.error for part in systems])]
    # An improper term also makes a pole where its gain reaches 1, alone or in the loop.
    gains = np.array([1, *(np.abs(system.matrices.D).max() for system in systems)])
    for system in systems:
        for power, coefficient in enumerate(system.polynomial, 1):
            sizes = gains * np.abs(coefficient).max()
            rates = np.append(rates, sizes[sizes > 0] ** (-1 / power))
    middle = np.sqrt(rates.min() * rates.max()) if rates.size else 1
    candidates = middle * np.geomspace(0.5, 2, 15)
    distances = np.abs(poles[:, None] / candidates - 1).min(axis=0, initial=1)
    return float(candidates[distances.argmax()])


def on_circle(proper: Realization, polynomial: RealArray, a: float) -> Realization:
    """`proper` + Σ `polynomial`[k − 1] sᵏ in terms of z = (a + s) / (a − s).

    The map keeps stability, and makes an improper system proper, with poles at z = −1.
    """
    A, B, C, D = proper.scaled()
    mapped = CIRCLE.from_continuous(Realization(A / a, B / a, C, D))
    if not polynomial.any():
        return mapped
    # The coefficients are the Markov parameters of a system in a / s, which Ho and Kalman's
    # method realises. Exchanging s / a for a / s turns z into −z.
    count, p, m = polynomial.shape
    markov = [coefficient * a**k for k, coefficient in enumerate(polynomial, 1)]
    markov += [np.zeros((p, m))] * count
    hankel, shifted = (
        np.block([[markov[i + j + shift] for j in range(count)] for i in range(count)])
        for shift in (0, 1)
    )
    U, sizes, Vh = np.linalg.svd(hankel)
    rank = int(np.sum(sizes > _NO_RANK * sizes[0]))
    U, roots, Vh = U[:, :rank], np.sqrt(sizes[:rank]), Vh[:rank]
    nilpotent = (U / roots).T @ shifted @ (Vh.T / roots)
    chain = Realization(nilpotent, roots[:, None] * Vh[:, :m], U[:p] * roots, np.zeros((p, m)))
    A, B, C, D = CIRCLE.from_continuous(chain)
    return mapped.plus(Realization(-A, B, -C, D))


# The characteristic polynomial in exact arithmetic. Every float is a ratio of two integers.
# A polynomial matrix is an array of its coefficients, (degree + 1, rows, columns), from s⁰ up.


def _rows(system: System) -> int:
    """How many rows `_system_matrix` has, at most."""
    if len(system.fractions) == 1 and _is_usable_fraction(system):
        return 2
    return getattr(system.given, "nstates", None) or system.matrices.order + system.source.shape[0]


def _is_usable_fraction(system: System) -> bool:
    """A common factor that is not stable would stay a root of the characteristic polynomial."""
    return not (system.missing_poles[0].size or system.cancels_on_boundary())


def _system_matrix(system: System) -> tuple[RealArray, bool]:
    """Rosenbrock's [[T, −U], [V, W]] for V T⁻¹ U + W, and whether it holds the user's own numbers.

    It does not for a MIMO TransferFunction, whose entries share their poles only to rounding.
    """
    given = system.given
    if len(system.fractions) == 1 and _is_usable_fraction(system):
        numerator, denominator = system.fractions[0]
        S = np.zeros((max(len(numerator), len(denominator)), 2, 2))
        S[: len(denominator), 0, 0], S[0, 0, 1] = denominator[::-1], -1
        S[: len(numerator), 1, 0] = numerator[::-1]
        return S, True
    if isinstance(given, Descriptor) and given.E is not None:
        S = _state_space_matrix(Realization(*map(densified, (given.A, given.B, given.C, given.D))))
        S[1, : given.nstates, : given.nstates] = densified(given.E)
        if _has_definite_degree(S[:, : given.nstates, : given.nstates]):
            return S, True
        return _state_space_matrix(system.matrices, system.polynomial), False
    return _state_space_matrix(system.matrices, system.polynomial), not system.fractions


def _state_space_matrix(proper: Realization, polynomial: RealArray | None = None) -> RealArray:
    (A, B, C, D), n = proper, proper.order
    degree = 0 if polynomial is None else len(polynomial)
    S = np.zeros((max(1, degree) + 1, n + len(D), n + D.shape[1]))
    S[0], S[1, :n, :n] = np.block([[-A, -B], [C, D]]), np.eye(n)
    if degree:
        S[1:, n:, n:] = polynomial
    return S


def _has_definite_degree(pencil: RealArray) -> bool:
    """Whether rounding leaves the leading term of det(sE − A) as it is, to a factor of two.

    If E is singular only to within rounding, the exact pencil has huge poles of random sign.
    """
    change = ROUNDING * pencil * np.random.default_rng(0).uniform(-1, 1, pencil.shape)
    own, moved = _determinant_polynomial(pencil), _determinant_polynomial(pencil + change)
    return bool(own) and len(own) == len(moved) and 0.5 < moved[-1] / own[-1] < 2


def _loop_matrix(P: RealArray, K: RealArray, shape: tuple[int, int]) -> RealArray:
    """The equations of both systems with u = −K y. The determinant's roots are the loop's poles."""
    (p, m), (rows, columns) = shape, P.shape[1:]
    M = np.zeros((max(len(P), len(K)), rows + K.shape[1], columns + K.shape[2]))
    M[: len(P), :rows, :columns], M[: len(K), rows:, columns:] = P, K
    M[0, rows - p : rows, -p:], M[0, -m:, columns - m : columns] = -np.eye(p), np.eye(m)
    return M


def _determinant_polynomial(M: RealArray) -> list[Fraction]:
    """The coefficients of det M(s), from s⁰ up, interpolated from its values at s = 0, 1, 2, …"""
    degree = int(((M != 0).any(axis=1) * np.arange(len(M))[:, None]).max(axis=0).sum())
    exact = np.vectorize(Fraction, otypes=[object])(M)
    scales = [max(entry.denominator for entry in exact[:, i].flat) for i in range(M.shape[1])]
    whole = np.vectorize(int, otypes=[object])(exact * np.array(scales, dtype=np.object_)[:, None])
    values = np.array(
        [_determinant(_value_at(whole, s)) for s in range(degree + 1)],
        object,
    )
    # Newton's formula, Σ Δᵏ f(0) / k! · s (s − 1) … (s − k + 1), by Horner's rule.
    polynomial = np.zeros(0, object)
    for k in range(degree, -1, -1):
        polynomial = np.insert(polynomial, 0, 0) - k * np.append(polynomial, 0)
        polynomial[0] += np.diff(values[: k + 1], k)[0] // math.factorial(k)
    while polynomial.size and polynomial[-1] == 0:
        polynomial = polynomial[:-1]
    return [Fraction(coefficient, math.prod(scales)) for coefficient in polynomial]


def _value_at(M: Array, s: int) -> Array:
    return np.sum([term * s**k for k, term in enumerate(M)], axis=0)


def _determinant(M: Array) -> int:
    """Of a matrix of Python integers, by Bareiss's elimination, whose divisions are exact."""
    sign = previous = 1
    while len(M):
        pivots = np.flatnonzero(M[:, 0])
        if not pivots.size:
            return 0
        row, others = M[pivots[0]], np.delete(M, pivots[0], axis=0)
        M = (others[:, 1:] * row[0] - others[:, :1] * row[1:]) // previous
        sign, previous = -sign if pivots[0] % 2 else sign, row[0]
    return sign * previous


def _bilinear(polynomial: list[Fraction]) -> list[Fraction]:
    """(1 − s)ⁿ f((1 + s) / (1 − s)), whose roots are left of the axis if f's are in the circle."""
    mapped, power = np.array(polynomial[-1:], object), np.array([1], object)
    for coefficient in polynomial[-2::-1]:
        power = np.convolve(power, np.array([1, -1], object))
        mapped = np.convolve(mapped, np.array([1, 1], object)) + coefficient * power
    return list(mapped)


def _is_hurwitz(polynomial: list[Fraction]) -> bool:
    """Routh's test: every root is left of the axis if the table's first column keeps its sign."""
    if not polynomial or polynomial[-1] == 0:
        return False
    scale = math.lcm(*(c.denominator for c in polynomial)) * (1 if polynomial[-1] > 0 else -1)
    coefficients = [int(c * scale) for c in reversed(polynomial)]
    upper, lower = coefficients[0::2], coefficients[1::2]
    while lower:
        if lower[0] <= 0:
            return False
        pairs = zip(upper[1:], [*lower[1:], 0], strict=False)
        row = [lower[0] * above - upper[0] * below for above, below in pairs]
        common = math.gcd(*row) or 1  # a positive factor changes no sign
        upper, lower = lower, [entry // common for entry in row]
    return True

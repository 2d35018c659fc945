"""The response of a transfer matrix, straight from its polynomials."""

import decimal
from collections.abc import Sequence

import numpy as np

from mor_fit.common.arrays import Array, ComplexArray, RealArray

Polynomials = Sequence[Sequence[Array]]

_EPS = float(np.finfo(float).eps)
# Horner's rule in floats is used where it is sure to keep this relative accuracy.
_FLOAT_ACCURACY = 1e-13
# Elsewhere it runs in decimals, which never overflow. 60 digits survive any cancellation that
# 16-digit coefficients can mean.
_DECIMALS = decimal.Context(prec=60, Emax=decimal.MAX_EMAX, Emin=decimal.MIN_EMIN, traps=[])


def response_and_rounding(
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
    return values, _EPS / 2 * (top_terms + np.abs(values) * bottom_terms) / np.hypot(c, d)


def _horner(coefficients: Array, x: Array, y: Array, size: Array) -> tuple[Array, Array, Array]:
    """The real and imaginary parts of the polynomial, and the sum of its terms' magnitudes."""
    real = imaginary = terms = np.zeros_like(x)
    for coefficient in coefficients:
        real, imaginary = real * x - imaginary * y + coefficient, real * y + imaginary * x
        terms = terms * size + abs(coefficient)
    return real, imaginary, terms


def _as_decimals(values: RealArray) -> Array:
    return np.array([decimal.Decimal.from_float(value) for value in values.tolist()], object)

"""The spare real pole of a real interpolant.

Conjugate pairs of support points give odd degrees only. A function of even degree is then fitted
exactly with one pole too many, which a zero cancels, and which may lie anywhere on the real axis.
"""

import numpy as np

from mor_fit.common.arrays import ComplexArray
from mor_fit.rational.barycentric import ScalarBarycentric


def without_spare_pole(fit: ScalarBarycentric) -> ScalarBarycentric | None:
    """The fit with its faintest real pole a divided out, or None if it has no such pole.

    The last pair of support points y, ȳ gives way to one real point x, which multiplies both
    sums by (z − y)(z − ȳ) / ((z − a)(z − x)). The caller must check that nothing was lost.
    """
    y = fit.support[-1]
    if not y.imag or (a := _faintest_real_pole(fit)) is None:
        return None
    x, kept = y.real + abs(y.imag), fit.support[:-2]
    weights = fit.weights[:-2] * (kept - y) * (kept - y.conj()) / ((kept - a) * (kept - x))
    partner = np.abs(kept[:, None] - kept.conj()).argmin(axis=1) if len(kept) else []
    weights = np.append(
        (weights + weights[partner].conj()) / 2,
        (fit.weights / (x - fit.support)).sum().real * abs(x - y) ** 2 / (x - a),
    )
    values = np.concatenate([fit.values[:-2], [fit(x).real]])
    if not (np.isfinite(weights).all() and np.isfinite(values).all()):
        return None
    return ScalarBarycentric(np.append(kept, x), values, weights, real=True)


def _faintest_real_pole(fit: ScalarBarycentric) -> float | None:
    """The one at which the numerator comes nearest to vanishing too."""
    poles: ComplexArray = fit.poles()
    poles = poles[poles.imag == 0]
    terms, values = (
        fit.weights / (poles[:, None] - fit.support),
        fit.values.reshape(fit.degree + 1, -1),
    )
    shares = np.abs(terms @ values).max(axis=1) / (np.abs(terms) @ np.abs(values)).max(axis=1)
    return float(poles[np.nan_to_num(shares).argmin()].real) if len(poles) else None

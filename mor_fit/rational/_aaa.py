"""The AAA algorithm. Its loop, `greedy_interpolation`, also serves the three matrix variants."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from mor_fit.common.arrays import Array, ComplexArray, RealArray
from mor_fit.common.threads import one_blas_thread
from mor_fit.rational._barycentric import (
    MatrixBarycentric,
    ScalarBarycentric,
    quotient,
    weighted_values,
)
from mor_fit.rational._barycentric_weights import LoewnerQR
from mor_fit.rational._fit import NEAR_ROUNDING, StoppingRule, stopping_rule
from mor_fit.rational._linalg import blocks, conjugate_indices, squared_norms
from mor_fit.rational._samples import WeightedSamples, prepare_samples

# Near rounding level, stop after this many steps that do not halve the error. AAA's error often
# rises for a step or two before it falls again.
_PATIENCE = 4

Form = TypeVar("Form", ScalarBarycentric, MatrixBarycentric)
# From the weighted errors, (p·m, N), to one number for each sample. The largest is taken next.
Score = Callable[[ComplexArray], RealArray]


def aaa(
    points: ArrayLike,
    values: ArrayLike,
    degree: int | None = None,
    *,
    tol: float | None = None,
    real: bool = False,
    weights: ArrayLike | None = None,
    best: bool = False,
) -> ScalarBarycentric:
    """Interpolate a scalar function by the AAA algorithm [1]_.

    The fit takes the values fₖ at support points zₖ, which are chosen from the samples::

        r(z) = Σ wₖ fₖ / (z − zₖ)  /  Σ wₖ / (z − zₖ)

    Each step makes the sample with the largest error a support point. It then takes the weights of
    unit norm that minimise the linearised error at the other samples z (section 2.1 of [2]_)::

        Σ | Σₖ wₖ (f(z) − fₖ) / (z − zₖ) |²

    Parameters
    ----------
    points : (N,) array_like
        Where the function was sampled, anywhere in the complex plane.
    values : (N,) array_like
        The samples.
    degree : int, optional
        The number of support points less one, or with `tol` the most. Lower if a lower degree
        fits to rounding.
    tol : float, optional
        The relative RMSE at which to stop; 1e-12 if there is no degree either.
    real : bool
        Imply the conjugate samples, which gives a real system. Support points then come in
        pairs, which may leave the degree one lower.
    weights : (N,) array_like, optional
        Factors on the errors.
    best : bool
        Return the iterate with the least error, as with `tol`, instead of the last.

    Returns
    -------
    ScalarBarycentric
        Its `errors` has one entry for each step.

    Warns
    -----
    FitWarning
        If `tol` is not reached.

    References
    ----------
    .. [1] Y. Nakatsukasa, O. Sète and L. N. Trefethen, "The AAA algorithm for rational
       approximation", SIAM J. Sci. Comput. 40, 2018.

    .. [2] I. V. Gosea and S. Güttel, "Algorithms for the rational approximation of matrix-valued
       functions", SIAM J. Sci. Comput. 43, 2021.

    Examples
    --------
    >>> import numpy as np
    >>> from mor_fit import rational
    >>> x = np.linspace(-1, 1, 100)
    >>> fit = rational.aaa(x, np.tan(x), tol=1e-10)
    >>> np.round(abs(fit.poles()[:2]), 4)  # the poles of tan at ±π/2
    array([1.5708, 1.5708])
    """
    samples = prepare_samples(points, values, weights, real)
    if samples.shape != (1, 1):
        raise ValueError(
            f"aaa fits scalar values, shaped (N,), not matrices of shape {samples.shape}; "
            "use set_valued_aaa or block_aaa"
        )
    stop = stopping_rule("aaa", samples, degree, tol)
    loewner = LoewnerQR(samples.entries[None], samples.weights.T, real, stop.degree)
    with one_blas_thread(samples.is_small):
        return greedy_interpolation(ScalarBarycentric, samples, stop, loewner, best=best)


class _Step(NamedTuple):
    """The interpolant after one step, and its relative RMSE."""

    error: float
    support: ComplexArray
    values: ComplexArray
    weights: ComplexArray  # (n, q, q)


def greedy_interpolation(
    form: type[Form],
    samples: WeightedSamples,
    stop: StoppingRule,
    loewner: LoewnerQR,
    *,
    score: Score | None = None,
    best: bool = False,
) -> Form:
    """The AAA iteration. The variants differ in the functions that `loewner` holds, and in `score`.

    The default score is the Frobenius norm of the error.
    """
    points, q = samples.points, samples.shape[0] if form is MatrixBarycentric else 1
    support, values = np.zeros(0, complex), samples.values[:0]
    cauchy = np.empty((stop.degree + 1, len(points)), complex)  # 1 / (z − zₖ) in row k
    taken: Array = np.zeros(len(points), bool)
    paired = samples.real & (points.imag != 0)  # these bring their conjugate into the support

    with np.errstate(all="ignore"):
        # Start from the mean. A real fit cannot have a single complex support point, so the mean
        # is its fit of degree 0.
        mean = _mean(samples)
        error, scores = _measure(samples, lambda _: mean.reshape(-1, 1), taken, score)
        last = least = _Step(error, np.zeros(1, complex), mean[None], np.eye(q)[None] + 0j)
        errors = [error] if samples.real or error <= stop.target else []

        while (room := stop.degree + 1 - len(support)) > 0 and not _has_converged(errors, stop):
            # 1. Make the sample with the largest error a support point.
            allowed = np.flatnonzero(~taken & ~(paired & (room == 1)))
            if len(allowed) == 0:
                break
            k = allowed[scores[allowed].argmax()]
            taken[k] = True
            old, count = len(support), 2 if paired[k] else 1
            support = np.append(support, [points[k], points[k].conj()][:count])
            values = np.concatenate([values, [samples.values[k], samples.values[k].conj()][:count]])

            # 2. Add its columns to the Loewner matrix, and remove its rows.
            cauchy[old : old + count] = 1 / (points - support[old:, None])
            cauchy[old, k] = 0
            loewner.add(k, cauchy[old : old + count])

            # 3. Take the weights from the trailing singular vectors, and measure the error. Near
            # rounding level there are several candidates.
            trials: list[tuple[float, RealArray, ComplexArray]] = []
            for weights in loewner.weights():
                numerators = weighted_values(weights, values)
                fitted = partial(_values, numerators, weights, cauchy[: len(support)])
                error, scores = _measure(samples, fitted, taken, score)
                trials.append((error, scores, weights))
                if error <= stop.target:
                    break
            error, scores, weights = min(trials, key=lambda trial: trial[0])
            last = _Step(error, support, values, weights)
            if not errors or error < least.error:
                least = last
            errors.append(error)

    if best or stop.tol is not None or least.error < NEAR_ROUNDING or last.error == np.inf:
        last = least
    if samples.real and q == 1 and last.error < NEAR_ROUNDING:
        last = _lowered(samples, last, max(last.error, min(stop.target, NEAR_ROUNDING)))
    values = last.values[:, 0, 0] if samples.scalar else last.values
    weights = last.weights if form is MatrixBarycentric else last.weights[:, 0, 0]
    fit = form(last.support, values, weights, real=samples.real)
    return stop.finish(samples, fit, last.error, errors)


def _has_converged(errors: list[float], stop: StoppingRule) -> bool:
    """Whether the target is reached, or the error has stopped falling near rounding level."""
    if errors and errors[-1] <= stop.target:
        return True
    if len(errors) <= _PATIENCE or min(errors) >= NEAR_ROUNDING:
        return False
    return all(errors[k] >= min(errors[:k]) / 2 for k in range(-_PATIENCE, 0))


def _mean(samples: WeightedSamples) -> ComplexArray:
    shares = samples.weights.T**2
    total = shares.sum(axis=1)
    mean = (samples.entries * shares).sum(axis=1) / np.where(total > 0, total, 1)
    return (mean.real + 0j if samples.real else mean).reshape(samples.shape)


def _values(numerators: Array, weights: Array, cauchy: Array, block: slice) -> ComplexArray:
    values = quotient(numerators, weights, cauchy[:, block])
    return values.reshape(-1, values.shape[2])


def _measure(
    samples: WeightedSamples, fitted: Callable[[slice], Array], taken: Array, score: Score | None
) -> tuple[float, RealArray]:
    """The relative RMSE, and each sample's score. A value that is not finite scores highest."""
    squares = np.empty(len(taken))
    scores = squares if score is None else np.empty(len(taken))
    for block in blocks(len(taken), len(samples.entries)):
        misfits = samples.entries[:, block] - fitted(block)
        misfits *= samples.weights[block].T
        squares[block] = squared_norms(misfits)
        if score is not None:
            scores[block] = score(misfits)
    squares[taken] = 0
    error = float(np.sqrt(squares.sum())) / samples.norm
    return error if np.isfinite(error) else np.inf, scores


def _lowered(samples: WeightedSamples, exact: _Step, allowed: float) -> _Step:
    """An exact real fit, one degree lower if its error then stays within `allowed`.

    Conjugate pairs of support points give only odd degrees. A function of even degree is then
    fitted with one real pole too many, which a zero cancels.
    """
    with np.errstate(all="ignore"):
        fit = _without_spare_pole(
            ScalarBarycentric(exact.support, exact.values, exact.weights[:, 0, 0], real=True)
        )
    if fit is None or (error := samples.error(fit(samples.points))) > allowed:
        return exact
    return _Step(error, fit.support, fit.values, fit.weights[:, None, None])


def _without_spare_pole(fit: ScalarBarycentric) -> ScalarBarycentric | None:
    """The fit with its most nearly cancelled real pole a divided out, or None if it has none.

    The last pair of support points y, ȳ is replaced by one real point x, which multiplies both
    sums by (z − y)(z − ȳ) / ((z − a)(z − x)). The caller must check that nothing was lost.
    """
    y = fit.support[-1]
    if not y.imag or (a := _most_cancelled_real_pole(fit)) is None:
        return None
    x, kept = y.real + abs(y.imag), fit.support[:-2]
    weights = fit.weights[:-2] * (kept - y) * (kept - y.conj()) / ((kept - a) * (kept - x))
    partner = conjugate_indices(kept)
    weights = np.append(
        (weights + weights[partner].conj()) / 2,
        (fit.weights / (x - fit.support)).sum().real * abs(x - y) ** 2 / (x - a),
    )
    values = np.concatenate([fit.values[:-2], [fit(x).real]])
    if not (np.isfinite(weights).all() and np.isfinite(values).all()):
        return None
    return ScalarBarycentric(np.append(kept, x), values, weights, real=True)


def _most_cancelled_real_pole(fit: ScalarBarycentric) -> float | None:
    """The real pole at which the numerator comes nearest to vanishing too."""
    poles: ComplexArray = fit.poles()
    poles = poles[poles.imag == 0]
    terms, values = (
        fit.weights / (poles[:, None] - fit.support),
        fit.values.reshape(fit.degree + 1, -1),
    )
    shares = np.abs(terms @ values).max(axis=1) / (np.abs(terms) @ np.abs(values)).max(axis=1)
    return float(poles[np.nan_to_num(shares).argmin()].real) if len(poles) else None

"""Where an iteration on poles starts."""

import numpy as np
from numpy.typing import ArrayLike

from mor_fit.common.arrays import ComplexArray
from mor_fit.rational.arguments import complex_array
from mor_fit.rational.common_poles import fit_numerators
from mor_fit.rational.linalg import squared_norms
from mor_fit.rational.linearization import conjugate_pairs
from mor_fit.rational.problem import Problem

_OFFSET = 0.1


def check_poles(given: ArrayLike, degree: int | None, real: bool, argument: str) -> ComplexArray:
    """The caller's poles: `degree` of them, and for a real fit closed under conjugation."""
    poles = complex_array(given, argument)
    if poles.ndim != 1 or (np.isnan(poles) & ~np.isinf(poles)).any():
        raise ValueError(f"{argument} must be a one-dimensional array without NaN")
    if degree is not None and len(poles) != degree:
        raise ValueError(
            f"{argument} must number {degree} to suit the degree, not {len(poles)}; "
            "leave the degree out to take it from them"
        )
    poles = np.where(np.isinf(poles), np.inf, poles)
    if real:
        finite = np.isfinite(poles)
        paired = conjugate_pairs(poles[finite])
        if not np.allclose(paired, poles[finite], rtol=1e-8, atol=0):
            raise ValueError(f"with real=True, {argument} must be real or in conjugate pairs")
        poles[finite] = paired
    return poles


def spread_poles(problem: Problem, count: int) -> ComplexArray:
    """Poles beside the samples, as dense as they are.

    They lie to the left of the samples' curve: in the left half-plane for the imaginary axis,
    and inside a circle.
    """
    points = problem.points
    places = count // 2 if problem.real else count
    index = np.linspace(0, len(points) - 1, 2 * places + 1)
    marks = np.interp(index, np.arange(len(points)), points)
    before, after = np.diff(marks)[::2], np.diff(marks)[1::2]
    step = np.where(np.abs(before) < np.abs(after), before, after)
    poles = marks[1::2] + 2j * _OFFSET * step
    if not problem.real:
        return poles
    poles = poles.real + 1j * np.maximum(np.abs(poles.imag), _OFFSET * np.abs(step))
    middle = points[len(points) // 2]
    alone = middle.real - middle.imag if middle.imag else points.real.min() - np.ptp(points.real)
    return np.concatenate([poles, poles.conj(), [alone] * (count % 2)])


def strongest_poles(problem: Problem, poles: ComplexArray, count: int) -> ComplexArray:
    """The `count` poles whose terms in the best fit reach highest at the samples."""
    fit = fit_numerators(problem, poles)
    candidates = poles[poles.imag >= 0] if problem.real else poles
    strength = np.zeros(len(candidates))
    for k in np.flatnonzero(np.isfinite(candidates)):
        distances = np.abs(problem.points - candidates[k])
        strength[k] = distances.min()
    # A residue is the mean of (z − a) R(z) round a small circle.
    circle = 1e-3 * np.array([1, 1j, -1, -1j])
    values = fit(np.where(strength > 0, candidates, 0)[:, None] + strength[:, None] * circle)
    with np.errstate(all="ignore"):
        terms = np.tensordot(values, circle, (1, 0)).reshape(len(candidates), -1)
        strength = np.where(strength > 0, np.nan_to_num(squared_norms(terms.T), nan=np.inf), 0)
    chosen: list[complex] = []
    for pole in candidates[np.argsort(-strength)]:
        if len(chosen) == count:
            break
        if not problem.real or pole.imag == 0:
            chosen.append(pole)
        elif len(chosen) + 2 <= count:
            chosen += [pole, pole.conjugate()]
        else:
            chosen.append(pole.real - pole.imag)
    return np.array(chosen, complex)

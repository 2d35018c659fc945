"""State-space matrices of N(z) M(z)⁻¹, where N and M share their A and B."""

import numpy as np
import scipy.linalg

from mor_fit.common.arrays import Array, ComplexArray
from mor_fit.lti.state_space import Realization
from mor_fit.rational.linalg import adjoint

_HARMLESS_GROWTH = 1e3
_PROBES = 6


def realize_quotient(top: Realization, bottom: Realization, points: ComplexArray) -> Realization:
    """The quotient, in whichever of two forms is more accurate near `points`, sorted by size.

    Raises LinAlgError if M is singular at infinity.
    """
    system = _by_feedback(top, bottom)
    growth = np.abs(system.A).max(initial=0) / (np.abs(bottom.A).max(initial=0) or np.inf)
    if not _HARMLESS_GROWTH < growth < np.inf:
        return system
    try:
        rival = _by_qz(top, bottom)
        # Just off the points, which are the poles of both N and M.
        probes = points[np.linspace(0, len(points) - 1, _PROBES, dtype=int)] * (1 + 1e-4j)
        probes = probes[probes != 0]
        exact = np.linalg.solve(_at(bottom, probes).mT, _at(top, probes).mT).mT
        errors = [np.abs(_at(form, probes) - exact).max() for form in (system, rival)]
    except np.linalg.LinAlgError:
        return system
    return rival if errors[1] < errors[0] else system


def _at(system: Realization, points: ComplexArray) -> ComplexArray:
    A, B, C, D = system
    return np.array([C @ np.linalg.solve(z * np.eye(len(A)) - A, B) + D for z in points])


def _by_feedback(top: Realization, bottom: Realization) -> Realization:
    """N reads the states of M's inverse. This keeps A graded, if M is not small at infinity."""
    A, B, C, D = bottom
    inverse = np.linalg.inv(D)
    feedback = inverse @ C
    return Realization(A - B @ feedback, B @ inverse, top.C - top.D @ feedback, top.D @ inverse)


def _by_qz(top: Realization, bottom: Realization) -> Realization:
    """Eliminate M's input v from x' = A x + B v, u = C x + D v by unitary steps alone.

    Many poles outside the samples, as a delay has, make D tiny, and its inverse costs as many
    digits. Here the only division is by a triangle, after the QZ algorithm, which is benign.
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

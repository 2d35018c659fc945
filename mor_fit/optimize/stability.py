"""Moving poles to where a model may have them."""

from dataclasses import replace

import numpy as np

from mor_fit.common.arrays import ComplexArray
from mor_fit.lti.schur import diagonal_poles, schur_form
from mor_fit.lti.state_space import Realization
from mor_fit.optimize.modal import Modal

_LEAST_DAMPING = 1e-13
_FARTHEST = 1e7  # a pole this far above the samples acts on them as a polynomial term


def admissible(poles: ComplexArray, reach: tuple[float, float], stable: bool) -> ComplexArray:
    """The poles off the axis and not absurdly far away; mirrored to the left if `stable`.

    Mirroring keeps a pole's effect on the magnitude, so a refit regains most of the accuracy.
    """
    low, high = reach
    poles = poles / np.maximum(1, np.abs(poles) / (_FARTHEST * high))
    depth = np.maximum(np.abs(poles.real), _LEAST_DAMPING * np.maximum(np.abs(poles), low))
    return np.where(stable | (poles.real <= 0), -depth, depth) + 1j * poles.imag


def with_admissible_poles(
    system: Realization, reach: tuple[float, float], stable: bool
) -> Realization:
    """The system with its offending poles moved, and their residues as they were."""
    poles = np.linalg.eigvals(system.A)
    if np.array_equal(admissible(poles, reach, stable), poles):
        return system
    # In modal or triangular form a slow pole is not lost in the rounding of the fast ones.
    schur = schur_form(system)
    if (model := Modal.of(schur)) is not None:
        return replace(model, poles=admissible(model.poles, reach, stable)).realize()
    A = schur.A.copy()
    np.fill_diagonal(A, admissible(diagonal_poles(A), reach, stable).real)
    return schur._replace(A=A)


def is_stable(system: Realization) -> bool:
    return bool(np.all(np.linalg.eigvals(system.A).real < 0))

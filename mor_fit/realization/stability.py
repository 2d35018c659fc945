"""Moving poles to where a model may have them."""

import numpy as np

from mor_fit.arrays import ComplexArray
from mor_fit.rational.state_space import Realization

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
    poles, vectors = np.linalg.eig(system.A)
    shifts = admissible(poles, reach, stable) - poles
    if not shifts.any():
        return system
    return system._replace(A=system.A + ((vectors * shifts) @ np.linalg.pinv(vectors)).real)


def is_stable(system: Realization) -> bool:
    return bool(np.all(np.linalg.eigvals(system.A).real < 0))

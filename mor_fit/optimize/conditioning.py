"""State coordinates in which a controller can be designed."""

import numpy as np

from mor_fit.lti.state_space import Realization
from mor_fit.optimize.balancing import balance_on_samples
from mor_fit.optimize.modal import Modal
from mor_fit.optimize.pins import pinned
from mor_fit.optimize.stability import is_stable
from mor_fit.optimize.target import ROUNDING, Target

_CANCELLATION = 100  # how many times the response a single mode may be
_PROBES = 400


def well_conditioned(system: Realization, target: Target) -> Realization:
    """The modal form, unless its modes are huge and cancel: then the same model, balanced.

    That happens where poles nearly coincide, and Riccati solvers then fail on it.
    """
    model = Modal.of(system) if system.order else None
    if model is None or not _modes_cancel(model, target.thinned(_PROBES)):
        return system
    balanced = balance_on_samples(system, target).system
    if balanced.order != system.order or is_stable(balanced) != is_stable(system):
        return system
    balanced = pinned(balanced, target.pins)
    allowed = 1.0001 * target.error(system) + 0.1 * ROUNDING * target.size
    return balanced if target.error(balanced) <= allowed else system


def _modes_cancel(model: Modal, target: Target) -> bool:
    target = target[np.isfinite(target.points)]
    residues = np.linalg.norm(model.c, axis=0) * np.linalg.norm(model.b, axis=0)
    largest = np.max(residues / np.abs(target.points[:, None] - model.poles), axis=1)
    sizes = np.linalg.norm(target.values, axis=(1, 2))
    return bool(np.any(largest > _CANCELLATION * np.maximum(sizes, np.median(sizes))))

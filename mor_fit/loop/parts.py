"""The parts of a loop, checked and converted."""

import numbers
from typing import Any

import control
import numpy as np

from mor_fit.arrays import ComplexArray
from mor_fit.counterparts import as_counterpart, system_of
from mor_fit.rational.state_space import Realization
from mor_fit.realization.feedback import clearance
from mor_fit.sampling.descriptor import Descriptor, checked_matrices
from mor_fit.sampling.sources import Source

_ROOT_SCATTER = 1e-7  # of the largest root


def check_unstable_poles(count: Any) -> None:
    """Refuse what is not a number of poles."""
    meaning = "It is the number of the plant's unstable poles, with a complex pair counted as 2."
    if count is not None and (isinstance(count, bool) or not isinstance(count, numbers.Integral)):
        raise TypeError(f"unstable_poles must be a whole number, not {count!r}. {meaning}")
    if count is not None and count < 0:
        raise ValueError(f"unstable_poles must not be negative, not {count}. {meaning}")


def as_loop_part(system: Any, plant: Source, argument: str) -> Source:
    """A small proper model in the plant's timebase."""
    source = as_counterpart(system, plant, argument)
    if source.kind != "dense":
        kind = {"sparse": "a large sparse model", "callable": "a callable"}.get(source.kind)
        raise TypeError(
            f"{argument} must be a StateSpace, a TransferFunction or a Reduction, not "
            f"{kind or 'samples'}. Make a model of it with mor_fit.reduce."
        )
    if source.improper:
        raise ValueError(
            f"{argument} is improper: its gain grows without bound. Add a fast pole, such as a "
            "filter on a derivative term."
        )
    return source


def as_controller(controller: Any, plant: Source, shape: tuple[int, int]) -> Source:
    """The controller of a plant of this shape. A number is that gain in each loop."""
    if isinstance(controller, numbers.Number | np.ndarray | list):
        gain = np.asarray(controller)
        if gain.ndim == 0 and shape[0] == shape[1]:
            gain = gain * np.eye(shape[0])
        gain = gain.reshape(shape[::-1]) if gain.shape == (shape[0] * shape[1],) else gain
        gain = np.atleast_2d(gain)
        matrices = checked_matrices(*Realization.static(gain), None, "controller's ")
        controller = control.ss([], [], [], matrices[3], dt=None)
    elif not isinstance(system_of(controller), control.LTI | Descriptor):
        raise TypeError(
            "controller must be a StateSpace, a TransferFunction, a Reduction or a gain, from the "
            f"plant's outputs to its inputs, not {type(controller).__name__}."
        )
    return as_loop_part(controller, plant, "controller")


def cancelled_poles(written: Any, plant: Source) -> ComplexArray:
    """The unstable poles that a TransferFunction's numerators cancel, and that `plant` so lacks.

    Those on the stability boundary do not count: a sum such as 1/s + 1/s² leaves them behind.
    """
    if not isinstance(written, control.TransferFunction):
        return np.zeros(0, complex)
    kept, cancelled = np.linalg.eigvals(matrices_of(plant).A), []
    for i, j in np.ndindex(plant.shape):
        zeros, poles = np.roots(written.num[i][j]), np.roots(written.den[i][j])
        excess = -clearance(poles, plant.timebase.discrete)
        beyond = excess > _ROOT_SCATTER * np.abs(poles).max(initial=0)
        for pole, reach in zip(poles[beyond], excess[beyond] / 100, strict=True):
            above, below, left = (np.sum(np.abs(r - pole) < reach) for r in (zeros, poles, kept))
            if above and left < below:
                cancelled.append(pole)
    return np.array(cancelled, complex)


def matrices_of(source: Source) -> Realization:
    assert source.dense is not None
    return source.dense

"""The plant, the reduced model and the controller: as the user gave them, and as converted."""

import numbers
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import control
import numpy as np

from mor_fit.common.arrays import Array, ComplexArray, RealArray
from mor_fit.lti.delay import is_whole_periods
from mor_fit.lti.feedback import ROUNDING, Poles, clearance, poles_of
from mor_fit.lti.state_space import Realization
from mor_fit.lti.timebase import Timebase
from mor_fit.pipeline.problem import list_poles
from mor_fit.result import Reduction
from mor_fit.sources.conversion import Source, as_counterpart, delay_of, system_of
from mor_fit.sources.delayed import approximated
from mor_fit.sources.descriptor import Descriptor, checked_matrices

# A zero cancels an unstable pole, and a realization has that pole, if it is nearer than this
# fraction of the pole's distance from the boundary. Rounding scatters a fivefold root less far.
_SAME_ROOT = 0.01


@dataclass(frozen=True, eq=False)
class System:
    """One system of a loop. `given` is the user's own object, and `source` its conversion."""

    given: Any
    source: Source
    forced_stable: bool = False  # a Reduction that was made with stable=True

    @property
    def matrices(self) -> Realization:
        """The proper part of a dense model."""
        assert self.source.dense is not None
        return self.source.dense

    @property
    def polynomial(self) -> RealArray:
        """The improper part of a dense model: the coefficients of s, s² and so on, (k, p, m)."""
        if self.source.improper and self.source.polynomial is not None:
            return self.source.polynomial
        return np.zeros((0, *self.source.shape))

    @cached_property
    def poles(self) -> Poles:
        """The eigenvalues of `matrices`."""
        return poles_of(self.matrices.A, discrete=self.source.timebase.discrete)

    @cached_property
    def without_hidden_modes(self) -> tuple[Realization, ComplexArray]:
        """`matrices` without its uncontrollable or unobservable unstable modes, and their poles."""
        if self.poles.surely_stable.all():
            return self.matrices, np.zeros(0, complex)
        split = self.source.split
        return split.stable.plus(split.kept) if split.hidden.size else self.matrices, split.hidden

    @cached_property
    def fractions(self) -> list[tuple[RealArray, RealArray]]:
        """The numerator and denominator of each entry of a TransferFunction, else nothing."""
        if not isinstance(self.given, control.TransferFunction):
            return []
        return [
            (
                np.real(self.given.num[i][j]).astype(float),
                np.real(self.given.den[i][j]).astype(float),
            )
            for i, j in np.ndindex(self.source.shape)
        ]

    @cached_property
    def missing_poles(self) -> tuple[ComplexArray, ComplexArray]:
        """The unstable roots of a TransferFunction's denominators that `matrices` lacks.

        First those that a numerator cancels, which are hidden modes. Then the others, which the
        conversion has lost. Roots on the stability boundary are in neither: a sum such as
        1/s + 1/s² leaves common factors there that are not physical.
        """
        cancelled: list[complex] = []
        lost: list[complex] = []
        discrete = self.source.timebase.discrete
        for numerator, denominator in self.fractions:
            zeros, roots = np.roots(numerator), np.roots(denominator)
            for pole in roots[clearance(roots, discrete) < 0]:
                step = _nearest_on_boundary(pole, discrete) - pole
                # Rounding cannot move a root past a point where the polynomial is not about zero.
                # The odd fraction keeps that point off other roots at round numbers.
                if _vanishes(denominator, pole + 0.37 * step):
                    continue
                above, below, kept = (
                    np.sum(np.abs(others - pole) < _SAME_ROOT * abs(step))
                    for others in (zeros, roots, self.poles.values)
                )
                if kept < below:
                    (cancelled if above or not numerator.any() else lost).append(pole)
        return np.array(cancelled, complex), np.array(lost, complex)

    def cancels_on_boundary(self) -> bool:
        """Whether a SISO TransferFunction lost states to a common factor on the boundary."""
        ((numerator, denominator),) = self.fractions
        if self.matrices.order == len(denominator) - 1:
            return False
        discrete = self.source.timebase.discrete
        points = np.append(_nearest_on_boundary(np.roots(denominator), discrete), float(discrete))
        return bool(np.any(_vanishes(numerator, points) & _vanishes(denominator, points)))


def _nearest_on_boundary(poles: Any, discrete: bool) -> Any:
    return np.exp(1j * np.angle(poles)) if discrete else 1j * np.imag(poles)


def _vanishes(polynomial: RealArray, points: Any) -> Array:
    """Whether a polynomial is zero at `points`, to within the rounding of its coefficients."""
    with np.errstate(over="ignore", invalid="ignore"):
        size = np.polyval(np.abs(polynomial), np.abs(points))
        return np.asarray(np.abs(np.polyval(polynomial, points)) <= ROUNDING * size)


def describe_hidden_modes(system: System, *, cancelled_only: bool = False) -> str | None:
    """A clause that names a dense model's hidden unstable modes, or None if it has none."""
    cancelled = system.missing_poles[0]
    # The minimal form of a TransferFunction has no other hidden modes.
    others = cancelled[:0] if cancelled_only or system.fractions else system.without_hidden_modes[1]
    if not (poles := np.concatenate([cancelled, others])).size:
        return None
    modes = "a hidden unstable mode" if poles.size == 1 else f"{poles.size} hidden unstable modes"
    text = (
        f"the {system.source.argument} has {modes}, at {list_poles(poles)}, that no feedback can "
        "move"
    )
    if cancelled.size:
        text += " (if that common factor is not physical, remove it with control.minreal)"
    return text


def check_unstable_poles(count: Any) -> None:
    """Refuse what is not a number of poles."""
    meaning = "It is the number of the plant's unstable poles, with a complex pair counted as 2."
    if count is not None and (isinstance(count, bool) or not isinstance(count, numbers.Integral)):
        raise TypeError(f"unstable_poles must be a whole number, not {count!r}. {meaning}")
    if count is not None and count < 0:
        raise ValueError(f"unstable_poles must not be negative, not {count}. {meaning}")


def has_exact_pade(item: Any) -> bool:
    """Whether `item` is a Reduction whose delay is some whole periods."""
    delay = delay_of(item)
    return delay is not None and is_whole_periods(delay, Timebase(item.system.dt or 0))


def as_reduced_model(reduced: Any, plant: Source) -> System:
    """A small proper model in the plant's timebase."""
    model = _as_dense(reduced, plant, "reduced")
    if model.source.improper:
        raise ValueError(
            "reduced is improper: its gain grows without bound. Add a fast pole, or make a model "
            "of it with mor_fit.reduce and a band."
        )
    return model


def as_controller(controller: Any, plant: Source, shape: tuple[int, int]) -> System:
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
    return _as_dense(controller, plant, "controller")


def _as_dense(given: Any, plant: Source, argument: str) -> System:
    forced_stable = isinstance(given, Reduction) and given.options.get("stable") is True
    if delay_of(given) is not None:
        # Any model will do for the test, so long as it is near the plant. But the controller must
        # be the very one that will run.
        if argument == "controller" and not has_exact_pade(given):
            raise ValueError(
                "controller has a delay, which no state-space model holds exactly. Count it as "
                "part of the plant and give controller.system, or give controller.pade()."
            )
        given = approximated(given.system, given.delay)
    source = as_counterpart(given, plant, argument)
    if source.kind != "dense":
        kind = {"sparse": "a large sparse model", "callable": "a callable"}.get(source.kind)
        raise TypeError(
            f"{argument} must be a StateSpace, a TransferFunction or a Reduction, not "
            f"{kind or 'samples'}. Make a model of it with mor_fit.reduce."
        )
    check_causal(source)
    return System(system_of(given), source, forced_stable)


def check_causal(source: Source) -> None:
    """Refuse a dense discrete model that is improper."""
    if source.timebase.discrete and source.kind == "dense" and source.improper:
        raise ValueError(
            f"{source.argument} is improper in discrete time, so its output comes before its "
            "input and no loop can be closed round it. Delay it until it is proper."
        )
